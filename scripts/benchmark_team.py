"""What a team gains and costs: forecasts against delay and size, a late joiner, and separation.

python scripts/benchmark_team.py FOLDER [delay size joining separation] [--figure docs/results/teams.png]

FOLDER holds a folder of `t,x,y,z` files for each family of motion. A ratio is a geometric mean over files.
"""

import argparse
import math
import tempfile
import time as clock
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmark_sensing import LEADS, NOISE, TICK, motions
from scipy.interpolate import CubicSpline

import saloc_torch
from saloc_torch.core.sightings import Sample
from saloc_torch.methods.recipes import resolve_method
from saloc_torch.report.style import COLOURS, panels, paper_style
from saloc_torch.sensing.inbox import Sighting
from saloc_torch.sensing.preparation import make_forecaster
from saloc_torch.simulation.teams import SHARE_TICKS, Link
from saloc_torch.team.member import Method
from saloc_torch.team.settings import SimulatedTeam

DELAYS, SIZES = (0.0, 0.1, 0.2, 0.35, 0.7, 2.0), (2, 3, 6, 16)
FRAME, WATCHED = 1 / 30, 60.0  # seconds


class Case(NamedTuple):
    truth: CubicSpline
    size: int = 1
    delay: float = 0.1


def camera(case: Case, number: int, options: argparse.Namespace) -> list[Sighting]:
    """One of the cameras that stand evenly round the target, each on its own beat. The last comes first."""
    draws = np.random.default_rng([options.seed, number])
    times = np.arange(number and draws.uniform(0, FRAME), options.duration, FRAME)
    bearings = 0.7 + 0.1 * times + math.tau * number / case.size
    sights = np.column_stack((np.cos(bearings), np.sin(bearings), 0.3 + 0 * times)) / math.hypot(1, 0.3)
    across, along = options.noise
    roots = across * np.eye(3) + (along - across) * sights[:, :, None] * sights[:, None]
    positions = case.truth(times) + (roots @ draws.normal(size=(len(times), 3, 1)))[..., 0]
    return [Sighting(t, at, None, root @ root) for t, at, root in zip(times, positions, roots, strict=True)][
        ::-1
    ]


def first_pursuers_errors(cases: list[Case], options: argparse.Namespace) -> np.ndarray:
    """The mean `prediction_error` of each team's first member. The others only see and send."""
    forecaster = make_forecaster(resolve_method(options.method), [0] * len(cases))
    assert forecaster
    method, errors = Method(forecaster.predictor, len(LEADS)), []
    links = [
        Link(SimulatedTeam(size=size, delay=delay, dropout=0.1), options.seed) for _, size, delay in cases
    ]
    cameras = [[camera(case, number, options) for number in range(case.size)] for case in cases]
    for tick in range(round(options.duration / TICK)):
        now = tick * TICK
        for row, link in enumerate(links):
            for number, (member, frames) in enumerate(zip(link.members, cameras[row], strict=True)):
                member.method = method
                while frames and frames[-1].time <= now:
                    member.saw(frame := frames.pop())
                    if not number:
                        forecaster.add(row, Sample(frame.time, frame.position, frame.covariance))
                if not number:
                    link.deliver(0, now)
                member.listen(now)
                if number and (tick + number) % SHARE_TICKS == 0:
                    member.planned(None)
                    link.send(number, now, member.share(None, None, 0.0))
            link.members[0].inform(forecaster, row)
        misses = forecaster.forecast(now).reference[:, 1:, :3] - [case.truth(now + LEADS) for case in cases]
        errors.append(np.sqrt(np.square(misses).sum(2).mean(1)))
    return np.mean(errors, 0)


def ratios(
    truths: list[CubicSpline], teams: list[tuple[int, float]], options: argparse.Namespace
) -> np.ndarray:
    """(teams, files): the error over that of the same pursuer alone."""
    distinct = list(dict.fromkeys([(1, 0.0), *teams]))
    cases = [Case(truth, *team) for team in distinct for truth in truths]
    table = first_pursuers_errors(cases, options).reshape(-1, len(truths))
    alone, errors = table[0], table[[distinct.index(team) for team in teams]]
    for (size, delay), each in zip(teams, found := errors / alone, strict=True):
        spread = f"{each.min():.3f} to {each.max():.3f}, {len(each)} files"
        print(f"{size} pursuers, {delay:g} s: {np.exp(np.log(each).mean()):.3f} ({spread})", flush=True)
    return found


