"""Several methods on many tracks, spread over this machine's cores or a cluster."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from saloc_torch.errors import SalocError
from saloc_torch.experiments.campaign import Campaign, Digest, fingerprint
from saloc_torch.experiments.forecast.scoring import (
    Scores,
    UnscorableError,
    load_track,
    replay,
    score_track,
    together,
)
from saloc_torch.experiments.forecast.settings import ForecastSettings
from saloc_torch.experiments.sweep import Point, grid
from saloc_torch.methods.recipes import Recipe, labelled, resolve_method, resolve_scenario
from saloc_torch.report import benchmark_folder
from saloc_torch.report.benchmark_page import write_benchmark_page
from saloc_torch.report.board import write_trials
from saloc_torch.report.comparison_folder import Result
from saloc_torch.report.families import Families
from saloc_torch.report.folders import check_free
from saloc_torch.sensing.preparation import make_forecaster
from saloc_torch.tracks.reader import find_tracks

LARGEST_BATCH = 32
FEWEST_ROUNDS = 3  # of batches for each worker: a batch is kept only once it is whole


class Recording(NamedTuple):
    name: str
    family: str
    recipe: Recipe


@dataclass(frozen=True)
class ForecastJob:
    settings: ForecastSettings
    recipes: tuple[Recipe, Recipe]
    """The method's and the track's."""
    about: Result
    """Its method, family and file."""

    @property
    def key(self) -> str:
        return _key(self.about)

    def fingerprint(self, digest: Digest) -> str:
        """A track counts by its content, whatever the path by which it was named."""
        own = self.settings.model_copy(update={"method": self.recipes[0].spec})
        return fingerprint(own.model_dump_json(exclude_defaults=True).encode(), *map(digest, self.recipes))


@dataclass(frozen=True)
class ForecastBatch:
    """Jobs with one method and one set of settings, whose tracks are rows of one predictor."""

    jobs: Sequence[ForecastJob]

    @property
    def recipes(self) -> list[Recipe]:
        return [self.jobs[0].recipes[0], *(job.recipes[1] for job in self.jobs)]

    def perform(self, recipes: Sequence[Recipe], scratch: Path) -> list[Result]:
        (method, *tracks), settings = recipes, self.jobs[0].settings
        loaded, results = dict[Scores, tuple[ForecastJob, Recipe]](), {}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            for job, track in zip(self.jobs, tracks, strict=True):
                try:
                    loaded[Scores(load_track(track, settings), job.about["file"], method, settings)] = (
                        job,
                        track,
                    )
                except Exception as error:
                    results[job.key] = _unscored(job, track, error)
            for rows in together(list(loaded), method):
                try:
                    replay(rows, method, settings)
                except Exception as error:
                    for each in rows:
                        each.error = error
        if caught and len(self.jobs) > 1:  # a warning does not say which track it is about
            parts = zip(self.split(), tracks, strict=True)
            return [part.perform([method, track], scratch)[0] for part, track in parts]
        for scores, (job, track) in loaded.items():
            try:
                figures = scores.figures()
                figures["warnings"] += dict.fromkeys(str(each.message) for each in caught)
                results[job.key] = job.about | {"status": "finished", "reason": ""} | figures | job.about
            except Exception as error:
                results[job.key] = _unscored(job, track, error)
        return [results[job.key] for job in self.jobs]

    def failed(self, reason: str) -> list[Result]:
        return [job.about | {"status": "failed", "reason": reason} for job in self.jobs]

    def split(self) -> list["ForecastBatch"]:
        return [ForecastBatch([job]) for job in self.jobs if len(self.jobs) > 1]


def _unscored(job: ForecastJob, track: Recipe, error: Exception) -> Result:
    if isinstance(error, UnscorableError):
        return job.about | {"status": "skipped", "reason": str(error).replace(track.name, job.about["file"])}
    reason = str(error) if isinstance(error, SalocError) else f"{type(error).__name__}: {error}"
    return job.about | {"status": "failed", "reason": reason}


class Benchmark(Campaign[ForecastJob]):
    """Making it checks the methods, and finds which scores the folder already holds."""

    kind, unit = benchmark_folder.BENCHMARK, "scores"

    def __init__(self, settings: ForecastSettings, tracks: Sequence[Recording]) -> None:
        methods = labelled("method", settings.methods or [settings.method], resolve_method)
        points = grid(settings, methods, {track.name: track.recipe for track in tracks})
        if settings.out:
            check_free(settings.out, self.kind, reuse=True)
        for point in {point.about["method"]: point for point in points}.values():
            _check(point.method, point.settings)
        files = [resolve_scenario(each, ()).spec for each in settings.file]
        pins = {"file": files, "method": "adaptive", "methods": [each.spec for each in methods.values()]}
        # A job carries its own method and track, and none of the others.
        kept = ForecastSettings.model_fields.keys() - {*pins, "sweep"}
        bare = {
            key: ForecastSettings(**{name: getattr(each, name) for name in kept}, file=[""])
            for key, each in {id(point.settings): point.settings for point in points}.items()
        }
        by_recipe = {track.recipe: track for track in tracks}
        jobs = [
            ForecastJob(
                bare[id(each.settings)], (each.method, each.scenario), _about(each, by_recipe[each.scenario])
            )
            for each in points
        ]
        super().__init__(settings.model_copy(update=pins), jobs, "forecast")

    def report(self) -> dict[str, Any]:
        """After `run`: write the page, and give what `--json` prints."""
        families = Families(list(self._rows.values()))
        if not families.names:
            raise SalocError(f"No track could be scored. {next(iter(families.skipped.values()))}")
        write_benchmark_page(self.folder)
        write_trials(self.folder, families)
        return {"folder": str(self.folder), "families": families.summary(), "results": families.rows}

    def _earlier(self) -> dict[str, Result]:
        return {_key(row): row for rows in benchmark_folder.read_all(self.folder) for row in rows}

    def _begin(self) -> None:
        earlier = self._earlier() if self.kind.is_in(self.folder) else {}
        earlier |= {job.key: {"status": "missing", "reason": "It was not run."} for job in self.missing}
        self._rows = {job.key: job.about | earlier[job.key] | job.about for job in self.jobs}
        benchmark_folder.write(self.folder, list(self._rows.values()), self.left_out)

    def _batches(self, at_once: int) -> list[ForecastBatch]:
        alike = defaultdict(list)
        for job in self.missing:
            alike[job.recipes[0], id(job.settings)].append(job)
        size = min(LARGEST_BATCH, max(1, len(self.missing) // (FEWEST_ROUNDS * at_once)))
        return [
            ForecastBatch(jobs[k : k + size]) for jobs in alike.values() for k in range(0, len(jobs), size)
        ]

    def _keep(self, batch: ForecastBatch, results: list[Result]) -> int:
        for job, result in zip(batch.jobs, results, strict=True):
            self._rows[job.key] = result | {"fingerprint": self.fingerprints[job.key]}
        benchmark_folder.write(self.folder, list(self._rows.values()), self.left_out)
        return len(results)

    def _write_results(self) -> None:
        benchmark_folder.write_results(self.folder, list(self._rows.values()))


def _about(point: Point, track: Recording) -> Result:
    """The conditions that a sweep writes after a scenario's name go after the family's."""
    swept = dict(point.about)
    family = track.family + swept.pop("scenario").removeprefix(track.name)
    if swept.pop("scenario_name", None):
        swept["family_name"] = track.family
    return {
        "method": swept["method"],
        "family": family,
        "file": track.name,
        "path": track.recipe.file,
    } | swept


def _key(row: Result) -> str:
    """A track goes by its absolute path, if it has one. Folders of earlier releases did not note that."""
    conditions = row["family"].removeprefix(row.get("family_name", row["family"]))
    return f"{row['method']} on {row.get('path', Path(row['file']).absolute()) or row['file']}{conditions}"


def recordings(settings: ForecastSettings) -> tuple[list[Recording], bool]:
    """The tracks that the settings name, and whether they ask for a benchmark and not one score."""
    found: dict[Any, Recording] = {}
    alone = len(settings.file) == 1
    for number, choice in enumerate(settings.file, 1):
        for recording in _recordings_in(choice, "" if alone else f" ({number})"):
            found.setdefault(recording.recipe.file or number, recording)
    tracks = list(found.values())
    in_folder = isinstance(choice, str) and Path(tracks[0].name) != Path(choice)
    asked = settings.methods or settings.sweep or settings.out or settings.scheduler
    return tracks, bool(not alone or in_folder or asked)


def _recordings_in(choice: Any, number: str) -> Iterator[Recording]:
    recipe = resolve_scenario(choice, ())
    if recipe.file is None:
        yield Recording(recipe.label + number, "tracks", recipe)
        return
    named = Path(choice if isinstance(choice, str) else recipe.file)
    if not (paths := find_tracks(named) if named.is_dir() else [named]):
        raise SalocError(f"{named} holds no track.")
    for path in paths:
        *subfolders, _ = path.relative_to(named).parts or ("",)
        family = subfolders[0] if subfolders else path.resolve().parent.name
        yield Recording(str(path), family, resolve_scenario(path.absolute() if path.exists() else path, ()))


def _check(method: Recipe, settings: ForecastSettings) -> None:
    """Bad settings stop the benchmark now. A bug in a user's predictor makes failed rows later."""
    device = "cpu" if settings.scheduler else settings.device
    try:
        make_forecaster(method, device=device, dtype=settings.dtype)
    except Exception as error:
        if isinstance(error, SalocError):
            raise


