"""The figures of docs/results/crowds.md: forecasts of every body, chases through a crowd, and a step's time.

A file's walkers are interpolated to ten samples a second, and seen in 2-D with 5 cm of noise.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import saloc_torch
from saloc_torch.control.controller import Controller
from saloc_torch.control.follow import Follow
from saloc_torch.control.obstacles import Avoid, Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Forecast, with_velocities
from saloc_torch.scoring.bodies import Encounters
from saloc_torch.scoring.columns import prediction_error
from saloc_torch.simulation.crowds import Crowd, CrowdSensor
from saloc_torch.simulation.scenarios import HEIGHT
from saloc_torch.simulation.sensors import Sensor
from saloc_torch.tracks.track import Track

NOISE, STEP, NODES = 0.05, 0.1, 5 * np.arange(11)
PROBLEM = MPCProblem(preset="agile", follow=Follow(distance=1.5), avoid=Avoid(distance=0.5))
PROCESS_NOISES = 0.035 * 2 ** np.arange(0, 4.1, 0.25)
SHORTEST_CHASE, LONGEST_CHASE, SHORTEST_WAY = 8.0, 12.0, 5.0  # seconds, and metres


# Whether each is told the walker's future and the others', and any margin in place of their radii.
PURSUERS: dict[str, tuple[bool, bool, float | None]] = {
    "told everyone's future": (True, True, 0),
    "told the others' future": (False, True, 0),
    "by the radius": (False, False, None),
    **{f"by a margin of {margin:g} m": (False, False, margin) for margin in (0.05, 0.1, 0.15, 0.2)},
}


def walkers(path: Path) -> dict[str, Track]:
    found = {}
    for name, track in saloc_torch.read_bodies(path).items():
        first, last = np.ceil(track.start / STEP - 1e-6), (track.start + track.duration) / STEP + 1e-6
        if len(times := STEP * np.arange(first, last)) > 1:
            places = [np.interp(times - track.start, track.times, axis) for axis in track.true_positions.T]
            found[name] = Track(times - times[0], np.stack(places, 1), flat=True, start=times[0])
    return found


def scene(bodies: Mapping[str, Track], start: float, duration: float) -> Crowd:
    return Crowd({name: replace(each, start=each.start - start) for name, each in bodies.items()}, duration)


def kalman(seen: Array, dt: float) -> Array:
    """The forecasts (samples, process noises, 10, 2) of constant-velocity filters that know the noise."""
    move, leads = np.array([[1, dt], [0, 1]]), STEP * np.arange(1, 11)[:, None]
    drift = PROCESS_NOISES[:, None, None] ** 2 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    states, spread = [np.tile([seen[0], [0, 0]], (len(drift), 1, 1))], np.diag([NOISE**2, 1.0])
    for position in seen[1:]:
        state, spread = move @ states[-1], move @ spread @ move.T + drift
        gain = spread[..., :1] / (spread[:, :1, :1] + NOISE**2)
        states.append(state + gain * (position - state[:, :1]))
        spread = spread - gain * spread[:, :1]
    return np.array(states)[:, :, :1] + leads * np.array(states)[:, :, 1:]


def forecasts(path: Path, duration: float, every: int, seed: int) -> None:
    """Every body at every sample from its first, against the filter that is best on these very samples."""
    bodies = walkers(path)
    duration = min(duration, max(each.start + each.duration for each in bodies.values()))
    crowd, tracker = scene(bodies, 0, duration), saloc_torch.Tracker(avoid={})
    sensor, roster, logs = CrowdSensor(crowd, Sensor(NOISE), seed), tracker._roster, defaultdict(list)
    for tick in range(0, round(duration / TICK), NODES[1]):
        sightings = sensor.measure(tick * TICK) * (tick % every == 0)
        for when, position, body, _ in sightings:
            tracker.observe(when, position, body)
        tracker.predict(tick * TICK)
        paths, radii, streams = tracker.forecasts, tracker.radii, roster.forecaster.read(tick * TICK)
        truth = dict(zip(crowd.names, crowd.positions(tick + NODES[1:])[..., :2], strict=True))
        for _, position, body, _ in sightings:
            alone = streams.row(list(roster.members).index(body))  # what `without=["peers"]` gives
            both = [paths[body][:, :2], alone.reference[1:, :2]], [radii[body], alone.radius]
            logs[body].append((position, truth[str(body)], *both))
    parts = []
    for log in logs.values():
        seen, future, ahead, radius = map(np.array, zip(*log, strict=True))
        known, future = np.isfinite(future).all((1, 2)), future[:, None]
        errors, filters = (
            prediction_error(ahead, future),
            prediction_error(kalman(seen, every * TICK), future),
        )
        inside, is_new = np.linalg.norm(ahead - future, axis=3) <= radius, every * np.arange(len(seen)) < 50
        parts.append([each[known] for each in (errors, filters, inside, is_new)])
    errors, filters, inside, is_new = map(np.concatenate, zip(*parts, strict=True))
    best = filters[:, filters.mean(0).argmin()]
    print(f"{path.stem}: {len(logs)} bodies; the filter's error is {best.mean():.3f} m")
    for name, error, covered in zip(
        ("adaptive", "without peers"), errors.T, inside.swapaxes(0, 1), strict=True
    ):
        print(
            f"  {name:<14} {error.mean() / best.mean():.3f} of that, and "
            f"{error[is_new].mean() / best[is_new].mean():.2f} in a body's first second; "
            f"coverage {covered.mean():.1%}, and {covered[:, -1].mean():.1%} at 1 s",
            flush=True,
        )


def chases(path: Path, count: int, seed: int) -> Iterator[tuple[Crowd, str, int]]:
    """A scene, the walker to follow in it, and the ticks to do so for."""
    bodies = walkers(path)
    fit = [
        name
        for name, track in bodies.items()
        if track.duration >= SHORTEST_CHASE
        and np.linalg.norm(track.positions[round(SHORTEST_CHASE / STEP)] - track.positions[0]) > SHORTEST_WAY
    ]
    for name in np.random.default_rng(seed).permutation(fit)[:count].tolist():
        duration = min(bodies[name].duration, LONGEST_CHASE + 1)
        yield scene(bodies, bodies[name].start, duration), name, round((duration - 1) / TICK)


def foresee(crowd: Crowd, target: str, ticks: int, every: int, seed: int) -> list[Forecast]:
    """By a new Tracker. They do not depend on the pursuer, so all the margins can share them."""
    tracker, sensor = saloc_torch.Tracker(problem=PROBLEM), CrowdSensor(crowd, Sensor(NOISE), seed)
    tracker.target, found = target, []
    for tick in range(ticks):
        for when, position, body, _ in sensor.measure(tick * TICK) * (tick % every == 0):
            tracker.observe(when, [*position, HEIGHT] if body == target else position, body)
        found.append(tracker.decide(tick * TICK, None).forecast)
    return found


def fly(crowd: Crowd, target: str, foreseen: Sequence[Forecast]) -> Array:
    """Each pursuer's near misses and its mean error in distance, (2, pursuers)."""
    own, rows, vehicle = crowd.tracks[target], len(PURSUERS), PROBLEM.pursuer
    others = Crowd({name: each for name, each in crowd.tracks.items() if name != target}, own.duration)
    walker, way = Crowd({target: own}, own.duration), own.positions[10] - own.positions[0]
    states = np.tile(vehicle.at_rest(own.positions[0] - 1.5 * way / np.linalg.norm(way)), (rows, 1))
    controller, errors = Controller(PROBLEM, rows), np.zeros(rows)
    controller.noise = NOISE
    counters = [Encounters(PROBLEM.avoid, lambda *_: None) for _ in PURSUERS]
    for tick, forecast in enumerate(foreseen):
        now, truth, around = tick * TICK, walker.positions(tick + NODES)[0], others.at(tick + NODES)
        misses = [each.add(now, state[:3], around)[1] for each, state in zip(counters, states, strict=True)]
        errors += np.abs(np.linalg.norm(states[:, :2] - truth[0, :2], axis=1) - 1.5) / len(foreseen)
        seen = forecast.others or around._replace(paths=around.paths[:0], radii=np.zeros((0, 10)))
        paths = np.full((rows, max(1, len(around.paths), len(seen.paths)), 11, 3), np.nan)
        radii, distances = np.zeros((*paths.shape[:2], 10)), np.full(paths.shape[:2], 0.5)
        for row, (_, knows_others, margin) in enumerate(PURSUERS.values()):
            known = around if knows_others else seen
            paths[row, : len(known.paths)] = known.paths
            distances[row] += margin or 0
            if margin is None:
                radii[row, : len(seen.paths)] = seen.radii
        told = with_velocities(truth, STEP)
        references = np.stack([told if knows else forecast.reference for knows, *_ in PURSUERS.values()])
        commands = controller.command(now, states, references, bodies=Bodies(paths, radii, distances))
        states = vehicle.step_batch(states, commands, TICK)
    return np.array([misses, errors])


