"""Fly seeded flights with faults on the emulator, and judge them by the true state.

`python scripts/fly_faults.py` flies 300 with a random mix of faults at random times. With `--worst`, it flies
120 after a target that dives, climbs or rushes at the fence, each with one fault at one of its worst moments.
With `--blind`, it flies 60 such chases that lose their position while the learned mass is 2% or 5% out.
`--first 17 --flights 1 --verbose` repeats one and shows its events.
"""

import argparse
import contextlib
import functools
import io
import math
import random
import signal
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from fly_rig import Drone, Outcome, World, rush

from saloc_torch import Predictor
from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.core.sightings import TICK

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
RIDDEN_OUT = 0.5  # seconds of fade that any setpoint must be able to stand
LEAST_LIFT, ALOFT = 0.3, 0.15  # of its weight, that the motors must give above this height in m
WORST_FAULTS = ("short fade", "half-second fade", "link-loss", *BLINDNESS, "tracker killed", "tracker frozen")
WORST_ODDS = (6, 4, 2, 1, 1, 1, 1, 1)
MASS_ERRORS = (-0.05, -0.02, 0.02, 0.05)
MOMENTS = ("least thrust", "most thrust", "most tilt", "fastest descent", "lift-off", "touchdown")
# Where a target starts and ends. The default fence lets it come to 0.35 m, 1.75 m and ±1.75 m.
RUSHES = {
    "dive": ((0, 0, 1.7), (0, 0, 0.36)),
    "low dive": ((0, 0, 0.8), (0.5, 0, 0.36)),
    "climb": ((0, 0, 0.5), (0, 0, 1.74)),
    "rush at a wall": ((0, 0, 0.5), (1.74, 0, 0.5)),
    "dive at a corner": ((0.5, 0.5, 1.2), (1.74, 1.74, 0.36)),
}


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

    flights = 300

    def __init__(self, seed: int, world: World) -> None:
        self._random, self._world = random.Random(seed), world
        self.suffered: list[Suffered] = []
        self.about, self._is_manoeuvring = "", False
        self._patches = contextlib.ExitStack()
        self._flight = self._plan(seed)

    def _plan(self, seed: int) -> dict[str, Any]:
        """Add the drones, schedule the faults, and give the flight's settings."""
        draw, drones = self._random, self._world.drones
        radio, count = draw.random() < 0.8, 1 + (draw.random() < 0.35)
        for x in (-0.5, 0.5)[:count]:
            add_drone(self._world, draw, radio, (x, draw.uniform(-0.3, 0.3)))
        for name in dict.fromkeys(draw.choices(FAULTS, FAULT_ODDS, k=draw.randint(1, 3))):
            (phase,), drone = draw.choices(list(PHASES), PHASE_ODDS), draw.choice(drones)
            self._schedule(name, drone, phase, draw.uniform(0, PHASES[phase]))
        scenario = draw.choice(("lissajous", "lemniscate", "star"))
        return {"scenario": scenario, "duration": 2, "target_uri": drones[1].uri if count > 1 else None}

    def fly(self) -> Outcome:
        with self._patches:
            return self._world.fly(self._world.drones[0], **self._flight)

    def judge(self, drone: Drone, outcome: Outcome) -> Verdict:
        drones, last, impact = self._world.drones, drone.rows[-1], drone.body.airframe.hardest_impact
        is_down, failure = last.z == 0 and last.thrust < 1e-3, None
        weight = drone.body.airframe.mass * GRAVITY
        if outcome.summary["status"] == "unfinished" or "flight" not in outcome.tables:
            return Verdict(impact, None, "the run folder is not finished")
        if outcome.summary["landed"].get("pursuer" if drone is drones[0] else "target") and not is_down:
            return Verdict(impact, None, "it is said to have landed, and has not")
        if "Error" in outcome.summary["reason"].replace("MemoryError", ""):
            return Verdict(impact, None, outcome.summary["reason"])
        if self._only_short_fades() and outcome.summary["status"] != "finished":
            failure = "a short fade ended the flight"
        elif not is_down:
            failure = "its motors are still on"
        elif drone.body.airframe.uprightness < 0.99:
            failure = "it is on its back"
        elif impact >= SOFT:
            failure = f"it met the floor at {impact:.2f} m/s"
        elif drone["thrust"][drone["z"] > ALOFT].min(initial=math.inf) < LEAST_LIFT * weight:
            failure = "its motors nearly stopped in the air"
        elif len(drones) > 1 and not any(map(self._excuse, drones)):
            nearest = np.linalg.norm(drones[0]["x y z"] - drones[1]["x y z"], axis=1).min()
            failure = "the drones touched" if nearest < TOUCHING else None
        return Verdict(impact, self._excuse(drone), failure)

    def _only_short_fades(self) -> bool:
        return all(
            name in OUTAGES and end - start < SHORT_FADE + 1e-6 for name, _, start, end in self.suffered
        )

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
        if self._is_manoeuvring and any(end - start > RIDDEN_OUT + 1e-6 for start, end in upsets):
            return f"a fade of over {RIDDEN_OUT:g} s in a hard manoeuvre"
        ends = [end for start, end in upsets if end - start > SHORT_FADE]
        ends += [fault.end for fault in own if fault.name in ("gust", "link gone")]
        if any(fault.name in BLINDNESS and fault.start < max(ends, default=0) + SETTLING for fault in own):
            return "no position, and a long fade or a gust too"
        return None

    def _schedule(self, name: str, drone: Drone, phase: str, delay: float) -> None:
        world, draw = self._world, self._random
        length = draw.uniform(SHORT_FADE, LONGEST_FADE)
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
                    suffer("link-loss", SHORT_FADE * (1 if self.about else length / LONGEST_FADE))
                case "half-second fade":
                    suffer("link-loss", RIDDEN_OUT)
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


