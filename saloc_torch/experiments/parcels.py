"""A job in a form that can be sent to another process, or to a machine that shares no disk with this one."""

import contextlib
import hashlib
import io
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, Protocol, Self

import cloudpickle

from saloc_torch.errors import SalocError
from saloc_torch.methods.recipes import Recipe
from saloc_torch.tracks.reader import track_files

Files = dict[str, bytes]


class Work(Protocol):
    """What is given to one process."""

    @property
    def recipes(self) -> Sequence[Recipe]:
        """All that it needs of its user's files and objects."""

    def perform(self, recipes: Sequence[Recipe], scratch: Path) -> Any:
        """The result, given its recipes as they are found on the worker, and an empty folder."""

    def failed(self, reason: str) -> Any:
        """The result of a job that could give none."""

    def split(self) -> Sequence[Self]:
        """Its jobs one by one, if it has several: one that kills its process must harm no other."""


class Parcel(NamedTuple):
    job: bytes
    files: dict[str, Files]
    """For each path that its recipes name, the files that it stands for, relative to its folder."""


def load(path: str, is_track: bool) -> Files:
    """The content of a file, and of those that belong to it, such as a bag's."""
    named = Path(path)
    files = track_files(named) if is_track else [named]
    return {
        (file.relative_to(named.parent).as_posix() if named.is_dir() else file.name): file.read_bytes()
        for file in files
    }


def inputs(recipes: Iterable[Recipe]) -> list[tuple[str, bool]]:
    """What to `load` for these recipes."""
    return [(part.file, part.kind == "track") for each in recipes for part in each.parts() if part.file]


def digest(path: str, is_track: bool) -> bytes:
    """Changes with any of the files that `load` would read."""
    digests = []
    with contextlib.suppress(OSError):  # its job will say that it cannot be read
        for file in track_files(Path(path)) if is_track else [Path(path)]:
            with file.open("rb") as content:
                digests.append(hashlib.file_digest(content, "sha256").digest())
    return b"".join(digests)


def packed(job: Work, read: Callable[[str, bool], Files] | None = None) -> Parcel:
    """The job with its user's objects, and with its files if there is a way to `read` them."""
    own = any(recipe.objects for recipe in job.recipes)
    files = {path: read(path, is_track) for path, is_track in inputs(job.recipes)} if read else {}
    return Parcel(pickled(job) if own else pickle.dumps(job), files)


def digest_of(value: Any) -> bytes:
    """Changes with an object's content and code, and not with the process that made it."""
    return hashlib.sha256(pickled(value, _ByContent)).digest()


class _ByContent(cloudpickle.Pickler):
    """Leaves out where tensors lie in memory, the order of sets, and the ids that are drawn for classes."""

    def persistent_id(self, part: Any) -> Any:
        torch = sys.modules.get("torch")
        if torch and isinstance(part, torch.Tensor) and part.layout == torch.strided:
            numbers = part.new_empty(part.numel(), device="cpu").copy_(part.detach().flatten())
            return str(part.dtype), tuple(part.shape), numbers.view(torch.uint8).numpy().tobytes()
        if type(part) in (set, frozenset) and len(part) > 1 and all(type(each) is str for each in part):
            return sorted(part)
        drawn = getattr(cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", ())
        return "class" if type(part) is str and part in drawn else None


def pickled(value: Any, pickler: type[pickle.Pickler] = cloudpickle.Pickler) -> bytes:
    """A value, along with the code of any class that another process could not import, as a notebook's."""
    local = [module for name, module in list(sys.modules.items()) if _is_local(name, module)]
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickler(file := io.BytesIO()).dump(value)
        return file.getvalue()
    except Exception as error:
        raise SalocError(f"A method or scenario cannot be sent to a worker process: {error}.") from error
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)


def perform(parcel: Parcel) -> Any:
    """On a worker: unpack the job, and give its result."""
    import torch

    torch.set_num_threads(1)  # jobs are spread over the cores; this process is a worker and not the user's
    job: Work = pickle.loads(parcel.job)
    with tempfile.TemporaryDirectory() as scratch:

        def unpacked(part: Recipe) -> str:
            if (path := str(part.file)) not in parcel.files:
                return path
            folder = Path(tempfile.mkdtemp(dir=scratch))
            for name, content in parcel.files[path].items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(content)
            return str(folder / path.replace("\\", "/").rpartition("/")[2])

        return job.perform(
            [recipe.moved(unpacked) for recipe in job.recipes], Path(tempfile.mkdtemp(dir=scratch))
        )


def _is_local(name: str, module: Any) -> bool:
    """Whether a module was loaded from a file, and cannot be found by its name."""
    if "." in name or name == "__main__" or type(module) is not ModuleType or module.__name__ != name:
        return False
    return "__file__" in vars(module) and not any(finder.find_spec(name, None) for finder in sys.meta_path)
