"""How closely a flight follows its target, by the emulator's true state. See docs/results/flight.md.

    python scripts/fly_tracking.py [CASE ...] [--seeds N]

The drone is 15% overweight, behind the emulated dongle with 20 ms each way, and runs in lockstep.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from fly_rig import World

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK

DURATION, SETTLING, GUST = 90.0, 10.0, 0.1  # seconds
AWKWARD: dict[str, Any] = {"mass_error": 0.15, "latency": 0.04}
WOBBLE = 1.0  # Hz; the targets turn more slowly, and a loop that oscillates is faster


class Case(NamedTuple):
    emulator: dict[str, Any]
    flight: dict[str, Any]
    second_drone: bool = False


CAMERAS, AGILE = {"mocap": True, "cameras": {"gaps": True}}, {"mpc": {"preset": "agile"}}
CASES = {
    "lemniscate": Case({}, {}),
    "slow-link": Case({"latency": 0.08}, {}),
    "paper-mpc": Case({}, {"learn_model": False}),
    "two-drones": Case({}, {}, second_drone=True),
    "rover": Case(CAMERAS, {}),
    "late-cameras": Case({"mocap": True, "cameras": {"gaps": True, "latency": 0.04}}, {}),
    "agile": Case({}, AGILE),
    "agile-slow-link": Case({"latency": 0.08}, AGILE),
    "agile-rover": Case(CAMERAS, AGILE),
}


def wobble(tilts: Array) -> float:
    """The RMS of the fast part of rolls and pitches (ticks, 2)."""
    window = np.hanning(len(tilts))[:, None]  # or the jump between the two ends would count as fast
    spectrum = np.fft.rfft(window * tilts, axis=0)
    fast = spectrum[np.fft.rfftfreq(len(tilts), TICK) > WOBBLE]
    return np.sqrt(2 * (np.abs(fast) ** 2).sum() / (len(tilts) * (window**2).sum()))


def measure(case: Case, seed: int, folder: Path) -> str:
    flight = {
        "method": "adaptive",
        "scenario": "lemniscate",
        "duration": DURATION,
        "seed": seed,
    } | case.flight
    with World(folder) as world:
        drone = world.add_drone(True, **AWKWARD | case.emulator, seed=seed)
        if case.second_drone:
            second = world.add_drone(True, start=(1, 0), latency=0.04, seed=seed + 1)
            flight["target_uri"] = second.uri
        if cameras := drone.emulator.cameras:
            flight["mocap"] = {"uri": cameras.server.uri, "body": "cf1", "target": "rover"}
        outcome = world.fly(drone, **flight)
    if outcome.summary["status"] != "finished":
        return ": ".join(outcome.ending)
    times, offset = outcome.started + outcome.trace["t"], np.array([0, 0, world.flight.settings.offset])
    if cameras:
        misses = drone.at(times) - offset - np.array([cameras.rover(time) for time in times])
    elif case.second_drone:
        misses = drone.at(times) - offset - second.at(times)
    else:
        misses = outcome.misses(drone)
    summary, tilts = outcome.summary, drone.at(times[round(SETTLING / TICK) :], "roll pitch")
    return (
        f"{summary['status']}, error {100 * np.linalg.norm(misses, axis=1).mean():.1f} cm "
        f"(reported {100 * summary['tracking_error']:.1f}), "
        f"in height {100 * np.abs(misses[:, 2]).mean():.1f} cm, "
        f"effort {summary['control_effort']:.3f}, jitter {summary['command_jitter']:.4f}, "
        f"wobble {np.degrees(wobble(tilts)):.2f}°, "
        f"touchdown {drone.body.airframe.hardest_impact:.2f} m/s"
    )


def swings_after_a_gust(folder: Path, seed: int = 0, seconds: int = 5) -> Array:
    """The greatest tilt, in degrees, in each second after a gust hits an agile drone that hovers."""
    hover = np.array([[time, 0, 0, 0.6] for time in range(seconds + 1)])
    with World(folder) as world:
        drone = world.add_drone(True, **AWKWARD, seed=seed)
        world.after("Tracking.", 0, lambda: drone.body.suffer("gust", GUST))
        outcome = world.fly(drone, method="hold", scenario=hover, duration=seconds, **AGILE)
    tilts = np.linalg.norm(drone.at(outcome.started + outcome.trace["t"], "roll pitch"), axis=1)
    return np.degrees(tilts.reshape(seconds, -1).max(axis=1))


def report(name: str, seed: int, folder: Path) -> str:
    if name in CASES:
        return measure(CASES[name], seed, folder)
    return "tilts of " + ", ".join(f"{swing:.1f}°" for swing in swings_after_a_gust(folder, seed))


def main() -> None:
    names = [*CASES, "agile-gust"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(names))
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(names):
        parser.error(f"unknown case {unknown.pop()!r}")
    for name in arguments.cases or names:
        for seed in range(arguments.seeds):
            with tempfile.TemporaryDirectory() as folder:
                print(f"{name}, seed {seed}: {report(name, seed, Path(folder) / 'run')}", flush=True)


if __name__ == "__main__":
    main()