class WorstTrial(Trial):
    """A hard flight is rehearsed with no fault, and flown again for each of its worst moments."""

    flights = 120

    def _plan(self, seed: int) -> dict[str, Any]:
        number, moment = divmod(seed, len(MOMENTS))
        name, flight = hard_flight(number, self._world)
        event, delay = worst_moments(number)[moment]
        self.about, self._is_manoeuvring = f"{name}, {MOMENTS[moment]}: ", event == "Tracking."
        (fault,) = self._random.choices(WORST_FAULTS, WORST_ODDS)
        self._schedule(fault, self._world.drones[0], event, delay)
        return flight


class BlindTrial(Trial):
    """A hard flight that loses its position. Its mass changes just then, so that the learned one is wrong."""

    flights = 60

    def _plan(self, seed: int) -> dict[str, Any]:
        world, delay = self._world, self._random.uniform(0.5, 2.4)
        name, flight = hard_flight(seed, world)
        error, airframe = self._random.choice(MASS_ERRORS), world.drones[0].body.airframe
        self.about = f"{name}, mass {error:+.0%}: "
        world.after("Tracking.", delay, lambda: setattr(airframe, "mass", airframe.mass / (1 + error)))
        self._schedule(BLINDNESS[seed % len(BLINDNESS)], world.drones[0], "Tracking.", delay)
        return flight


def add_drone(world: World, draw: random.Random, radio: bool, start: Sequence[float]) -> Drone:
    return world.add_drone(
        radio,
        start=start,
        heading=draw.uniform(-180, 180),
        protocol=draw.choice((7, 12, 12)),
        mass_error=draw.uniform(-0.05, 0.15),
        wind=(draw.uniform(-0.5, 0.5), draw.uniform(-0.5, 0.5), 0),
        latency=draw.uniform(0, 0.04),
        loss=draw.uniform(0, 0.05),
        parameters=[f"stabilizer.controller={draw.choice((1, 1, 2, 4))}"],
        seed=draw.randrange(1000),
    )


def hard_flight(number: int, world: World) -> tuple[str, dict[str, Any]]:
    """Add the drone, and give the flight's name and settings."""
    draw, name = random.Random(f"hard {number}"), list(RUSHES)[number % len(RUSHES)]
    (start, end), preset = RUSHES[name], ("agile", "paper")[number % 2]
    add_drone(world, draw, True, start[:2])
    scenario = rush(start, end, speed=draw.uniform(1, 2))
    return f"{name}, {preset}", {"scenario": scenario, "duration": 2.5, "mpc": {"preset": preset}}


@functools.cache
def worst_moments(number: int) -> list[tuple[str, float]]:
    """For each of MOMENTS, an event of the flight and the seconds after it."""
    with tempfile.TemporaryDirectory() as folder, World(Path(folder, "run")) as world:
        _, flight = hard_flight(number, world)
        (drone,) = world.drones
        outcome = world.fly(drone, **flight)
    trace, off_the_ground = outcome.trace, drone["t"][drone["z"] > 0.03]
    tilt, climb = np.hypot(trace["command_roll"], trace["command_pitch"]), trace["pursuer_vz"]
    ticks = trace["command_thrust"].argmin(), trace["command_thrust"].argmax(), tilt.argmax(), climb.argmin()
    return [
        *(("Tracking.", trace["t"][tick] + TICK / 2) for tick in ticks),  # just after that command is sent
        ("Taking off.", off_the_ground[0] - outcome.times["Taking off."]),
        ("Landing.", off_the_ground[-1] - outcome.times["Landing."]),
    ]


def fly(seed: int, folder: Path, kind: type[Trial] = Trial) -> tuple[Trial, Outcome, list[Verdict]]:
    if kind is WorstTrial:
        worst_moments(seed // len(MOMENTS))  # there can be only one World at a time
    # A guardian whose tracker is gone prints its events itself.
    with World(folder) as world, contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The target's sightings")
        trial = kind(seed, world)
        outcome = trial.fly()
        return trial, outcome, [trial.judge(drone, outcome) for drone in world.drones]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flights", type=int, help="300, or 120 with --worst, or 60 with --blind")
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--worst", dest="kind", action="store_const", const=WorstTrial, default=Trial)
    kinds.add_argument("--blind", dest="kind", action="store_const", const=BlindTrial)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--verbose", action="store_true")
    arguments = parser.parse_args()
    verdicts, faults = [], Counter[str]()
    for seed in range(arguments.first, arguments.first + (arguments.flights or arguments.kind.flights)):
        with tempfile.TemporaryDirectory() as folder:
            trial, outcome, judged = fly(seed, Path(folder, "run"), arguments.kind)
        verdicts += judged
        faults.update(fault.name for fault in trial.suffered)
        mix = ", ".join(f"{name} at {start:.1f}+{end - start:.2f}" for name, _, start, end in trial.suffered)
        ends = [
            f"{impact:.2f} m/s" + (f" ({excuse})" if excuse else f" FAILED: {failure}" if failure else "")
            for impact, excuse, failure in judged
        ]
        mix = trial.about + (mix or "no fault")
        print(f"{seed}: {mix} -> {outcome.summary['status']}; {'; '.join(ends)}", flush=True)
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
