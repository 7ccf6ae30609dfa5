"""`saloc compare` from Python."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from saloc_torch.experiments.compare.comparison import Comparison
from saloc_torch.experiments.compare.settings import CompareSettings
from saloc_torch.report.comparison_folder import Result, read_results
from saloc_torch.report.comparison_page import write_comparison_page
from saloc_torch.report.statistics import Results


@dataclass(frozen=True)
class Study:
    """A finished comparison."""

    folder: Path
    results: list[Result]
    """The rows of results.csv, with numbers as numbers. A run's `folder` is within the study's."""


def compare(config: Any = None, **settings: Any) -> Study:
    """Run methods × scenarios × seeds, and write the report. A run that fails is a row that says why.

    Args:
        config: a settings file, or any mapping of settings.
        settings: the flags of `saloc compare`, laid over `config`: `methods`, `scenarios`, `seeds`, `sweep`,
            `out` and the rest. Methods and scenarios may be objects, as for `run`.

    >>> import tempfile
    >>> grid = {"methods": ["hold"], "scenarios": ["star"], "seeds": 1, "sweep": {"noise": [0.1]}}
    >>> study = compare(grid, duration=0.1, jobs=1, out=tempfile.mkdtemp())
    >>> [(row["scenario"], row["noise"], row["status"]) for row in study.results]
    [('star noise=0.1', 0.1, 'finished')]
    """
    comparison = Comparison(CompareSettings.load(config or None, **settings))
    with comparison.claimed():
        comparison.run()
        write_comparison_page(comparison.folder)
        results = read_results(comparison.folder)
    for complaint in Results(results).complaints():
        warnings.warn(complaint, RuntimeWarning, stacklevel=2)
    return Study(comparison.folder, results)
