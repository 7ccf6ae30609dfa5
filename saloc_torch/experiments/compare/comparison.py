"""A comparison: methods × scenarios × seeds."""

import hashlib
import itertools
import shutil
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from saloc_torch.core.sightings import LONGEST_BRIDGE
from saloc_torch.errors import SalocError
from saloc_torch.experiments.campaign import Campaign
from saloc_torch.experiments.compare.jobs import Batch, RunJob, batched, keep
from saloc_torch.experiments.compare.settings import CompareSettings
from saloc_torch.experiments.parcels import Files
from saloc_torch.experiments.parts import among_others, make_agent, make_physics, make_script
from saloc_torch.experiments.run_settings import RunSettings, SimulationSettings
from saloc_torch.experiments.sweep import Point, grid
from saloc_torch.methods.recipes import Recipe, labelled, resolve_method
from saloc_torch.report import comparison_folder
from saloc_torch.report.board import StudyBoard
from saloc_torch.report.comparison_folder import Result, read_results
from saloc_torch.report.comparison_page import write_comparison_page
from saloc_torch.report.folders import check_free
from saloc_torch.report.run_folder import SUMMARY_FILE, read_summary, slug
from saloc_torch.report.statistics import Results
from saloc_torch.simulation.scenarios import resolve
from saloc_torch.simulation.targets import Script
from saloc_torch.simulation.world import World


class Comparison(Campaign[RunJob]):
    """Making it checks every method and scenario, and finds which runs the folder already holds."""

    kind, unit = comparison_folder.COMPARISON, "runs"

    def __init__(self, settings: CompareSettings) -> None:
        methods = labelled("method", settings.methods, resolve_method)
        scenarios = labelled("scenario", settings.scenarios, resolve)
        points = grid(settings, methods, scenarios, settings.seeds)
        if settings.out:
            check_free(settings.out, self.kind, reuse=True)
        scripts = _checked_scripts(points)
        self.tracks = list({key[0]: each.track for key, each in scripts.items() if each.track}.values())
        folders = {
            key: _folder_names({point.about[key] for point in points}) for key in ("scenario", "method")
        }
        jobs = [
            RunJob(
                RunSettings(
                    method=point.method.spec,
                    scenario=point.scenario.spec,
                    seed=seed,
                    **{name: getattr(point.settings, name) for name in SimulationSettings.model_fields},
                ),
                (point.method, point.scenario),
                point.about | {"seed": seed},
                "/".join(
                    ("runs", *(names[point.about[key]] for key, names in folders.items()), f"seed-{seed}")
                ),
                scripts[point.scenario, id(point.settings)].duration,
            )
            for _, alike in itertools.groupby(points, lambda point: point.about["scenario"])
            for seed, point in itertools.product(
                range(settings.first_seed, settings.first_seed + settings.seeds), alike
            )
        ]
        specs = {"methods": methods, "scenarios": scenarios}
        pins = {key: [each.spec for each in recipes.values()] for key, recipes in specs.items()}
        super().__init__(settings.model_copy(update=pins), jobs, "compare")

    def _earlier(self) -> dict[str, Result]:
        """With the runs that the last plan left out, whose folders stayed."""
        earlier = {row["folder"]: row for row in read_results(self.folder)}
        for job in self.jobs:
            if job.key not in earlier and (self.folder / job.key / SUMMARY_FILE).exists():
                earlier[job.key] = read_summary(self.folder / job.key)
        return earlier

    @property
    def _plan(self) -> list[Result]:
        return [job.about | {"folder": job.key} for job in self.jobs]

    def _monitored(self) -> StudyBoard:
        return StudyBoard(self.folder, self._plan)

    def _begin(self) -> None:
        comparison_folder.write_plan(self.folder, self._plan)
        for job in self.missing:
            shutil.rmtree(self.folder / job.key, ignore_errors=True)

    def _batches(self, at_once: int) -> list[Batch]:
        root = None if self.settings.scheduler else self.folder.absolute()
        return [
            Batch(jobs, [self.fingerprints[job.key] for job in jobs], root)
            for jobs in batched(self.missing, at_once)
        ]

    def _keep(self, batch: Batch, result: Files) -> int:
        keep(result, self.folder)
        return len(batch.jobs)

    def _write_results(self) -> None:
        comparison_folder.write_results(self.folder)


def _folder_names(labels: Collection[str]) -> dict[str, str]:
    """A folder for each label, distinct even where file names ignore case."""
    clashes = Counter(slug(name).casefold() for name in labels)
    return {
        name: slug(name)
        + (f"-{hashlib.sha256(name.encode()).hexdigest()[:6]}" if clashes[slug(name).casefold()] > 1 else "")
        for name in labels
    }


def _checked_scripts(points: Sequence[Point]) -> dict[tuple[Recipe, int], Script]:
    """Each scenario's script under each of the settings.

    Bad settings stop the comparison now, and solvers are compiled once for all workers. A bug in a user's
    predictor makes failed rows later.
    """
    scripts, made = {}, set()
    for method, scenario, settings, _ in points:
        if (scenario, id(settings)) not in scripts:
            scripts[scenario, id(settings)] = script = make_script(scenario, settings.first_seed, settings)
            World(make_physics(settings), [among_others(script, scenario, settings)], [0])
        if (method, id(settings)) not in made:
            made.add((method, id(settings)))
            here = settings.model_copy(update={"device": "cpu"}) if settings.scheduler else settings
            try:
                make_agent(method, [settings.first_seed], [LONGEST_BRIDGE], here)
            except Exception as error:
                if isinstance(error, SalocError):
                    raise
    return scripts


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