def forecast(file: Any = None, /, method: Any = "adaptive", **flags: Any) -> dict[str, Any]:
    """Score a method on a track, with no drone. Gives what `saloc forecast --json` prints.

    Args:
        file: a path, a `Track` or an array of t, x, y(, z). With a folder, a list of tracks or `methods`,
            the result has `families` and `results`, and a report is written to its `folder`.
        method: as for `make_predictor`. The score is a copy's.
        flags: those of the command, such as `noise` and `sensor_rate`. Without a first argument,
            `track` stands for it; with one, it holds the options for reading it.

    >>> line = [[tick / 50, tick / 100, 0] for tick in range(100)]
    >>> round(forecast(line, method="hold")["prediction_error"], 2)
    0.31
    """
    if file is None and (file := flags.pop("file", None)) is None:
        file = flags.pop("track", None)
    settings = ForecastSettings(file=file, method=method, **flags)
    tracks, is_benchmark = recordings(settings)
    if not is_benchmark:
        (name, _, recipe), *_ = tracks
        return score_track(load_track(recipe, settings), name, resolve_method(settings.method), settings)
    benchmark = Benchmark(settings, tracks)
    with benchmark.claimed():
        benchmark.run()
        result = benchmark.report()
    for complaint in Families(result["results"]).complaints():
        warnings.warn(complaint, RuntimeWarning, stacklevel=2)
    return result
