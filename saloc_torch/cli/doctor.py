"""`saloc doctor`."""

import importlib.metadata
import warnings
from collections.abc import Callable

import numpy as np

from saloc_torch.control.acados.install import WHEEL, find_acados, find_compiler
from saloc_torch.core.settings import Settings
from saloc_torch.errors import SalocError

WHEEL_CASADI = "3.6.7"
MEND_CASADI = f"pip install --force-reinstall --no-deps casadi=={WHEEL_CASADI}"
SETTINGS = Settings


def main(settings: Settings) -> int:
    healthy = True
    for name, check in CHECKS.items():
        try:
            print(f"ok       {name}: {check()}")
        except Exception as error:
            print(f"PROBLEM  {name}: {error if isinstance(error, SalocError) else repr(error)}")
            healthy = False
    return 0 if healthy else 1


def _acados() -> str:
    install = find_acados()
    if install.from_wheel:
        return f"{WHEEL} {importlib.metadata.version(WHEEL)}"
    if not (install.root / "lib").is_dir():
        raise SalocError(f"Your acados_template has no libraries in {install.root}. Set ACADOS_SOURCE_DIR.")
    return f"your own, in {install.root}"


def _casadi() -> str:
    """The acados wheel writes CasADi's files too, so pip's record may not describe what is on disk."""
    try:
        import casadi

        recorded = importlib.metadata.distribution("casadi")
    except ImportError as error:
        raise SalocError(f"It does not import ({error}). Run: {MEND_CASADI}") from None
    loaded = casadi.CasadiMeta.version()
    if not loaded.startswith(recorded.version.split(".post")[0]):
        raise SalocError(
            f"Releases are mixed: pip has {recorded.version}, but {loaded} loads. Run: {MEND_CASADI}"
        )
    if recorded.version != WHEEL_CASADI and find_acados().from_wheel:
        raise SalocError(f"{loaded} is installed over the acados wheel's {WHEEL_CASADI}. Run: {MEND_CASADI}")
    return loaded


def _solver() -> str:
    from saloc_torch.control.acados.mpc import AcadosMPC
    from saloc_torch.predictors.kernels.compiler import cache_root

    mpc, ahead = AcadosMPC(), np.tile([1.0, 0, 0, 0, 0, 0], (11, 1))
    _, pitch, _, _ = mpc.command(np.zeros(9), ahead)
    if mpc.failures or pitch <= 0:
        raise SalocError(f"A trial solve went wrong. Delete {cache_root()} and try again.")
    return f"builds and solves; kept in {cache_root()}"


def _kernel() -> str:
    import torch

    from saloc_torch.predictors.presets import adaptive, paper

    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always", RuntimeWarning)
        for predictor in (paper(), adaptive()):
            for position in torch.zeros(2, 3):
                predictor.update(position)
    if any(each.category is RuntimeWarning for each in complaints):
        raise SalocError("They do not compile, so predictors are slower. Set CC to gcc or clang.")
    return "compile"


def _devices() -> str:
    import torch

    gpus = [
        f"cuda:{index} ({torch.cuda.get_device_name(index)})" for index in range(torch.cuda.device_count())
    ]
    apple = ["mps"] if torch.backends.mps.is_available() else []
    return f"{', '.join(['cpu', *gpus, *apple])}; torch {torch.__version__}"


def _crazyradio() -> str:
    from saloc_torch.flight.link.radio import describe_dongles

    return describe_dongles()


CHECKS: dict[str, Callable[[], str]] = {
    "acados": _acados,
    "CasADi": _casadi,
    "compiler": find_compiler,
    "solver": _solver,
    "C kernels": _kernel,
    "devices": _devices,
    "Crazyradio": _crazyradio,
}