def show_chases(title: str, results: Sequence[Array]) -> None:
    misses, errors = np.array(results).swapaxes(0, 1)
    print(f"{title}: chases of {len(results)} with a near miss; error in distance, and over the first row's")
    for name, missed, error in zip(PURSUERS, (misses > 0).sum(0), errors.mean(0), strict=True):
        print(f"  {name:<26} {missed:3}  {error:.3f} m  {error / errors[:, 0].mean():.2f}", flush=True)


def step(target_every: int, bodies_every: int, spread: int, ticks: int = 550) -> str:
    """Two Trackers take turns. The 32 bodies come within `spread` ticks, and the last 100 ticks are timed."""
    draws, state = np.random.default_rng(0), PROBLEM.pursuer.at_rest(np.array([-1.5, 0, HEIGHT]))
    starts, velocities = draws.uniform(-8, 8, (32, 2)), draws.normal(0, 0.6, (32, 2))
    came = draws.integers(0, spread, 32)
    trackers = saloc_torch.Tracker(problem=replace(PROBLEM, avoid=None)), saloc_torch.Tracker(problem=PROBLEM)
    took = np.zeros((ticks, 2))
    for tick in range(ticks):
        now = tick * TICK
        places = starts + now * velocities + draws.normal(0, 0.02, (32, 2))
        for crowded, tracker in enumerate(trackers):
            started = time.process_time()
            if tick % target_every == 0:
                tracker.observe(now, [np.sin(now) / 2, 0, HEIGHT])
            for body in np.flatnonzero(came <= tick).tolist() if crowded and tick % bodies_every == 0 else ():
                tracker.observe(now, places[body], body)
            tracker.command(now, state)
            took[tick, crowded] = 1e3 * (time.process_time() - started)
    figures = {each.__name__: each(took[-100:], axis=0) for each in (np.mean, np.median, np.max)}
    return "; ".join(f"{name} {b:.2f} / {a:.2f} ms = {b / a:.1f}" for name, (a, b) in figures.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["forecasts", "chases", "step"])
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--duration", type=float, default=90, help="seconds of each file to forecast")
    parser.add_argument("--every", type=int, default=5, help="ticks between sightings, a multiple of 5")
    parser.add_argument("--chases", type=int, default=10, help="in each file")
    parser.add_argument("--seed", type=int, default=1)
    flags, everything = parser.parse_args(), []
    torch.set_num_threads(1)
    for path in flags.files:
        if flags.what == "forecasts":
            forecasts(path, flags.duration, flags.every, flags.seed)
        elif found := [
            fly(crowd, name, foresee(crowd, name, ticks, flags.every, flags.seed))
            for crowd, name, ticks in chases(path, flags.chases, flags.seed)
        ]:
            everything += found
            show_chases(path.stem, found)
    if everything:
        show_chases("All", everything)
    cases = {
        "all at 10 Hz": (5, 5, 50),
        "the target at 50 Hz, the others at 10 Hz": (1, 5, 50),
        "all at 50 Hz, come together": (1, 1, 1),
        "all at 50 Hz, come one by one": (1, 1, 50),
    }
    for name, case in cases.items() if flags.what == "step" else ():
        print(f"{name}: {step(*case)}", flush=True)


if __name__ == "__main__":
    main()