def draw(by_delay: np.ndarray, by_size: np.ndarray, path: Path) -> None:
    with paper_style():
        figure, (left, right) = panels(2, 2, 2.4)
        for axes, values, found in ((left, DELAYS, by_delay), (right, SIZES, by_size)):
            axes.axhline(1, color="black", linewidth=0.6)
            axes.fill_between(values, found.min(1), found.max(1), color=COLOURS[0], alpha=0.2, linewidth=0)
            axes.plot(values, np.exp(np.log(found).mean(1)), "o-", color=COLOURS[0])
            axes.set(ylim=(0, 1.1))
        left.set(xlabel="delay (s), for 3 pursuers", ylabel="error over one pursuer's")
        right.set(xlabel="pursuers, at a delay of 0.1 s", xticks=SIZES)
        figure.savefig(path)


def joining(options: argparse.Namespace) -> None:
    """A Tracker joins one that has watched a scenario, over a link of 0.1 s that loses a tenth."""
    for scenario in ("lemniscate", "star", "lissajous"):
        with tempfile.TemporaryDirectory() as folder:
            flown = saloc_torch.run(method="hold", scenario=scenario, duration=WATCHED + 7, out=folder)
        trace, draws = flown.tables["trace"], np.random.default_rng(options.seed)
        truth = CubicSpline(trace["t"], np.column_stack([trace[f"target_{axis}"] for axis in "xyz"]))
        old, new, lone = (saloc_torch.Tracker(options.method, name=k, seed=min(k, 1)) for k in range(3))
        on_the_way: list[Any] = []
        errors, took, sizes = {new: list[float](), lone: list[float]()}, [], []
        for tick in range(round((WATCHED + 5) / TICK)):
            now, noises = tick * TICK, draws.normal(0, NOISE, (2, 3))
            for tracker in (old, new, lone) if now >= WATCHED else (old,):
                started = clock.process_time()
                for due, receiver, message in on_the_way:
                    if due == tick and receiver is tracker:
                        tracker.receive(message)
                tracker.observe(now, truth(now) + noises[int(tracker is not old)])
                miss = tracker.predict(now) - truth(now + LEADS)
                errors.get(tracker, []).append(np.sqrt(np.square(miss).sum(1).mean()))
                if tracker is not lone and tick % SHARE_TICKS == 0:
                    sizes.append(len(message := tracker.share()))
                    if draws.random() >= 0.1:
                        on_the_way = [*on_the_way[-8:], (tick + 5, new if tracker is old else old, message)]
                took += [clock.process_time() - started] * (tracker is new)
        print(
            f"{scenario}: {np.mean(errors[new]) / np.mean(errors[lone]):.2f} of the error alone; "
            f"messages of {np.median(sizes):.0f} and {max(sizes)} bytes; "
            f"longest step {max(took) / np.median(took):.1f} medians",
            flush=True,
        )


def separation(options: argparse.Namespace) -> None:
    """Whole runs: on the smallest ring round a target that reacts, and with cameras at 2 m."""
    seeing = {"camera": {}, "follow": {"distance": 2}, "noise": 0.01, "scenario": "star"}
    for size, delay, more in ((3, 0.1, {}), (3, 2.0, {}), (16, 0.1, {}), (1, 0.1, seeing), (3, 0.1, seeing)):
        team = {"size": size, "separation": 0.6, "delay": delay, "dropout": 0.1}
        with tempfile.TemporaryDirectory() as folder:
            common = {"method": options.method, "seed": options.seed, "duration": options.duration}
            summary = saloc_torch.run(
                {"scenario": "adversarial"} | common | more, team=team, out=folder
            ).summary
        names = "nearest_teammate", "team_prediction_error", "team_regret", "bytes_per_second"
        figures = ", ".join(f"{name} {summary[name] or 0:.4g}" for name in names)
        print(f"{size} pursuers, {delay:g} s{', cameras' * bool(more)}: {figures}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=["delay", "size", "joining", "separation"])
    parser.add_argument("--method", default="adaptive")
    parser.add_argument("--files", nargs=2, type=int, default=(1, 2), help="of each family, from and to")
    parser.add_argument(
        "--noise", nargs=2, type=float, default=(0.01, 0.2), help="m, across and along the sight"
    )
    parser.add_argument("--duration", type=float, default=15)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--figure", type=Path, help="where to draw delay and size")
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    teams = [(3, delay) for delay in DELAYS if "delay" in options.cases]
    teams += [(size, 0.1) for size in SIZES if "size" in options.cases]
    if teams:
        found = ratios(list(motions(options.folder, slice(*options.files), options.duration)), teams, options)
        if options.figure:
            draw(found[: len(DELAYS)], found[len(DELAYS) :], options.figure)
    for case in (joining, separation):
        if case.__name__ in options.cases:
            case(options)


if __name__ == "__main__":
    main()
