"""Generated solvers, kept per user and shared safely between processes."""

import hashlib
import os
import pickle
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import filelock

from saloc_torch.control.acados import generate
from saloc_torch.control.acados.install import WITHOUT_ACADOS, Install, casadi_version, find_compiler
from saloc_torch.control.vehicles import base, tracing
from saloc_torch.errors import SalocError
from saloc_torch.predictors.kernels.compiler import cache_root

SEAL = "seal.sha256"  # written last, so a folder without a matching one was never finished or is damaged


def solver_folder(mpc: generate.Structure, install: Install) -> Path:
    """The folder of a compiled solver for this problem, built now if it is missing or damaged."""
    files = *(Path(str(module.__file__)) for module in (tracing, base, generate)), generate.LOOP_SOURCE
    sources = [file.read_text(encoding="utf-8") for file in files]
    key = repr((mpc, install.fingerprint(), casadi_version(), platform.machine(), sources))
    folder = cache_root() / hashlib.sha256(key.encode()).hexdigest()[:20]
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder.with_suffix(".lock")):
            if not _is_sealed(folder):
                _build(mpc, folder)
    except OSError as error:
        raise SalocError(
            f"Cannot write the solver cache {folder.parent}: {error.strerror}. "
            "Set SALOC_CACHE_DIR to another folder."
        ) from error
    return folder


def solver_library(folder: Path) -> Path | None:
    """The compiled solver in `folder`, if there is one."""
    return next(folder.glob(f"*acados_ocp_solver_{generate.MODEL_NAME}.*"), None)


def _digest(folder: Path) -> bytes | None:
    library, description = solver_library(folder), folder / generate.JSON_NAME
    if library is None or not description.exists():
        return None
    files = library, description, *folder.glob(generate.LOOP_NAME)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest().encode()


def _is_sealed(folder: Path) -> bool:
    return (folder / SEAL).exists() and (folder / SEAL).read_bytes() == _digest(folder)


def _build(mpc: generate.Structure, folder: Path) -> None:
    find_compiler()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    log = folder / "build.log"
    search_path = os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)
    with log.open("wb") as output:
        build = subprocess.run(
            [sys.executable, "-m", generate.__name__],
            input=pickle.dumps(mpc),
            cwd=folder,
            env=os.environ | {"PYTHONPATH": search_path},
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    if build.returncode or (digest := _digest(folder)) is None:
        lines = [line.strip() for line in log.read_text("utf-8", "replace").splitlines() if line.strip()]
        cause = next((line for line in reversed(lines) if "error" in line.lower()), "it made no library")
        raise SalocError(
            f"acados could not build its solver: {cause[:200].rstrip('.')}. See {log}. {WITHOUT_ACADOS}"
        )
    (folder / SEAL).write_bytes(digest)
