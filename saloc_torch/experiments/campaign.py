"""Many jobs in one folder: do those that it lacks, and keep each result as it comes."""

import contextlib
import functools
import hashlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from saloc_torch.errors import SalocError
from saloc_torch.experiments import parcels, workers
from saloc_torch.experiments.compare.settings import BatchSettings
from saloc_torch.methods.recipes import Recipe
from saloc_torch.report.comparison_folder import Result
from saloc_torch.report.folders import FolderLock, Kind
from saloc_torch.report.run_folder import SETTINGS_FILE, new_folder, write_whole

DONE = ("finished", "diverged")
Digest = Callable[[Recipe], bytes]


class Job(Protocol):
    @property
    def key(self) -> str:
        """Names it among its campaign's, and to its user."""

    def fingerprint(self, digest: Digest) -> str:
        """Differs between two jobs whose settings, input files or objects differ."""


SomeJob = TypeVar("SomeJob", bound=Job)


class Campaign(Generic[SomeJob]):
    """Making it finds which jobs the folder already holds. A subclass says how they are done and kept."""

    kind: ClassVar[Kind]
    unit: ClassVar[str]
    """What its jobs are called, in the plural."""

    def __init__(self, settings: BatchSettings, jobs: list[SomeJob], command: str) -> None:
        self.settings, self.jobs, self._is_claimed = settings, jobs, False
        digest = functools.cache(_digest)
        self.fingerprints = {job.key: job.fingerprint(digest) for job in jobs}
        self._client = workers.connect(settings.scheduler) if settings.scheduler else None
        self.folder = settings.out or new_folder(command)
        self._take_stock()

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Be the folder's one writer, so that the results that are read after `run` are this campaign's."""
        with contextlib.nullcontext() if self._is_claimed else FolderLock(self.folder, self.kind, reuse=True):
            before, self._is_claimed = self._is_claimed, True
            try:
                yield
            finally:
                self._is_claimed = before

    def run(self, progress: Callable[[float], None] | None = None) -> None:
        """Do the missing jobs, telling `progress` how many are done. Always leaves results.csv."""
        try:
            with self.claimed():
                self._take_stock()  # another job may have been here since
                self._do_missing(progress)
        except OSError as error:
            raise SalocError(
                f"Cannot write to {self.folder}: {error.strerror}. Finished {self.unit} are kept."
            ) from error

    def _do_missing(self, progress: Callable[[float], None] | None) -> None:
        done, at_once = len(self.jobs) - len(self.missing), workers.count(self.settings.jobs, self._client)
        self._begin()
        write_whole(self.folder / SETTINGS_FILE, self.settings.to_yaml())
        try:
            with (
                workers.results_of(self._batches(at_once), self.settings.jobs, self._client) as results,
                self._monitored(),
            ):
                for batch, result in results:
                    done += self._keep(batch, result)
                    if progress:
                        progress(done)
        finally:
            self._write_results()

    def _take_stock(self) -> None:
        earlier = self._earlier() if self.kind.is_in(self.folder) else {}
        done = {key: result for key, result in earlier.items() if result["status"] in DONE}
        self.left_out = [
            result
            for key, result in earlier.items()
            if key not in self.fingerprints and result["status"] != "missing"
        ]
        self.missing = [job for job in self.jobs if self.settings.overwrite or job.key not in done]
        for key in () if self.settings.overwrite else sorted(done.keys() & self.fingerprints.keys()):
            if done[key].get("fingerprint") != self.fingerprints[key]:
                raise SalocError(
                    f"In {self.folder}, {key} was run with other settings, or with a file or an object "
                    "that has changed since. Choose another --out, or pass --overwrite."
                )

    def _monitored(self) -> AbstractContextManager[object]:
        """Is entered while the jobs are done."""
        return nullcontext()

    def _earlier(self) -> Mapping[str, Result]:
        """The results that the folder holds, by their jobs' keys."""
        raise NotImplementedError

    def _begin(self) -> None:
        """Note the plan in the folder, and remove what is to be done again."""
        raise NotImplementedError

    def _batches(self, at_once: int) -> Sequence[parcels.Work]:
        """The missing jobs, as work for this many processes."""
        raise NotImplementedError

    def _keep(self, batch: Any, result: Any) -> int:
        """Put a batch's result in the folder, and say how many jobs that was."""
        raise NotImplementedError

    def _write_results(self) -> None:
        raise NotImplementedError


def fingerprint(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _digest(recipe: Recipe) -> bytes:
    objects = map(parcels.digest_of, recipe.objects)
    return b"".join([*itertools.starmap(parcels.digest, parcels.inputs([recipe])), *objects])
