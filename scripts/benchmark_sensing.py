"""Forecasts of recordings through gaps, bursts, two sensors and a camera, against the truth.

python scripts/benchmark_sensing.py FOLDER [gaps bursts fusion camera backlog search] [--methods adaptive imm]

FOLDER holds a folder of `t,x,y,z` files for each family of motion. A ratio is a geometric mean over files.
"""

import argparse
import copy
import tempfile
import time as clock
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

import saloc_torch

LEADS, TICK, NOISE = 0.1 * np.arange(1, 11), 0.02, 0.002
Arrival = tuple[float, float, np.ndarray, Any]  # when it arrives, its stamp, the position, the covariance


def motions(folder: Path, which: slice, duration: float) -> Iterator[CubicSpline]:
    """Of each family, these files, if they last long enough."""
    for family in sorted(each for each in folder.iterdir() if each.is_dir()):
        tracks = (saloc_torch.read_track(file) for file in sorted(family.glob("*.csv")))
        for track in [each for each in tracks if each.duration > duration + 1][which]:
            yield CubicSpline(track.times, track.positions)


def seen(
    truth: CubicSpline, times: np.ndarray, noise: float, delay: float = 0, told: bool = False
) -> list[Arrival]:
    rng = np.random.default_rng([round(1e6 * noise), 1])
    positions = truth(times) + rng.normal(0, noise, (len(times), 3))
    return [(t + delay, t, at, noise**2 if told else None) for t, at in zip(times, positions, strict=True)]


def follow(
    tracker: saloc_torch.Tracker, truth: CubicSpline, arrivals: Iterable[Arrival], start: float, end: float
) -> np.ndarray:
    """For each tick, the mean error over the horizon, and the share of it that the radius covers."""
    waiting, rows = sorted(arrivals, key=lambda each: each[0])[::-1], []
    for now in TICK * np.arange(round(start / TICK), round(end / TICK)):
        while waiting and waiting[-1][0] <= now + 1e-9:
            _, stamp, position, covariance = waiting.pop()
            tracker.observe(stamp, position, covariance=covariance)
        if (forecast := tracker.predict(now)) is not None:
            errors = np.linalg.norm(forecast - truth(now + LEADS), axis=1)
            rows.append(
                (errors.mean(), np.nan if tracker.radius is None else np.mean(errors <= tracker.radius))
            )
    return np.array(rows)


def error(method: str, truth: CubicSpline, arrivals: Iterable[Arrival], end: float) -> float:
    return float(
        follow(saloc_torch.Tracker(method), truth, arrivals, 0, end)[-round((end - 1) / TICK) :, 0].mean()
    )


def gaps(method: str, truth: CubicSpline, end: float) -> dict[str, float]:
    def watch(tracker: saloc_torch.Tracker, start: float, end: float) -> np.ndarray:
        return follow(tracker, truth, seen(truth, np.arange(start, end, TICK), NOISE), start, end)

    watch(before := saloc_torch.Tracker(method), 0, hidden := end - 16)
    figures: dict[str, float] = {}
    for gap in (0.6, 2.0, 10.0):
        tracker, back = copy.deepcopy(before), hidden + gap
        during = follow(tracker, truth, [], hidden, back)
        after, fresh = (watch(each, back, back + 6) for each in (tracker, saloc_torch.Tracker(method)))
        figures |= {
            f"{gap:g} s: next 2 s over a fresh Tracker": after[:100, 0].mean() / fresh[:100, 0].mean(),
            f"{gap:g} s: 2 to 6 s over a fresh Tracker": after[100:, 0].mean() / fresh[100:, 0].mean(),
            f"{gap:g} s: coverage in the gap": during[:, 1].mean(),
            f"{gap:g} s: coverage in the next 2 s": after[:100, 1].mean(),
        }
    return figures


def bursts(method: str, truth: CubicSpline, end: float) -> dict[str, float]:
    rng, figures = np.random.default_rng(0), {}
    for name, spacing, lost in (("10 to 30 ms", (0.01, 0.03), 0), ("30 ms, 2% lost", (0.029, 0.031), 0.02)):
        deliveries = rng.uniform(*spacing, int(end / 0.01) + 2).cumsum()
        poses = [each for each in seen(truth, np.arange(0, end, 0.01), NOISE) if rng.random() >= lost]
        arrivals = deliveries[deliveries.searchsorted([pose[1] for pose in poses])] + 1e-8 * np.arange(
            len(poses)
        )
        true = [(arrival, *pose[1:]) for arrival, pose in zip(arrivals, poses, strict=True)]
        stamped = [(arrival, arrival, at, None) for arrival, _, at, _ in true]
        figures[f"{name}: over true stamps"] = error(method, truth, stamped, end) / error(
            method, truth, true, end
        )
    return figures


