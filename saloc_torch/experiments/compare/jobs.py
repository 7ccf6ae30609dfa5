"""The runs of a comparison, and the batches in which they share a closed loop."""

import itertools
import json
import math
import shutil
import traceback
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from saloc_torch.experiments.campaign import Digest, fingerprint
from saloc_torch.experiments.parcels import Files
from saloc_torch.experiments.run import Planned, Simulations
from saloc_torch.experiments.run_settings import RunSettings, SimulationSettings
from saloc_torch.methods.recipes import Recipe, resolve_vehicle
from saloc_torch.report.run_folder import RUN_FORMAT, SETTINGS_FILE, SUMMARY_FILE, UNFINISHED, write_whole

LARGEST_BATCH = 64
ERROR_FILE = "error.txt"


@dataclass(frozen=True, eq=False)
class RunJob:
    settings: RunSettings
    chosen: tuple[Recipe, Recipe]
    """The method and the scenario."""
    about: dict[str, Any]
    """Its labels `method` and `scenario`, its seed, and what a sweep has set."""
    key: str
    """Its run's folder, within the comparison's."""
    duration: float

    def fingerprint(self, digest: Digest) -> str:
        changed = self.settings.model_dump_json(exclude_defaults=True).encode()
        if vehicle := self.settings.mpc.vehicle:
            facts = vehicle.equations, vehicle.parameter_values, vehicle.states, vehicle.commands
            changed += repr((*facts, vehicle.command_bounds, vehicle.nonholonomic)).encode()
        return fingerprint(changed, *map(digest, self.chosen))


def batched(jobs: Sequence[RunJob], workers: int) -> list[list[RunJob]]:
    """Jobs of one world and about one length together, by method, in enough batches for all workers."""
    groups: dict[object, dict[Recipe, list[RunJob]]] = defaultdict(lambda: defaultdict(list))
    for job in jobs:
        world = job.settings.model_dump_json(include=set(SimulationSettings.model_fields))
        groups[world, math.floor(math.log(job.duration, 1.5))][job.chosen[0]].append(job)
    largest = math.ceil(len(jobs) / (workers * math.ceil(len(jobs) / workers / LARGEST_BATCH) or 1))
    batches = []
    for methods in groups.values():
        group = list(itertools.chain(*methods.values()))
        count = math.ceil(len(group) / largest)
        batches += [group[len(group) * k // count : len(group) * (k + 1) // count] for k in range(count)]
    return sorted(batches, key=lambda batch: -len(batch) * batch[0].duration)


@dataclass(frozen=True)
class Batch:
    """Its runs are written to `root` as they go. A cluster has none, and sends their files back."""

    jobs: Sequence[RunJob]
    fingerprints: Sequence[str]
    root: Path | None

    @property
    def recipes(self) -> list[Recipe]:
        """With any other vehicle than the drone as an object, so that its code travels with the batch."""
        vehicle = self.jobs[0].settings.mpc.vehicle
        return [*self._chosen, *([resolve_vehicle(vehicle)] if vehicle else [])]

    def perform(self, recipes: Sequence[Recipe], scratch: Path) -> Files:
        """The files that are not in `root` yet, by their paths there."""
        found, root = dict(zip(self._chosen, recipes, strict=False)), self.root or scratch
        planned = {
            Planned(
                job.settings, found[job.chosen[0]], found[job.chosen[1]], job.about | {"fingerprint": mark}
            ): job
            for job, mark in zip(self.jobs, self.fingerprints, strict=True)
        }
        for job in self.jobs:
            shutil.rmtree(root / job.key, ignore_errors=True)
        simulations = Simulations(list(planned))
        simulations.run(lambda each: root / planned[each].key)
        files = {
            file.relative_to(scratch).as_posix(): file.read_bytes() for file in scratch.glob("runs/*/*/*/*")
        }
        for each, error in simulations.errors.items():
            job = planned[each]
            files[f"{job.key}/{ERROR_FILE}"] = "".join(traceback.format_exception(error)).encode()
            if _status(root / job.key) != "failed":
                files |= _failure(job, f"{type(error).__name__}: {error}")
        return files

    def failed(self, reason: str) -> Files:
        return {name: content for job in self.jobs for name, content in _failure(job, reason).items()}

    def split(self) -> list["Batch"]:
        pairs = zip(self.jobs, self.fingerprints, strict=True) if len(self.jobs) > 1 else ()
        return [replace(self, jobs=[job], fingerprints=[mark]) for job, mark in pairs]

    @property
    def _chosen(self) -> list[Recipe]:
        return list(dict.fromkeys(recipe for job in self.jobs for recipe in job.chosen))


def keep(files: Files, root: Path) -> None:
    """The summaries go last: a folder whose summary says that it is done is whole."""
    for name in sorted(files, key=lambda name: name.endswith(SUMMARY_FILE)):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(SUMMARY_FILE):
            write_whole(root / name, files[name].decode())
        else:
            (root / name).write_bytes(files[name])


def _status(folder: Path) -> str:
    summary = folder / SUMMARY_FILE
    return json.loads(summary.read_bytes())["status"] if summary.exists() else UNFINISHED


def _failure(job: RunJob, reason: str) -> Files:
    """The files of a run that could not write its own."""
    summary = {"format": RUN_FORMAT, **job.about, "status": "failed", "reason": reason}
    return {
        f"{job.key}/{SETTINGS_FILE}": job.settings.to_yaml().encode(),
        f"{job.key}/{SUMMARY_FILE}": json.dumps(summary, indent=2).encode(),
    }
