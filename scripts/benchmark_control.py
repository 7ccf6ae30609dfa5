"""The figures of docs/results/control.md.

python scripts/benchmark_control.py agile FOLDER       the presets, on recordings
python scripts/benchmark_control.py calm               the presets, on a poor camera and on RotorPy
python scripts/benchmark_control.py keep-away FOLDER   a margin that grows with the radius, and a fixed one
python scripts/benchmark_control.py camera FOLDER      among pillars, with the camera in the MPC and without
python scripts/benchmark_control.py slow               loops of 1 to 50 Hz
python scripts/benchmark_control.py speed              a control step with obstacles, and without
"""

import argparse
import functools
import math
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import savgol_filter

import saloc_torch
from saloc_torch.arrays import Array
from saloc_torch.experiments.run import Simulation
from saloc_torch.simulation.scenarios import Lemniscate

TICK = 0.02
IMPERFECT: dict[str, Any] = {"mass_error": 0.15, "latency": 0.04, "learn_model": True}
AGILE = saloc_torch.MPCProblem(preset="agile")


class Charge(saloc_torch.Scenario):
    """Flees for a few seconds, then turns and runs straight at the pursuer."""

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        bout, phase = divmod(times[0], 5.0)
        swerve, wait, speed = np.random.default_rng((self.seed, int(bout))).uniform((-1, 2, 1), (1, 3.5, 1.5))
        away = math.atan2(*(target - pursuer)[1::-1])
        heading, speed = (away + swerve, 0.5) if phase < wait else (away + math.pi, speed)
        velocity = speed * np.array([math.cos(heading), math.sin(heading), 0])
        positions = (*target[:2], 1.0) + (times - times[0])[:, None] * velocity
        return np.hstack((positions, np.tile(velocity, (len(times), 1))))


def within_reach(folder: Path) -> list[Path]:
    """The recordings that, 99% of the time, ask no more tilt and thrust than an overweight Crazyflie has."""
    chosen = []
    for path in sorted(folder.rglob("*.csv")):
        track = saloc_torch.read_track(path)
        ticks = np.arange(0, track.duration, TICK)
        positions = np.stack([np.interp(ticks, track.times, axis) for axis in track.positions.T], axis=1)
        lift = savgol_filter(positions, 21, 3, deriv=2, delta=TICK, axis=0) + np.array([0, 0, 9.81])
        tilt = np.arctan2(np.hypot(lift[:, 0], lift[:, 1]), lift[:, 2])
        thrust = np.linalg.norm(lift, axis=1) * AGILE.model.mass * (1 + IMPERFECT["mass_error"])
        if np.percentile(tilt, 99) <= AGILE.max_tilt and np.percentile(thrust, 99) <= AGILE.max_thrust:
            chosen.append(path)
    return chosen


def figures(keys: Iterable[str], **settings: Any) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        summary = Simulation(saloc_torch.RunSettings(out=Path(folder), **settings)).run(draw=False).summary
    assert summary["status"] == "finished", summary
    return [summary[key] for key in keys]


def show(name: str, numbers: Any) -> None:
    print(f"| {name} | " + " | ".join(f"{number:.4f}" for number in np.ravel(numbers)) + " |", flush=True)


def agile(recordings: list[Path], duration: float) -> None:
    print("error, effort and jitter of paper, then of agile; then the ratio of the errors")
    keys = "tracking_error", "control_effort", "command_jitter"
    families: dict[str, list[Array]] = {}
    for path in recordings:
        world = IMPERFECT | {"scenario": path, "duration": duration, "seed": 1}
        row = np.ravel([figures(keys, mpc={"preset": preset}, **world) for preset in ("paper", "agile")])
        show(f"{path.parent.name}/{path.stem}", [*row, row[3] / row[0]])
        for family in (path.parent.name, "all"):
            families[family] = [*families.get(family, []), row]
    for family, rows in families.items():
        mean = np.mean(rows, axis=0)
        show(f"{family} ({len(rows)})", [*mean, mean[3] / mean[0]])


