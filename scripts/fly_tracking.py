"""How closely a flight follows its target, by the emulator's true state. These are the docs' figures.

    python scripts/fly_tracking.py [CASE ...] [--seeds N]

The drone is 15% overweight, behind the made-up dongle with 20 ms each way, and runs in lockstep.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from fly_rig import World

DURATION = 90.0


class Case(NamedTuple):
    emulator: dict[str, Any]
    flight: dict[str, Any]
    second_drone: bool = False


CASES = {
    "lemniscate": Case({}, {}),
    "slow-link": Case({"latency": 0.08}, {}),
    "paper-mpc": Case({}, {"learn_model": False}),
    "two-drones": Case({}, {}, second_drone=True),
    "rover": Case({"mocap": True, "cameras": {"gaps": True}}, {}),
    "late-cameras": Case({"mocap": True, "cameras": {"gaps": True, "latency": 0.04}}, {}),
}


def measure(case: Case, seed: int, folder: Path) -> str:
    flight = {
        "method": "adaptive",
        "scenario": "lemniscate",
        "duration": DURATION,
        "seed": seed,
    } | case.flight
    with World(folder) as world:
        drone = world.add_drone(True, **{"mass_error": 0.15, "latency": 0.04, "seed": seed} | case.emulator)
        if case.second_drone:
            second = world.add_drone(True, start=(1, 0), latency=0.04, seed=seed + 1)
            flight["target_uri"] = second.uri
        if cameras := drone.emulator.cameras:
            flight["mocap"] = {"uri": cameras.server.uri, "body": "cf1", "target": "rover"}
        outcome = world.fly(drone, **flight)
    times, offset = outcome.started + outcome.trace["t"], np.array([0, 0, world.flight.settings.offset])
    if cameras:
        misses = drone.at(times) - offset - np.array([cameras.rover(time) for time in times])
    elif case.second_drone:
        misses = drone.at(times) - offset - second.at(times)
    else:
        misses = outcome.misses(drone)
    return (
        f"{outcome.summary['status']}, error {100 * np.linalg.norm(misses, axis=1).mean():.1f} cm "
        f"(reported {100 * outcome.summary['tracking_error']:.1f}), "
        f"in height {100 * np.abs(misses[:, 2]).mean():.1f} cm, "
        f"touchdown {drone.body.airframe.hardest_impact:.2f} m/s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"unknown case {unknown.pop()!r}")
    for name in arguments.cases or CASES:
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as folder:
                print(f"{name}, seed {seed}: {measure(CASES[name], seed, Path(folder) / 'run')}", flush=True)


if __name__ == "__main__":
    main()
