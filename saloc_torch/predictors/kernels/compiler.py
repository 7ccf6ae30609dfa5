"""Builds a kernel with the machine's C compiler, and keeps it in the user's cache."""

import contextlib
import ctypes
import functools
import hashlib
import importlib.resources
import os
import shlex
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import platformdirs

FLAGS = ("-O3", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd", "-fPIC")
THIS_CPU = ("-march=native", "-mcpu=native")  # compilers for x86 take the first, some for Arm only the second


def cache_root() -> Path:
    """The folder of all solvers and kernels: `SALOC_CACHE_DIR`, or the user's cache."""
    return Path(os.environ.get("SALOC_CACHE_DIR") or platformdirs.user_cache_path("saloc-torch")).resolve()


def source(module: str, suffix: str = ".c") -> str:
    """The code beside a module."""
    package, _, stem = module.rpartition(".")
    return importlib.resources.files(package).joinpath(stem + suffix).read_text("utf-8")


def has_compiler() -> bool:
    return shutil.which(shlex.split(_compiler())[0]) is not None


def _compiler() -> str:
    return os.environ.get("CC") or "cc"


@functools.cache
def compiled(name: str, macros: tuple[tuple[str, Any], ...], more: str = "") -> Any:
    """The library of the module `name` and `more` code, or None, with a warning, if it cannot be built."""
    compiler = _compiler()
    definitions = "".join(f"#define {macro} {value}\n" for macro, value in macros)
    code = (definitions + source(f"{__package__}.common", ".h") + source(name) + more).encode()
    for cpu in THIS_CPU:
        with (
            contextlib.suppress(OSError, subprocess.CalledProcessError),
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        ):
            library = Path(folder, f"{name}.so")
            _fetch_or_build(library, (*shlex.split(compiler), *FLAGS, cpu), code)
            return ctypes.CDLL(str(library))
    _warn_once(compiler)
    return None


@functools.cache
def _warn_once(compiler: str) -> None:
    warnings.warn(
        f"`{compiler}` could not build the predictors' kernels, so they run in torch, more slowly. "
        "Install a C compiler, or pass native=False.",
        RuntimeWarning,
        stacklevel=1,
    )


def _fetch_or_build(library: Path, command: tuple[str, ...], code: bytes) -> None:
    """A kept copy starts with its checksum, so one that is torn or damaged is built again."""
    key = hashlib.sha256(repr(command).encode() + _target(command) + code).hexdigest()[:20]
    kept = cache_root() / "kernels" / f"{library.stem}-{key}"
    with contextlib.suppress(OSError):
        checksum, _, binary = kept.read_bytes().partition(b"\n")
        if checksum == _checksum(binary):
            library.write_bytes(binary)
            return
    _run((*command, "-shared", "-o", str(library), "-x", "c", "-", "-lm"), code)
    binary = library.read_bytes()
    with contextlib.suppress(OSError):  # without a cache, the next process builds it too
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_bytes(_checksum(binary) + b"\n" + binary)


@functools.cache
def _target(command: tuple[str, ...]) -> bytes:
    """The compiler's version and the CPU's features: a cluster's nodes may share a home, but not a CPU."""
    return _run((*command, "-E", "-dM", "-x", "c", "-"), b"")


def _checksum(binary: bytes) -> bytes:
    return hashlib.sha256(binary).hexdigest().encode()


def _run(command: tuple[str, ...], code: bytes) -> bytes:
    return subprocess.run(command, input=code, capture_output=True, check=True).stdout
