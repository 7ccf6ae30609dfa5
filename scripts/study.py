"""Prediction errors behind docs/adaptive.md and docs/neural-or-rff.md.

    python scripts/study.py PART COMPARISON [TRACK ...]

COMPARISON is a `saloc compare` folder with runs of `adaptive`. Their targets are replayed as one
batch of streams. Tracks are resampled to 50 Hz; up to 90 s of each is used.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import gmean

import saloc_torch
from saloc_torch.arrays import Array
from saloc_torch.predictors.presets import ADAPTIVE_PARTS, REGRESSIONS
from saloc_torch.report.comparison_folder import read_results
from saloc_torch.report.run_folder import Run
from saloc_torch.sightings import TICK
from saloc_torch.simulation.scenarios import Switching, make_scenario

TICKS, STRIDE, HORIZON = 4500, 5, 10
SETTLING = 3.0  # seconds after a switch


class Motion(NamedTuple):
    name: str
    target: Array


def adaptive_runs(folder: Path, seeds: int) -> list[Run]:
    rows = [row for row in read_results(folder) if row["method"] == "adaptive" and row["seed"] < seeds]
    return [saloc_torch.read_run(folder / row["folder"]) for row in rows]


def motions(folder: Path, tracks: Sequence[Path], seeds: int) -> list[Motion]:
    found = []
    for run in adaptive_runs(folder, seeds):
        trace = run.tables["trace"]
        target = np.stack([trace[f"target_{axis}"] for axis in "xyz"], 1)
        found.append(Motion(run.summary["scenario"], target[:TICKS]))
    for path in tracks:
        track = saloc_torch.read_track(path)
        times = np.arange(0, track.duration, TICK)[:TICKS]
        target = np.stack([np.interp(times, track.times, axis) for axis in track.positions.T], 1)
        found += [Motion(path.stem, target)] * seeds
    return found


def errors(
    method: Any, streams: Sequence[Motion], noise: float = 0.002, scale: float = 1, shift: float = 0
) -> dict[str, float]:
    """The mean prediction error on each target, divided by `scale`."""
    truth = scale * np.stack(
        [np.pad(each.target, ((0, TICKS - len(each.target)), (0, 0)), "edge") for each in streams], 1
    )
    truth[..., 0] += shift
    seen = truth + np.random.default_rng(0).normal(0, noise, truth.shape)
    model, missed = saloc_torch.make_predictor(method, coverage=None), []
    for tick in range(TICKS - STRIDE * HORIZON):
        model.update(torch.tensor(seen[tick]))
        miss = model.predict().numpy() - truth[tick + STRIDE :: STRIDE][:HORIZON].swapaxes(0, 1)
        missed.append(np.sqrt((miss * miss).sum(2).mean(1)) / scale)
    by_name: dict[str, list[float]] = {each.name: [] for each in streams}
    for each, column in zip(streams, np.array(missed).T, strict=True):
        by_name[each.name].append(column[: len(each.target) - STRIDE * HORIZON].mean())
    return {name: float(np.mean(values)) for name, values in by_name.items()}


def show(title: str, values: dict[str, float], base: dict[str, float] | None = None) -> None:
    """One row: the values, or their ratios to `base`, then their geometric mean."""
    row = {name: value / (base[name] if base else 1) for name, value in values.items()}
    cells = "  ".join(f"{name} {value:.3f}" for name, value in row.items())
    print(f"{title}: {cells}  geometric mean {gmean(list(row.values())):.3f}", flush=True)


def ablation(folder: Path, tracks: Sequence[Path]) -> None:
    """Error without each part, over that with all."""
    streams = motions(folder, tracks, seeds=2)
    whole = errors("adaptive", streams)
    show("error in m", whole)
    for parts in (
        *([part] for part in ADAPTIVE_PARTS),
        [name for name in REGRESSIONS if name.startswith("rff")],
    ):
        show(f"without {' and '.join(parts)}", errors({"name": "adaptive", "without": parts}, streams), whole)


def robustness(folder: Path, tracks: Sequence[Path]) -> None:
    """Error when the motion is moved or enlarged, and against the Kalman filters at each noise."""
    streams = motions(folder, tracks, seeds=5)
    usual = errors("adaptive", streams)
    show("200 m away / original", errors("adaptive", streams, shift=200), usual)
    show("10 times larger / original", errors("adaptive", streams, scale=10), usual)
    show("10 times larger, noise too / original", errors("adaptive", streams, 0.02, scale=10), usual)
    for noise in (0, 0.002, 0.02):
        # Each filter is told the true noise; `adaptive` is not.
        told = [{"name": name, "noise": max(noise, 1e-4)} for name in ("kalman-cv", "kalman-ca", "imm")]
        filters = [errors(method, streams, noise) for method in told]
        ours = usual if noise == 0.002 else errors("adaptive", streams, noise)
        show(
            f"noise {noise} m / best Kalman",
            ours,
            {name: min(each[name] for each in filters[:2]) for name in ours},
        )
        show(f"noise {noise} m / IMM", ours, filters[2])


def switches(folder: Path, tracks: Sequence[Path]) -> None:
    """Error from 3 s after each switch, over that of the expert that is best in hindsight for that time."""
    ratios: dict[str, list[float]] = {}
    for run in adaptive_runs(folder, seeds=5):
        if not isinstance(scenario := make_scenario(run.settings["scenario"]), Switching):
            continue
        experts, scores = run.tables["experts"], run.tables["scores"]
        mixed = scores["prediction_error"][np.isin(scores["t"], experts["t"])]
        for switch, following in zip(
            scenario.switch_times[1:], [*scenario.switch_times[2:], math.inf], strict=True
        ):
            for span, end in (("for 5 s", switch + SETTLING + 5), ("to the next", following - 1)):
                during = (experts["t"] >= switch + SETTLING) & (experts["t"] < end)
                best = min(
                    values[during].mean() for name, values in experts.items() if name.startswith("loss/")
                )
                key = f"{run.summary['scenario']} at {switch} s, {span}"
                ratios.setdefault(key, []).append(mixed[during].mean() / best)
    for key, values in ratios.items():
        print(f"{key}: {np.mean(values):.2f}")


def experts(folder: Path, tracks: Sequence[Path]) -> None:
    """Error of neural and RFF experts, alone and in one pool."""
    streams = motions(folder, tracks, seeds=2)
    bank = {"name": "rff", "eta": [0.25, 0.1, 0.15, 0.1], "sigma": [0.1, 1.0, 0.1, 1.5]}
    for title, method in {
        **{name: name for name in ("rff", "paper", "mlp", "gru", "adaptive")},
        "pool": {"name": "hedge", "experts": [bank, "mlp"]},
    }.items():
        show(title, errors(method, streams))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ablation, robustness, switches, experts)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("comparison", type=Path)
    parser.add_argument("tracks", type=Path, nargs="*")
    arguments = parser.parse_args()
    parts[arguments.part](arguments.comparison, arguments.tracks)
