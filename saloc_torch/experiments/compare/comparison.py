"""A comparison: plan its runs, do those that are missing, and keep each as it comes."""

import functools
import hashlib
import itertools
import json
import shutil
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from saloc_torch.control.solvers import make_solver
from saloc_torch.errors import SalocError
from saloc_torch.experiments import parcels, workers
from saloc_torch.experiments.compare.batches import Reach, batched, reach_of
from saloc_torch.experiments.compare.jobs import Job
from saloc_torch.experiments.compare.settings import CompareSettings
from saloc_torch.experiments.folders import new_folder
from saloc_torch.experiments.parts import make_forecaster, make_target
from saloc_torch.experiments.run_settings import RunSettings, SimulationSettings
from saloc_torch.forecasting.forecasters import OnlineForecaster
from saloc_torch.methods.recipes import Recipe, labelled, resolve_method
from saloc_torch.report import comparison_folder
from saloc_torch.report.run_folder import SETTINGS_FILE, SUMMARY_FILE, read_summary, slug, write_whole
from saloc_torch.simulation.scenarios import influences, make_scenario, resolve

MOST_RUNS = 100_000


class Comparison:
    """Making it checks every method and scenario, and finds which runs the folder already holds."""

    def __init__(self, settings: CompareSettings) -> None:
        methods = labelled("method", settings.methods, resolve_method)
        scenarios = labelled("scenario", settings.scenarios, resolve)
        if (count := len(methods) * len(scenarios) * settings.seeds) > MOST_RUNS:
            raise SalocError(f"That is {count:,} runs; the limit is {MOST_RUNS:,}.")
        if settings.out:
            comparison_folder.check_free(settings.out)
        self.settings = settings.model_copy(
            update={
                "methods": [each.spec for each in methods.values()],
                "scenarios": [each.spec for each in scenarios.values()],
            }
        )
        tracks = {label: make_target(recipe, 0, settings).track for label, recipe in scenarios.items()}
        self.tracks = [track for track in tracks.values() if track]
        self._reaches = {label: _checked_reach(method, settings) for label, method in methods.items()}
        swayed = {
            label: set() if tracks[label] else influences(make_scenario(recipe, 0, settings.track))
            for label, recipe in scenarios.items()
        }
        make_solver(settings.solver, settings.mpc)
        self._client = workers.connect(settings.scheduler) if settings.scheduler else None
        self.folder = settings.out or new_folder("compare")

        shared = {name: getattr(settings, name) for name in SimulationSettings.model_fields}
        seeds = range(settings.first_seed, settings.first_seed + settings.seeds)
        method_folders, scenario_folders = _folder_names(list(methods)), _folder_names(list(scenarios))
        token = uuid.uuid4()  # a cluster's workers outlive a comparison
        self.jobs = [
            Job(
                RunSettings(
                    method=methods[method].spec, scenario=scenarios[scenario].spec, seed=seed, **shared
                ),
                (methods[method], scenarios[scenario]),
                method,
                scenario,
                Path("runs", scenario_folders[scenario], method_folders[method], f"seed-{seed}"),
                None
                if "pursuer" in swayed[scenario]
                else (token, scenario, "seed" in swayed[scenario] and seed),
            )
            for scenario, seed, method in itertools.product(scenarios, seeds, methods)
        ]
        digest = functools.cache(_digest)
        self._fingerprints = {job.folder: job.fingerprint(digest) for job in self.jobs}
        earlier = (
            comparison_folder.read_results(self.folder)
            if (self.folder / comparison_folder.PLAN_FILE).exists()
            else []
        )
        planned = {job.folder.as_posix() for job in self.jobs}
        self.left_out = [
            row for row in earlier if row["folder"] not in planned and row["status"] != "missing"
        ]
        self.missing = [job for job in self.jobs if settings.overwrite or not self._is_done(job)]

    def run(self, progress: Callable[[float], None] | None = None) -> None:
        """Do the missing runs, telling `progress` how many are done. Always leaves results.csv."""
        batches = batched(self.missing, self._reaches, workers.count(self.settings.jobs, self._client))
        try:
            with workers.results_of(batches, self.settings.jobs, self._client) as results:
                self._start()
                try:
                    runs = (run for batch, files in results for run in zip(batch.jobs, files, strict=True))
                    for done, (job, files) in enumerate(runs, len(self.jobs) - len(self.missing) + 1):
                        self._keep(job, files)
                        if progress:
                            progress(done)
                finally:
                    comparison_folder.write_results(self.folder)
        except OSError as error:
            raise SalocError(
                f"Cannot write to {self.folder}: {error.strerror}. Finished runs are kept."
            ) from error

    def _start(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        planned = [
            {
                "method": job.method,
                "scenario": job.scenario,
                "seed": job.settings.seed,
                "folder": job.folder.as_posix(),
            }
            for job in self.jobs
        ]
        comparison_folder.write_plan(self.folder, planned)
        write_whole(self.folder / SETTINGS_FILE, self.settings.to_yaml())
        for job in self.missing:
            shutil.rmtree(self.folder / job.folder, ignore_errors=True)

    def _is_done(self, job: Job) -> bool:
        folder = self.folder / job.folder
        if not (folder / SUMMARY_FILE).exists():
            return False
        summary = read_summary(folder)
        if summary["status"] == "failed":
            return False
        if summary.get("fingerprint") != self._fingerprints[job.folder]:
            raise SalocError(
                f"{folder} was run with other settings, or with a file or an object that has changed since. "
                "Choose another --out, or pass --overwrite."
            )
        return True

    def _keep(self, job: Job, files: parcels.Files) -> None:
        """The summary goes last: a folder that has one is whole."""
        folder = self.folder / job.folder
        folder.mkdir(parents=True, exist_ok=True)
        summary = json.loads(files.pop(SUMMARY_FILE))
        for name, content in (files | {SETTINGS_FILE: job.settings.to_yaml().encode()}).items():
            (folder / Path(name).name).write_bytes(content)
        summary |= {"method": job.method, "scenario": job.scenario, "seed": job.settings.seed}
        summary["fingerprint"] = self._fingerprints[job.folder]
        write_whole(folder / SUMMARY_FILE, json.dumps(summary, indent=2) + "\n")


def _digest(recipe: Recipe) -> bytes:
    objects = [hashlib.sha256(parcels.pickled(each)).digest() for each in recipe.objects]
    return b"".join([*itertools.starmap(parcels.digest, parcels.inputs([recipe])), *objects])


def _folder_names(labels: Sequence[str]) -> dict[str, str]:
    """A folder for each label, distinct even where file names ignore case."""
    clashes = Counter(slug(name).casefold() for name in labels)
    return {
        name: slug(name)
        + (f"-{hashlib.sha256(name.encode()).hexdigest()[:6]}" if clashes[slug(name).casefold()] > 1 else "")
        for name in labels
    }


def _checked_reach(method: Recipe, settings: CompareSettings) -> Reach:
    """Bad settings stop the comparison now. A bug in a user's predictor makes failed rows later."""
    here = settings.model_copy(update={"device": "cpu"}) if settings.scheduler else settings
    try:
        made = [make_forecaster(method, seed, here) for seed in (0, 1)]
    except SalocError:
        raise
    except Exception:
        return "alone"
    predictors = [each.predictor for each in made if isinstance(each, OnlineForecaster)]
    return reach_of(*predictors) if predictors else "alone"
