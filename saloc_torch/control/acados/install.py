"""Which acados this machine has."""

import ctypes
import functools
import importlib.metadata
import importlib.util
import os
import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from saloc_torch.errors import SalocError

WHEEL = "comma-deps-acados"
WITHOUT_ACADOS = "Or run without acados: --solver torch."


@dataclass(frozen=True)
class Install:
    """An acados: the user's own if `acados_template` imports, otherwise the wheel's."""

    template: Path
    from_wheel: bool

    @property
    def root(self) -> Path:
        """The folder that holds `lib` and `include`."""
        if self.from_wheel:
            return self.template.parent / "install"
        return Path(os.environ.get("ACADOS_SOURCE_DIR") or self.template.parents[2])

    def fingerprint(self) -> str:
        """Text that changes when this acados is moved, rebuilt or upgraded."""
        files = [self.template / "acados_ocp_solver.py", *sorted(self.root.glob("lib/*acados*"))]
        return repr(
            [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]
        )


def find_acados() -> Install:
    """The acados to use."""
    if (own := importlib.util.find_spec("acados_template")) and own.origin:
        return Install(Path(own.origin).parent, from_wheel=False)
    wheel = importlib.util.find_spec("acados")
    if wheel and wheel.origin and (template := Path(wheel.origin).with_name("acados_template")).is_dir():
        return Install(template, from_wheel=True)
    raise SalocError(
        f"acados is not installed. On Linux or Apple silicon: pip install {WHEEL} casadi==3.6.7. "
        f"{WITHOUT_ACADOS}"
    )


@functools.cache
def load_libraries(install: Install) -> ctypes.CDLL:
    """Load libacados. It has no run path, so the libraries beside it are loaded first."""
    suffix = {"darwin": ".dylib", "win32": ".dll"}.get(sys.platform, ".so")
    main = next(
        (file for name in ("lib", "bin") for file in install.root.glob(f"{name}/*acados{suffix}")), None
    )
    if main is None:
        raise SalocError(
            f"Your acados has no library in {install.root / 'lib'}. Build it with `make install`, and set "
            f"ACADOS_SOURCE_DIR to its folder. {WITHOUT_ACADOS}"
        )
    waiting = sorted(set(main.parent.glob(f"*{suffix}")) - {main})
    while len(left := [file for file in waiting if not _loads(file)]) < len(waiting):
        waiting = left
    try:
        return ctypes.CDLL(str(main))
    except OSError as error:
        raise SalocError(
            f"Cannot load {main}: {error}. If that library is elsewhere, add its folder to LD_LIBRARY_PATH. "
            f"{WITHOUT_ACADOS}"
        ) from None


def _loads(library: Path) -> bool:
    try:
        ctypes.CDLL(str(library))
    except OSError:
        return False
    return True


def find_compiler() -> str:
    """The path of the C compiler that `make` will use."""
    compiler = shlex.split(os.environ.get("CC") or "cc")[0]
    for tool in ("make", compiler):
        if not shutil.which(tool):
            raise SalocError(
                f"acados needs `{tool}` to build its solver: install build-essential on Debian or Ubuntu, "
                f"or Xcode's command line tools on macOS. {WITHOUT_ACADOS}"
            )
    return str(shutil.which(compiler))


def casadi_version() -> str:
    """The release of CasADi that pip installed."""
    try:
        return importlib.metadata.version("casadi")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
