"""Fly seeded flights on the emulator, each with a random mix of faults, and judge them by the true state.

`python scripts/fly_faults.py` flies 300. `--first 17 --flights 1 --verbose` repeats one and shows its events.
"""

import argparse
import contextlib
import io
import math
import random
import signal
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from fly_rig import Drone, Outcome, World

from saloc_torch import Predictor

SOFT = 1.0  # m/s
TOUCHING = 0.1  # m between two drones
LONGEST_FADE, SHORT_FADE = 1.5, 0.4  # seconds
RECOVERY = 0.3  # seconds of contact; two fades with less between them count as one
SETTLING = 1.0  # seconds for which a fade or a gust has the drone moving after it has ended
# Each phase's first event, and about how many seconds it lasts.
PHASES = {"Arming.": 0.3, "Taking off.": 4.2, "Moving to the start.": 1.5, "Tracking.": 3.0, "Landing.": 3.8}
PHASE_ODDS = (1, 6, 2, 6, 5)
OUTAGES = ("link-loss", "unplug", "silence", "deafness")
BLINDNESS = ("freeze", "jump", "diverge")
HOST_FAULTS = ("tracker killed", "tracker frozen", "tracker paused", "predictor raises", "signal")
FAULTS = (
    *OUTAGES,
    "short fade",
    "dying link",
    "dead link",
    *BLINDNESS,
    "battery",
    "gust",
    "tumble",
    *HOST_FAULTS,
)
FAULT_ODDS = (4, 3, 2, 2, 4, 3, 1, 1, 1, 1, 1, 1, 0.5, 3, 2, 1, 1, 2)


class Suffered(NamedTuple):
    name: str
    drone: Drone | None
    start: float
    end: float


class Verdict(NamedTuple):
    """What became of one drone."""

    impact: float
    excuse: str | None
    """Why no program could have saved it, judged by the faults alone."""
    failure: str | None


class Trial:
    """One flight, all drawn from its seed."""

    def __init__(self, seed: int, world: World) -> None:
        self._random, self._world = random.Random(seed), world
        self.suffered: list[Suffered] = []
        self._patches = contextlib.ExitStack()
        draw = self._random
        radio, count = draw.random() < 0.8, 1 + (draw.random() < 0.35)
        for x in (-0.5, 0.5)[:count]:
            world.add_drone(
                radio,
                start=(x, draw.uniform(-0.3, 0.3)),
                heading=draw.uniform(-180, 180),
                protocol=draw.choice((7, 12, 12)),
                mass_error=draw.uniform(-0.05, 0.15),
                wind=(draw.uniform(-0.5, 0.5), draw.uniform(-0.5, 0.5), 0),
                latency=draw.uniform(0, 0.04),
                loss=draw.uniform(0, 0.05),
                parameters=[f"stabilizer.controller={draw.choice((1, 1, 2, 4))}"],
                seed=draw.randrange(1000),
            )
        names = draw.choices(FAULTS, FAULT_ODDS, k=draw.randint(1, 3))
        for name in dict.fromkeys(names):
            self._schedule(name)

    def fly(self) -> Outcome:
        pursuer, *target = self._world.drones
        scenario = self._random.choice(("lissajous", "lemniscate", "star"))
        with self._patches:
            return self._world.fly(
                pursuer, scenario=scenario, duration=2, target_uri=target[0].uri if target else None
            )

    def judge(self, drone: Drone, outcome: Outcome) -> Verdict:
        drones, last, impact = self._world.drones, drone.rows[-1], drone.body.airframe.hardest_impact
        is_down, failure = last.z == 0 and last.thrust < 1e-3, None
        if outcome.summary["status"] == "unfinished" or "flight" not in outcome.tables:
            return Verdict(impact, None, "the run folder is not finished")
        if outcome.summary["landed"].get("pursuer" if drone is drones[0] else "target") and not is_down:
            return Verdict(impact, None, "it is said to have landed, and has not")
        if self._only_short_fades() and outcome.summary["status"] != "finished":
            failure = "a short fade ended the flight"
        elif not is_down:
            failure = "its motors are still on"
        elif drone.body.airframe.uprightness < 0.99:
            failure = "it is on its back"
        elif impact >= SOFT:
            failure = f"it met the floor at {impact:.2f} m/s"
        elif len(drones) > 1 and not any(map(self._excuse, drones)):
            nearest = np.linalg.norm(drones[0]["x y z"] - drones[1]["x y z"], axis=1).min()
            failure = "the drones touched" if nearest < TOUCHING else None
        return Verdict(impact, self._excuse(drone), failure)

    def _only_short_fades(self) -> bool:
        return all(name in OUTAGES and end - start <= SHORT_FADE for name, _, start, end in self.suffered)

    def _excuse(self, drone: Drone) -> str | None:
        own = [fault for fault in self.suffered if fault.drone is drone or fault.name == "unplug"]
        upsets: list[tuple[float, float]] = []
        for fault in (fault for fault in own if fault.name in OUTAGES):
            is_merged = upsets and fault.start < upsets[-1][1] + RECOVERY
            start, end = upsets.pop() if is_merged else (fault.start, fault.end)
            upsets.append((start, max(end, fault.end)))
        if any(fault.name == "tumble" for fault in own):
            return "a tumble"
        if any(end - start > LONGEST_FADE + 1e-6 for start, end in upsets):
            return f"no link for over {LONGEST_FADE:g} s"
        ends = [end for start, end in upsets if end - start > SHORT_FADE]
        ends += [fault.end for fault in own if fault.name in ("gust", "link gone")]
        if any(fault.name in BLINDNESS and fault.start < max(ends, default=0) + SETTLING for fault in own):
            return "no position, and a long fade or a gust too"
        return None

    def _schedule(self, name: str) -> None:
        world, draw = self._world, self._random
        (phase,), drone = draw.choices(list(PHASES), PHASE_ODDS), draw.choice(world.drones)
        delay, length = draw.uniform(0, PHASES[phase]), draw.uniform(SHORT_FADE, LONGEST_FADE)
        number = draw.choice((signal.SIGINT, signal.SIGTERM, signal.SIGHUP))

        def suffer(fault: str, seconds: float = math.inf, label: str | None = None) -> None:
            drone.body.suffer(fault, seconds)
            self.suffered.append(Suffered(label or fault, drone, world.now(), world.now() + seconds))

        def begin() -> None:
            if name in HOST_FAULTS:
                self.suffered.append(Suffered(name, None, world.now(), math.inf))
            match name:
                case "tracker killed":
                    world.kill_tracker()
                case "tracker frozen" | "tracker paused":
                    world.freeze_tracker(length if name == "tracker paused" else math.inf)
                case "predictor raises":
                    self._patches.enter_context(
                        mock.patch.object(Predictor, "predict", side_effect=MemoryError)
                    )
                case "signal":
                    world.signal(number)
                case "short fade":
                    suffer("link-loss", length * SHORT_FADE / LONGEST_FADE)
                case "dead link":
                    suffer("link-loss")
                case "dying link":  # it comes back for a moment, and then is gone for good
                    suffer("link-loss", 1.4)
                    world.after(phase, delay + 1.7, lambda: suffer("link-loss", label="link gone"))
                case "gust":
                    suffer(name, 0.3)
                case _:
                    suffer(name, length if name in OUTAGES else math.inf)

        world.after(phase, delay, begin)


