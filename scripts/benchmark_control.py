"""The figures of docs/results/control.md.

python scripts/benchmark_control.py agile FOLDER       the presets, on recordings
python scripts/benchmark_control.py calm               the presets, on a poor camera and on RotorPy
python scripts/benchmark_control.py keep-away FOLDER   a margin that grows with the radius, and a fixed one
python scripts/benchmark_control.py camera FOLDER      among pillars, with the camera in the MPC and without
python scripts/benchmark_control.py slow               loops of 1 to 50 Hz
python scripts/benchmark_control.py speed              a control step with obstacles, and without
"""

import argparse
import math
import tempfile
import time
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy.signal import savgol_filter

import saloc_torch
from saloc_torch.control.controller import Controller
from saloc_torch.control.obstacles import Obstacle
from saloc_torch.core.arrays import Array
from saloc_torch.experiments.run import Planned, Simulations
from saloc_torch.methods.recipes import resolve_method
from saloc_torch.simulation import scenarios
from saloc_torch.simulation.scenarios import Lemniscate

TICK = 0.02
IMPERFECT: dict[str, Any] = {"mass_error": 0.15, "latency": 0.04, "learn_model": True}
AGILE = saloc_torch.MPCProblem(preset="agile")
PILLARS = [Obstacle(at, 0.25) for at in ((1.5, 1.2), (-1.3, 1.6), (-1.6, -1.1), (1.1, -1.7))]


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


def figures(keys: Iterable[str], runs: Sequence[tuple[Any, int]], **settings: Any) -> Array:
    """These figures (runs, keys) of `adaptive`, for each scenario and seed."""
    shared, method = saloc_torch.RunSettings(**settings), resolve_method("adaptive")
    planned = [
        Planned(shared.model_copy(update={"seed": seed}), method, scenarios.resolve(each))
        for each, seed in runs
    ]
    with tempfile.TemporaryDirectory() as root:
        folders = {each: Path(root, str(number)) for number, each in enumerate(planned)}
        Simulations(planned).run(folders.__getitem__)
        summaries = [saloc_torch.read_run(folder).summary for folder in folders.values()]
    assert all(each["status"] == "finished" for each in summaries), summaries
    return np.array([[each[key] for key in keys] for each in summaries], float)


def show(name: str, numbers: Any) -> None:
    print(f"| {name} | " + " | ".join(f"{number:.4f}" for number in np.ravel(numbers)) + " |", flush=True)


def agile(recordings: list[Path], duration: float) -> None:
    print("error, effort and jitter of paper, then of agile; then the ratio of the errors")
    keys = "tracking_error", "control_effort", "command_jitter"
    runs, families = [(path, 1) for path in recordings], np.array([path.parent.name for path in recordings])
    rows = np.hstack(
        [
            figures(keys, runs, mpc={"preset": each}, duration=duration, **IMPERFECT)
            for each in ("paper", "agile")
        ]
    )
    for family in (*np.unique(families), "all"):
        mean = rows[chosen := (families == family) | (family == "all")].mean(0)
        show(f"{family} ({chosen.sum()})", [*mean, mean[3] / mean[0]])


def calm(duration: float) -> None:
    print("error, effort and jitter of paper, then of agile")
    keys = "tracking_error", "control_effort", "command_jitter"
    worlds: dict[str, dict[str, Any]] = {
        "nominal": {},
        "5 cm camera": {"noise": 0.05},
        "5 cm camera, imperfect": {"noise": 0.05, **IMPERFECT},
        "40 ms late, not compensated": {"latency": 0.04},
        "RotorPy": {"plant": "rotorpy"},
        "RotorPy, imperfect": {"plant": "rotorpy", **IMPERFECT},
    }
    for name, world in worlds.items():
        runs, world = [("star", 1)], world | {"duration": duration}
        show(name, [figures(keys, runs, mpc={"preset": preset}, **world) for preset in ("paper", "agile")])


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
            found = figures(keys, runs, **shared)
            rows.append([*found[:, :2].mean(0), found[:, 2].min(), found[:, 0].max()])
            distance = rows[0][1]
        show(name, rows)


def camera(recordings: list[Path], duration: float) -> None:
    """Both pursuers face the target and sense it through the camera. To one, sight has no price."""
    print("share of ticks unseen, losses and tracking error: with the camera in the MPC, then without")
    world = IMPERFECT | {
        "follow": {"distance": 2},
        "camera": {},
        "obstacles": PILLARS,
        "mpc": {"preset": "agile"},
    }
    world |= {"noise": 0.005, "sensor_rate": 30, "duration": duration}
    keys, runs = (
        ("in_view", "losses", "tracking_error"),
        [(_among_pillars(path, duration), 1) for path in recordings],
    )
    with warnings.catch_warnings(action="ignore"):
        found = [figures(keys, runs, **world)]
        with mock.patch("saloc_torch.control.constraints.SIGHT", 0.0):
            found.append(figures(keys, runs, **world))
    rows, families = (
        np.abs(np.hstack(found) - (1, 0, 0) * 2),
        np.array([path.parent.name for path in recordings]),
    )
    for family in (*np.unique(families), "all"):
        chosen = (families == family) | (family == "all")
        show(f"{family} ({chosen.sum()})", rows[chosen].mean(0))


