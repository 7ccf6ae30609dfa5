"""The figures of docs/regret.md, pools.md and neural-or-rff.md: python scripts/benchmark_pool.py PART ...

RECORDINGS has a folder of CSV tracks for each family. Tracks are the rows of one batch, with 2 mm of noise.
"""

import argparse
import copy
import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

import saloc_torch
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Forecast, Sample
from saloc_torch.experiments.compare.comparison import Comparison
from saloc_torch.experiments.compare.settings import CompareSettings
from saloc_torch.predictors.mixers.relative_hedge import RelativeHedge
from saloc_torch.predictors.neural.layers import Dense
from saloc_torch.report.comparison_folder import read_results
from saloc_torch.report.statistics import Results
from saloc_torch.scoring.columns import prediction_error
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.tracks.track import Track

NOISE, SEED, LEADS = 0.002, 1, 0.1 * np.arange(1, 11)
FEW, BRIEF = 2, 30  # tracks of each family, and seconds of each, for the slower parts


def replay(predictor: Any, tracks: Sequence[Track], seconds: float) -> Iterator[tuple[Forecast, Array]]:
    """Each tick's forecast, and the true positions (tracks, horizon, 3), which are NaN past a track's end."""
    forecaster, rng = (
        Forecaster(predictor, [each.longest_bridge for each in tracks]),
        np.random.default_rng(SEED),
    )
    forecaster.with_pool, times = True, TICK * np.arange(round(seconds / TICK))
    truths = [
        [np.interp(times[:, None] + LEADS, each.times, axis, right=np.nan) for axis in each.true_positions.T]
        for each in tracks
    ]
    seen = [each.positions + rng.normal(0, NOISE, each.positions.shape) for each in tracks]
    arrived = [np.append(0, each.times.searchsorted(times + 1e-6)).tolist() for each in tracks]
    for tick, truth in enumerate(np.transpose(truths, (2, 0, 3, 1))):
        for row, track in enumerate(tracks):
            for index in range(*arrived[row][tick : tick + 2]):
                forecaster.add(row, Sample(float(track.times[index]), seen[row][index]))
        yield forecaster.forecast(times[tick]), truth


def errors(predictor: Any, tracks: Sequence[Track], seconds: float = BRIEF) -> Array:
    """(ticks, tracks)."""
    return np.array(
        [
            prediction_error(each.reference[:, 1:, :3], truth)
            for each, truth in replay(predictor, tracks, seconds)
        ]
    )


def recordings(folder: Path, most: int | None = None) -> tuple[list[Track], Array]:
    """The tracks, and weights (tracks,) by which each family counts alike."""
    families = [sorted(each.glob("*.csv"))[:most] for each in sorted(folder.iterdir())]
    weights = [1 / len(paths) / len(families) for paths in families for _ in paths]
    return [saloc_torch.read_track(path) for paths in families for path in paths], np.array(weights)


def geometric(values: Array, weights: Array) -> Array:
    return np.exp(np.log(values) @ weights)


def bound(folder: Path) -> None:
    """What the bound costs: errors and time, over those of the favourite alone."""
    tracks, weights = recordings(folder)
    for name in ("adaptive", "pretrained"):
        mixer, found = cast(RelativeHedge, saloc_torch.make_predictor(name, seed=SEED)), []
        for forecast, truth in replay(mixer, tracks, 50):
            assert forecast.pool
            favourite = (mixer.probabilities.numpy()[..., None] * forecast.pool.paths).sum(1)
            found.append(
                [prediction_error(each[:, 1:, :3], truth) for each in (forecast.reference, favourite)]
            )
        ratios = np.divide(*np.nanmean(found, axis=0))
        print(
            f"{name}: error {geometric(ratios, weights):.4f}, on the worst track {ratios.max():.4f}",
            flush=True,
        )
    both = [saloc_torch.make_predictor(), saloc_torch.make_predictor()]
    both[1].__class__, spent = RelativeHedge, []
    with torch.inference_mode():
        for positions in torch.tensor(tracks[0].positions[::2][:2000]).split(50):
            for each in both:
                began = time.process_time()
                for position in positions:
                    each.update(position)
                    each.predict()
                spent.append(time.process_time() - began)
    print(f"adaptive: time {np.median(np.divide(spent[::2], spent[1::2])):.3f}")


def mixers(folder: Path) -> None:
    """Each mixer over one pool of filters: the mean error, and its 95th percentile."""
    (tracks, weights), pool = recordings(folder, FEW), ["hold", "kalman-cv", "kalman-ca", "scaled-imm"]
    for method in ("hedge", "fixed-share", "no-regret", {"name": "risk-aware", "level": 0}, "risk-aware"):
        found = errors(saloc_torch.make_predictor(method, experts=pool), tracks)
        figures = geometric(np.array([np.nanmean(found, 0), np.nanpercentile(found, 95, 0)]), weights)
        print(f"| {method} | {figures[0]:.4f} | {figures[1]:.4f} |", flush=True)