def fusion(method: str, truth: CubicSpline, end: float) -> dict[str, float]:
    exact, figures = seen(truth, np.arange(0.007, end, 0.02), 0.001, 0.15, told=True), {}
    late = error(method, truth, exact, end)
    for noise in (0.01, 0.1):
        prompt = seen(truth, np.arange(0, end, 0.02), noise, told=True)
        better = min(late, error(method, truth, prompt, end))
        figures[f"{noise:g} m: over the better sensor"] = error(method, truth, prompt + exact, end) / better
    return figures


def camera(method: str, truth: CubicSpline, end: float) -> dict[str, float]:
    rng, told = np.random.default_rng(0), []
    for time in np.arange(0, end, 1 / 30):
        sight = np.array([np.cos(0.7 + 0.1 * time), np.sin(0.7 + 0.1 * time), 0.3]) / np.hypot(1, 0.3)
        root = 0.01 * np.eye(3) + 0.19 * np.outer(sight, sight)
        told.append((time, time, truth(time) + root @ rng.normal(size=3), root @ root))
    untold = [(*each[:3], None) for each in told]
    return {"told over not told": error(method, truth, told, end) / error(method, truth, untold, end)}


def backlog(method: str, truth: CubicSpline, end: float) -> dict[str, float]:
    def calls(rate: float, times: np.ndarray) -> np.ndarray:
        tracker, took, waiting = (
            saloc_torch.Tracker(method),
            [],
            seen(truth, np.arange(0, end, 1 / rate), NOISE)[::-1],
        )
        for now in times:
            while waiting and waiting[-1][0] <= now + 1e-9:
                tracker.observe(*waiting.pop()[1:3])
            started = clock.process_time()
            tracker.command(now, np.append(truth(now), np.zeros(6)))
            took.append(clock.process_time() - started)
        return np.array(took)

    paused, slow = calls(50, np.append(np.arange(0, 4, TICK), end)), calls(1, np.arange(0, 10, TICK))
    usual = np.median(paused)
    return {
        "the call after it, in usual calls": paused[-1] / usual,
        "1 Hz: the longest": slow[50:].max() / usual,
    }


def pillars_beside(places: np.ndarray) -> list[saloc_torch.Obstacle]:
    """Four of 0.25 m at random, whose centres are 0.5 to 1.5 m from a path and 1.5 m from each other."""
    rng, centres = np.random.default_rng(1), list[np.ndarray]()
    while len(centres) < 4:
        at = places[rng.integers(len(places)), :2] + rng.uniform(-1.5, 1.5, 2)
        is_beside = 0.5 < np.linalg.norm(places[:, :2] - at, axis=1).min() < 1.5
        leaves_room = np.linalg.norm(at - places[0, :2] + (2, 0)) > 0.5  # for the pursuer to start
        if is_beside and leaves_room and all(np.linalg.norm(at - each) > 1.5 for each in centres):
            centres.append(at)
    return [saloc_torch.Obstacle(tuple(at), 0.25) for at in centres]


def search(method: str, truth: CubicSpline, end: float) -> dict[str, float]:
    """A chase among pillars through a camera, which is blinded for 2 s of every 7."""
    times = np.arange(0, end, 1 / 30)
    if np.quantile(np.linalg.norm(truth(times, 1), axis=1), 0.9) > 2.5:  # it could not keep up
        return {}
    track = np.column_stack((times, truth(times)))[(times % 7 < 5) | (times > end - 5)]
    world = {"follow": {"distance": 2}, "camera": {}, "obstacles": pillars_beside(track[:, 1:])}
    with tempfile.TemporaryDirectory() as folder:
        flags = {"scenario": track, "mpc": {"preset": "agile"}, "noise": 0.005, "out": Path(folder, "run")}
        trace = saloc_torch.run(method=method, **flags, **world).tables["trace"]
    seen_at = np.append(trace["t"][trace["in_view"] == 1], np.inf)
    backs = np.arange(7, end - 5, 7)
    waits = seen_at[seen_at.searchsorted(backs)] - backs
    return {"share in view at once": np.mean(waits < 0.1), "share found within 3 s": np.mean(waits <= 3)}


CASES: dict[str, Callable[..., dict[str, float]]] = {
    each.__name__: each for each in (gaps, bursts, fusion, camera, backlog, search)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--methods", nargs="+", default=["adaptive", "imm"])
    parser.add_argument("--files", nargs=2, type=int, default=(1, 3), help="of each family, from and to")
    parser.add_argument("--duration", type=float, default=30)
    options = parser.parse_args()
    truths = list(motions(options.folder, slice(*options.files), options.duration))
    warnings.simplefilter("ignore", RuntimeWarning)
    for case in options.cases:
        for method in options.methods:
            rows = [row for truth in truths if (row := CASES[case](method, truth, options.duration))]
            for name in rows[0]:
                values = np.array([row[name] for row in rows])
                mean = (
                    values.mean() if "coverage" in name or "share" in name else np.exp(np.log(values).mean())
                )
                if np.isfinite(mean):
                    spread = f"{values.min():.2f} to {values.max():.2f}, {len(rows)} files"
                    print(f"{case} {method}, {name}: {mean:.3f} ({spread})", flush=True)


if __name__ == "__main__":
    main()
