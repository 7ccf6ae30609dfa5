"""Follow a virtual target with a Crazyflie, through the Python API.

Rehearse it first: start `saloc emulate`, then run `python scripts/fly.py --uri udp://127.0.0.1:19850`.
"""

import argparse
import sys

from saloc_torch import Flight, FlySettings, SalocError


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--uri", required=True)
    parser.add_argument("--drone", default="cf21")
    parser.add_argument("--scenario", default="lemniscate")
    parser.add_argument("--method", default="adaptive")
    parser.add_argument("--duration", type=float, default=30.0)
    parser.add_argument("--out")
    parser.add_argument("--yes", action="store_true")
    settings = FlySettings(**vars(parser.parse_args()))  # any flag of `saloc fly` is a keyword here

    with Flight(settings) as flight:  # connects, and checks the drone
        print(flight.describe())
        if not settings.yes and input("Take off? [y/N] ") != "y":
            return 1
        run = flight.fly(show=print)  # arms, takes off, tracks and lands

    summary = run.summary
    print(f"{summary['status']}: tracking error {summary['tracking_error']} m, regret {summary['regret']}.")
    print(f"tensorboard --logdir {run.folder}")
    return 0 if summary["status"] == "finished" else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except SalocError as error:
        sys.exit(str(error))