class RandomFeatures(nn.Module):
    w: Tensor
    b: Tensor

    def __init__(
        self, inputs: int, features: int, outputs: int, sigma: float, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.register_buffer("w", sigma * torch.randn(inputs, features, generator=generator))
        self.register_buffer("b", math.tau * torch.rand(features, generator=generator))
        self.head = Dense(features, outputs, generator, gain=0)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head((inputs @ self.w + self.b).cos() * math.sqrt(2 / self.head.in_features))


def classes(folder: Path) -> None:
    """Three function classes with the same inputs, outputs and descent, each at six settings."""
    (tracks, weights), generator = recordings(folder, FEW), torch.Generator().manual_seed(SEED)
    network = nn.Sequential(Dense(18, 64, generator, math.sqrt(2)), nn.ReLU(), Dense(64, 30, generator, 0))
    rates = [0.01, 0.03, 0.1, 0.3, 1, 3]
    banks: dict[str, tuple[Sequence[nn.Module], Sequence[float]]] = {
        "linear": ([Dense(18, 30, generator, 0)] * 6, rates),
        "network": ([network] * 6, rates),
        "random features": (
            [RandomFeatures(18, 100, 30, sigma, generator) for sigma in (0.15, 0.3, 0.6)] * 2,
            [1] * 3 + [3] * 3,
        ),
    }
    first = None
    for name, (networks, own) in banks.items():
        bank = saloc_torch.NeuralExpert(
            copy.deepcopy(networks), history=6, inputs="velocities", learning_rate=own
        )
        found = [
            prediction_error(each.pool.paths[:, :, 1:], truth[:, None])
            for each, truth in replay(saloc_torch.Hedge([bank]), tracks, BRIEF)
            if each.pool
        ]
        means = np.nanmean(found, axis=0).T
        best = means[geometric(means, weights).argmin()]
        first = best if first is None else first
        wins = f"below the linear map on {(best < first).sum()} of {len(best)} tracks"
        print(f"{name}: {geometric(means, weights).round(4)}; {wins}", flush=True)


def study(methods: Sequence[Any], scenarios: Sequence[Any], duration: float, seeds: int) -> Comparison:
    """Its runs are done, with no report."""
    settings = {"methods": methods, "scenarios": scenarios, "duration": duration, "seeds": seeds}
    comparison = Comparison(CompareSettings.load(settings, first_seed=SEED, jobs=1, out=tempfile.mkdtemp()))
    comparison.run()
    return comparison


def pursuer() -> None:
    """Each learner on `adversarial`, without the pursuer's state and with it."""
    methods = [
        {"name": name, "inputs": [own, *more], "label": " + ".join([f"{name}, {own}", *more])}
        for name, own in (("rff", "relative"), ("mlp", "velocities"))
        for more in ([], ["pursuer"])
    ]
    results = Results(read_results(study(methods, ["adversarial"], 60, 3).folder))
    for method in results.methods:
        figures = (
            results.text(method, "adversarial", f"{each}_error") for each in ("prediction", "tracking")
        )
        print(method, *figures, sep=" | ")


def growing() -> None:
    """`growing` over its expert alone, on motions that take turns of 20 s."""
    eight = {"name": "lemniscate", "speed": 0.6}
    turns = (
        [eight, "star"],
        [eight | {"size": 0.4}, "sinusoid"],
        ["lissajous", "letters"],
        [eight, "random-walk"],
    )
    flown = study(
        ["hold"],
        [
            {"name": "switching", "parts": parts, "every": 20, "label": str(k)}
            for k, parts in enumerate(turns)
        ],
        81,
        1,
    )
    traces = [
        saloc_torch.read_run(flown.folder / row["folder"]).tables["trace"]
        for row in read_results(flown.folder)
    ]
    tracks = [Track(each["t"], np.stack([each[f"target_{axis}"] for axis in "xyz"], 1)) for each in traces]
    for expert in ("rff", "mlp"):
        pool: Any = saloc_torch.make_predictor("growing", expert=expert, most=3, seed=SEED)
        alone = copy.deepcopy(pool.experts[0])
        ratios = errors(pool, tracks, 80).mean(0) / errors(alone, tracks, 80).mean(0)
        print(expert, *ratios.round(2), f"memories {(pool.born.sum(1) - 1).tolist()}", sep=" | ", flush=True)


if __name__ == "__main__":
    every = {part.__name__: part for part in (bound, mixers, classes, pursuer, growing)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=every)
    parser.add_argument("recordings", type=Path, nargs="?", help="for bound, mixers and classes")
    given = parser.parse_args()
    torch.set_num_threads(1)
    every[given.part](*filter(None, [given.recordings]))