def calm(duration: float) -> None:
    print("error, effort and jitter of paper, then of agile")
    keys = "tracking_error", "control_effort", "command_jitter"
    worlds: dict[str, dict[str, Any]] = {
        "nominal": {},
        "5 cm camera": {"noise": 0.05},
        "5 cm camera, imperfect": {"noise": 0.05, **IMPERFECT},
        "40 ms late, not made up for": {"latency": 0.04},
        "RotorPy": {"plant": "rotorpy"},
        "RotorPy, imperfect": {"plant": "rotorpy", **IMPERFECT},
    }
    for name, world in worlds.items():
        shared = {"scenario": "star", "duration": duration, "seed": 1, **world}
        show(name, [figures(keys, mpc={"preset": preset}, **shared) for preset in ("paper", "agile")])


def keep_away(recordings: list[Path], duration: float, wanted: float) -> None:
    """The fixed margin is given as its distance the mean separation that the radius led to."""
    print("share too near, mean and least separation, and the worst run's share: with the radius, then fixed")
    keys = "too_near", "separation", "least_separation"
    groups: dict[str, Any] = {
        "recordings": [(path, 1) for path in recordings],
        "charge": [(Charge, n) for n in range(1, 4)],
    }
    for name, runs in groups.items():
        rows, distance = [], wanted
        for caution in (1, 0):
            follow = {"distance": distance, "keep_away": 0.6, "caution": caution}
            shared = IMPERFECT | {"mpc": {"preset": "agile"}, "follow": follow, "duration": duration}
            found = np.array([figures(keys, scenario=each, seed=seed, **shared) for each, seed in runs])
            rows.append([*found[:, :2].mean(0), found[:, 2].min(), found[:, 0].max()])
            distance = rows[0][1]
        show(name, rows)


def speed(ticks: int = 1500) -> None:
    """Trackers take their steps in turns, so that a busy machine slows all alike."""
    angles = math.tau * (np.arange(32) + 0.4) / 32
    ring = [{"at": [math.cos(angle), 1 + 0.6 * math.sin(angle)], "radius": 0.1} for angle in angles]
    follow = {"distance": 0.5, "keep_away": 0.3, "face": True}
    trackers = {
        "no obstacle": saloc_torch.Tracker(),
        "8 obstacles": saloc_torch.Tracker(obstacles=ring[::4]),
        "32 obstacles": saloc_torch.Tracker(obstacles=ring),
        "8 obstacles, agile, follow": saloc_torch.Tracker(problem=AGILE, obstacles=ring[::4], follow=follow),
    }
    states = {name: AGILE.model.at_rest(np.array([-0.5, 1, 1])) for name in trackers}
    taken: dict[str, list[tuple[float, float]]] = {name: [] for name in trackers}
    for tick, position in enumerate(Lemniscate().path(np.linspace(0, TICK * (ticks - 1), ticks))):
        for name, tracker in trackers.items():
            started = time.thread_time()
            tracker.observe(tick * TICK, position)
            decision = tracker.decide(tick * TICK, states[name])
            taken[name].append((1e3 * (time.thread_time() - started), decision.control_ms))
            states[name] = np.array(AGILE.model.step(states[name], decision.command, TICK))
    print("median ms of a whole step and of its MPC; then their ratios to those with no obstacle")
    for name, times in taken.items():
        show(name, [np.median(times, 0), np.median(times, 0) / np.median(taken["no obstacle"], 0)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=("agile", "calm", "keep-away", "speed"))
    parser.add_argument("folder", nargs="?", type=Path, help="recordings as CSV, in a folder for each family")
    parser.add_argument("--duration", type=float, default=30, help="the most seconds of each run")
    parser.add_argument("--distance", type=float, default=0.8, help="to follow at, for a keep_away of 0.6 m")
    given = parser.parse_args()
    torch.set_num_threads(1)
    if given.study in ("agile", "keep-away"):
        study = agile if given.study == "agile" else functools.partial(keep_away, wanted=given.distance)
        study(within_reach(given.folder or parser.error("This study needs a FOLDER.")), given.duration)
    else:
        calm(given.duration) if given.study == "calm" else speed()