def fly(seed: int, folder: Path) -> tuple[Trial, Outcome, list[Verdict]]:
    # A guardian whose tracker is gone prints its events itself.
    with World(folder) as world, contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The target's sightings")
        trial = Trial(seed, world)
        outcome = trial.fly()
        return trial, outcome, [trial.judge(drone, outcome) for drone in world.drones]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flights", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--verbose", action="store_true")
    arguments = parser.parse_args()
    verdicts, faults = [], Counter[str]()
    for seed in range(arguments.first, arguments.first + arguments.flights):
        with tempfile.TemporaryDirectory() as folder:
            trial, outcome, judged = fly(seed, Path(folder, "run"))
        verdicts += judged
        faults.update(fault.name for fault in trial.suffered)
        mix = ", ".join(f"{name} at {start:.1f}+{end - start:.2f}" for name, _, start, end in trial.suffered)
        ends = [
            f"{impact:.2f} m/s" + (f" ({excuse})" if excuse else f" FAILED: {failure}" if failure else "")
            for impact, excuse, failure in judged
        ]
        print(f"{seed}: {mix or 'no fault'} -> {outcome.summary['status']}; {'; '.join(ends)}", flush=True)
        if arguments.verbose:
            print(*(f"  {time:6.2f} {event}" for event, time in outcome.times.items()), sep="\n")
    survivable = [verdict for verdict in verdicts if not verdict.excuse]
    failures, impacts = sum(bool(each.failure) for each in survivable), [each.impact for each in survivable]
    print(f"\nFaults: {', '.join(f'{count} {name}' for name, count in faults.most_common())}.")
    print(
        f"{len(survivable)} of {len(verdicts)} drones had survivable faults, and {failures} of those failed."
    )
    if impacts:
        print(
            f"They met the floor at a median of {np.median(impacts):.2f} m/s, and {max(impacts):.2f} at most."
        )
    for excuse in sorted({verdict.excuse for verdict in verdicts if verdict.excuse}):
        ends = [verdict.failure or "" for verdict in verdicts if verdict.excuse == excuse]
        print(f"{len(ends)} had {excuse}, and {ends.count('')} of those came down softly all the same.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
