"""Which runs the paper's experiments take."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from saloc_torch.control.settings import Latency
from saloc_torch.errors import MAX_DURATION
from saloc_torch.experiments.compare.settings import MOST_SEEDS, BatchSettings, CompareSettings
from saloc_torch.experiments.run_settings import Noise
from saloc_torch.simulation.scenarios import HARDWARE_SCENARIOS, PAPER_SCENARIOS

FORGETTINGS = (0.5, 0.9, 0.95, 1.0)
RFF_MPCS = ("rff-mpc-0.1", "rff-mpc-1.0")
SINGLE_EXPERTS = {"P1": (0.25, 0.1), "P2": (0.1, 1.0), "P3": (0.15, 0.1), "P4": (0.1, 1.5)}
ABLATED = {"lemniscate": 1.0, "adversarial": 0.2}  # each with the σ that the paper fixes while τ varies
SIGMAS, ETAS, HISTORIES = (0.01, 0.1, 1.0, 3.0), (0.1, 0.25), (2, 10)
QUICK_DURATION = 2.0
KEYS = ("method.eta", "method.sigma", "method.history")
MAIN_PART, SIGMA_PART, THEORY_PART = "baselines", "sigma", "time"


class Rivals(NamedTuple):
    """One form of PLOT and MODL."""

    plot: str
    modl: str

    def plots(self, forgettings: tuple[float, ...] = FORGETTINGS) -> list[str]:
        return [f"{self.plot}-{forgetting}" for forgetting in forgettings]


PUBLISHED, STRENGTHENED = Rivals("plot-as-published", "modl-as-published"), Rivals("plot", "modl")
RIVALS = {"published": PUBLISHED, "strengthened": STRENGTHENED}


class ReproduceSettings(BatchSettings):
    """The paper's experiments."""

    theory: bool = False
    """Measure the paper's theorem and its corollaries, in place of its experiments."""
    seeds: Annotated[int, Field(ge=1, le=MOST_SEEDS)] = 5
    """How many seeds."""
    duration: Annotated[float, Field(ge=QUICK_DURATION, le=MAX_DURATION)] = 90.0
    """Seconds a run."""
    rivals: list[Literal["published", "strengthened"]] = Field(
        default=["published", "strengthened"], min_length=1
    )
    """The forms of PLOT and MODL to run."""
    noise: Noise = 0.002
    """Standard deviation in m of the noise on the target's position. The paper gives none."""
    plant: Literal["nominal", "rotorpy"] = "nominal"
    """The simulated pursuer: the MPC's own model, or RotorPy's Crazyflie."""
    latency: Latency = 0.0
    """Seconds that a command takes to reach the pursuer."""
    quick: bool = False
    """One seed, 2 s a run, and the main report only. It says nothing about the claims."""


def single(eta: float, sigma: float, history: int = 10) -> str:
    """The label of one RFF predictor with no mixer."""
    return f"eta{eta:g}_sigma{sigma:g}_tau{history}"


def shared_settings(settings: ReproduceSettings) -> dict[str, Any]:
    """Those of all its comparisons."""
    passed_on = ("overwrite", "jobs", "scheduler", "noise", "plant", "latency", "seeds", "duration")
    shared = {name: getattr(settings, name) for name in passed_on}
    return shared | {"seeds": 1, "duration": QUICK_DURATION} if settings.quick else shared


def comparisons(settings: ReproduceSettings, folder: Path) -> dict[str, CompareSettings]:
    """The baselines on every scenario, sweeps over one RFF predictor, and the experts that those lack."""
    shared = shared_settings(settings)
    methods: list[Any] = ["paper", *RFF_MPCS, "optimal"]
    if "strengthened" in settings.rivals:
        methods += [*STRENGTHENED.plots(), STRENGTHENED.modl]
    if "published" in settings.rivals:
        plots = zip(FORGETTINGS, PUBLISHED.plots(), strict=True)
        methods += [{"name": PUBLISHED.plot, "forgetting": value, "label": label} for value, label in plots]
        methods.append(PUBLISHED.modl)
    both: dict[str, Any] = {"scenarios": list(ABLATED)}
    parts = {
        MAIN_PART: {"methods": methods, "scenarios": [*PAPER_SCENARIOS, *HARDWARE_SCENARIOS]},
        SIGMA_PART: both | _ablation(SIGMAS, [10]),
        **{
            f"history-{name}": {"scenarios": [name]} | _ablation([sigma], HISTORIES)
            for name, sigma in ABLATED.items()
        },
        "experts": both
        | {
            "methods": [
                {"name": "rff", "eta": eta, "sigma": sigma, "label": single(eta, sigma)}
                for eta, sigma in SINGLE_EXPERTS.values()
                if not (eta in ETAS and sigma in SIGMAS)
            ]
        },
    }
    return {name: CompareSettings(**own, out=folder / name, **shared) for name, own in parts.items()}


def _ablation(sigmas: Sequence[float], histories: Sequence[int]) -> dict[str, Any]:
    return {"methods": ["rff"], "sweep": dict(zip(KEYS, (ETAS, sigmas, histories), strict=True))}
