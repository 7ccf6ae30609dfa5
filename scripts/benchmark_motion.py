"""The figures of docs/results/motion.md: python scripts/benchmark_motion.py PART RECORDINGS OUT

RECORDINGS has a folder of CSV tracks for each family. Scores are kept in OUT, and not made again.
"""

import argparse
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from fitted_filters import FILTERS, fitted_rows

import saloc_torch
from saloc_torch.predictors.presets import ADAPTIVE_PARTS, NETWORK_FIT
from saloc_torch.report.benchmark_page import families_figure
from saloc_torch.report.comparison_folder import Result
from saloc_torch.report.families import OVERALL, Families
from saloc_torch.report.style import paper_style

SENSORS: dict[str, dict[str, float]] = {
    "recorded": {"noise": 0.002},
    "camera": {"noise": 0.05, "sensor_rate": 30, "sensor_delay": 0.06, "dropout": 0.1},
    "slow-fix": {"noise": 0.1, "sensor_rate": 5},
}
RIVALS, BEST = (*FILTERS, "plot"), "the best rival"
OURS = ("adaptive", "pretrained")
FEW = 2  # tracks of each family, for the ablation


def scores(method: Any, sensor: str, paths: Sequence[Path], out: Path) -> list[Result]:
    """A row for each track, from its first 50 s."""
    label = method if isinstance(method, str) else method["label"]
    kept, flags = out / f"{sensor}, {label}, {len(paths)}", {"duration": 50, "seed": 1, **SENSORS[sensor]}
    if method not in FILTERS:
        return saloc_torch.forecast(list(paths), method, out=kept, **flags)["results"]
    if not kept.exists():
        kept.write_text(json.dumps(fitted_rows(method, paths, flags)))
    return json.loads(kept.read_text())


def against_rivals(methods: Iterable[Any], sensor: str, paths: Sequence[Path], out: Path) -> Families:
    """The methods, after the rival that is best in each family."""
    rivals = Families([row for name in RIVALS for row in scores(name, sensor, paths, out)])
    best = {family: min(RIVALS, key=lambda name: rivals.error(name, family).mean) for family in rivals.names}
    print(f"\n{sensor}: the best rivals are {best}")
    rows = [row | {"method": BEST} for row in rivals.rows if row["method"] == best[row["family"]]]
    return Families(rows + [row for method in methods for row in scores(method, sensor, paths, out)])


def show(title: str, cells: Iterable[str]) -> None:
    print(f"| {title} | {' | '.join(cells)} |", flush=True)


def show_ratios(families: Families) -> None:
    first, *others = families.methods
    show("", families.columns)
    show(f"{first}, in m", (f"{families.error(first, each).mean:.3f}" for each in families.columns))
    for method in others:
        ratios = [f"{families.ratio(method, first, each).mean:.3f}" for each in families.names]
        show(method, [*ratios, families.ratio(method, first, OVERALL).text()])


def sensors(paths: Sequence[Path], out: Path) -> None:
    """Our methods against the best rival, under each sensor."""
    for sensor in SENSORS:
        show_ratios(families := against_rivals(OURS, sensor, paths, out))
        for method in OURS:
            show(
                f"{method}, coverage", (f"{families.coverage(method, each):.1%}" for each in families.columns)
            )


def experts(paths: Sequence[Path], out: Path) -> None:
    """Random features and networks against the best rival, with a figure."""
    show_ratios(families := against_rivals(("paper", "mlp", *OURS), "recorded", paths, out))
    with paper_style():
        families_figure(families).savefig(out / "neural-or-rff.png", dpi=120)


def ablation(paths: Sequence[Path], out: Path) -> None:
    """Each pool without each of its parts."""
    few = [
        path
        for family in sorted({path.parent for path in paths})
        for path in [each for each in paths if each.parent == family][:FEW]
    ]
    for name, parts in (("adaptive", ADAPTIVE_PARTS), ("pretrained", NETWORK_FIT)):
        methods = [
            name,
            *(
                {"name": name, "without": [part], "label": f"without {part}"}
                for part in parts
                if part != "peers"
            ),
        ]
        show_ratios(Families([row for method in methods for row in scores(method, "recorded", few, out)]))


if __name__ == "__main__":
    every = {part.__name__: part for part in (sensors, experts, ablation)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=every)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("out", type=Path)
    given = parser.parse_args()
    torch.set_num_threads(1)
    given.out.mkdir(parents=True, exist_ok=True)
    every[given.part](sorted(given.recordings.glob("*/*.csv")), given.out)
