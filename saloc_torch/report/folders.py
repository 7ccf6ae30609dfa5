"""Which folder a job may write to: one of its own kind, that no other job is writing."""

import os
import sys
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from saloc_torch.errors import SalocError


class Kind(NamedTuple):
    """What a job leaves in its folder."""

    name: str
    is_in: Callable[[Path], bool]
    reused_by: str = "--overwrite"


def check_free(folder: Path, kind: Kind, reuse: bool) -> None:
    """Raise unless a job may be written to `folder`. One that is there already must be open to `reuse`."""
    if folder.exists():
        FolderLock(folder, kind, reuse).release()


class FolderLock:
    """Makes a folder, and is its one writer until `release`.

    The lock is the system's, on the folder itself, so it leaves no file and ends with its process.
    """

    def __init__(self, folder: Path, kind: Kind, reuse: bool) -> None:
        if folder.exists() and not folder.is_dir():
            raise SalocError(f"{folder} is a file, not a folder.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self.release = weakref.finalize(self, _locked(folder))
            occupied = any(folder.iterdir())
        except BlockingIOError:
            raise SalocError(
                f"Another job is writing to {folder}. Wait until it ends, or choose another --out."
            ) from None
        except OSError as error:
            raise SalocError(f"Cannot write to {folder}: {error.strerror}.") from None
        if occupied and not (kind.is_in(folder) and reuse):
            self.release()
            other_way = kind.reused_by and f", or pass {kind.reused_by}"
            raise SalocError(
                f"{folder} already holds a {kind.name}. Choose another --out{other_way}."
                if kind.is_in(folder)
                else f"{folder} holds files that are not a {kind.name}. Choose another --out."
            )

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        self.release()


def _locked(folder: Path) -> Callable[[], None]:
    """Lock the folder, and give what unlocks it."""
    if sys.platform == "win32":
        return lambda: None
    import fcntl

    handle, owner = os.open(folder, os.O_RDONLY), os.getpid()

    def unlock() -> None:
        if os.getpid() == owner:  # a forked child shares the lock, but must neither keep nor end it
            fcntl.flock(handle, fcntl.LOCK_UN)
        os.close(handle)

    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(handle)
        raise
    return unlock