def _among_pillars(path: Path, duration: float) -> Array:
    """The middle of a recording, as near to the pillars' centre as leaves it and its pursuer clear."""
    track = saloc_torch.read_track(path)
    rows = np.column_stack((track.times, track.positions))[
        abs(track.times - track.duration / 2) <= duration / 2
    ]
    rows[:, :3] -= rows[0, 0], *rows[:, 1:3].mean(0)
    places, shifts = (
        np.vstack((rows[::5, 1:3], rows[0, 1:3] - (2, 0))),
        np.random.default_rng(1).normal(0, 3, (2000, 2)),
    )
    for shift in sorted(shifts, key=np.linalg.norm):
        if min(each.clearance(places + shift).min() for each in PILLARS) > 0.25:
            return rows + np.array([0, *shift, 0])
    raise ValueError(f"{path} does not fit among the pillars.")


def slow(duration: float) -> None:
    print("mean error of paper, then of agile, after a lemniscate whose future is known")
    curve, drone = Lemniscate(), AGILE.model
    for rate in (50, 10, 5, 3, 2, 1.5, 1.25, 1):
        row, parts = [], math.ceil(50 / rate)
        for problem in (saloc_torch.MPCProblem(), AGILE):
            controller, state, errors = Controller(problem), drone.at_rest(curve.start())[None], []
            for tick, now in enumerate(np.arange(0, duration, 1 / rate / parts)):
                target = curve.reference(now + problem.times, np.zeros(3), np.zeros(3))[None]
                if not tick % parts:
                    command = controller.command(now, state, target)
                errors.append(math.dist(state[0, :3], target[0, 0, :3]))
                state = drone.step_batch(state, command, 1 / rate / parts)
            row.append(np.mean(errors[len(errors) // 2 :]))
        show(f"{rate} Hz", row)


def speed(ticks: int = 1000) -> None:
    """Trackers take their steps in turns, so that a busy machine slows all alike."""
    angles = math.tau * (np.arange(32) + 0.4) / 32
    ring = [{"at": [math.cos(angle), 1 + 0.6 * math.sin(angle)], "radius": 0.1} for angle in angles]
    follow, far = {"distance": 0.5, "keep_away": 0.3, "face": True}, {"distance": 2, "face": True}
    trackers = {
        "no obstacle": saloc_torch.Tracker(),
        "8 obstacles": saloc_torch.Tracker(obstacles=ring[::4]),
        "32 obstacles": saloc_torch.Tracker(obstacles=ring),
        "8 obstacles, agile, follow": saloc_torch.Tracker(problem=AGILE, obstacles=ring[::4], follow=follow),
        "agile at 2 m, 4 pillars": saloc_torch.Tracker(problem=AGILE, obstacles=PILLARS, follow=far),
        "and a camera": saloc_torch.Tracker(problem=AGILE, obstacles=PILLARS, follow=far, camera={}),
    }
    states = {name: AGILE.model.at_rest(np.array([-0.5, 1, 1])) for name in trackers}
    taken: dict[str, list[float]] = {name: [] for name in trackers}
    for tick, position in enumerate(Lemniscate().path(np.linspace(0, TICK * (ticks - 1), ticks))):
        for name, tracker in trackers.items():
            started = time.thread_time()
            tracker.observe(tick * TICK, position)
            command = tracker.command(tick * TICK, states[name])
            taken[name].append(1e3 * (time.thread_time() - started))
            states[name] = np.array(AGILE.model.step(states[name], command, TICK))
    print("median ms of a step, and its ratio to that with no obstacle")
    for name, times in taken.items():
        show(name, [np.median(times), np.median(times) / np.median(taken["no obstacle"])])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=("agile", "calm", "keep-away", "camera", "slow", "speed"))
    parser.add_argument("folder", nargs="?", type=Path, help="recordings as CSV, in a folder for each family")
    parser.add_argument("--duration", type=float, default=20, help="the most seconds of each run")
    parser.add_argument("--distance", type=float, default=0.8, help="to follow at, for a keep_away of 0.6 m")
    given = parser.parse_args()
    torch.set_num_threads(1)
    if given.study == "speed":
        speed()
    elif given.study in ("calm", "slow"):
        (calm if given.study == "calm" else slow)(given.duration)
    else:
        chosen = within_reach(given.folder or parser.error("This study needs a FOLDER."))
        if given.study == "keep-away":
            keep_away(chosen, given.duration, given.distance)
        else:
            (agile if given.study == "agile" else camera)(chosen, given.duration)
