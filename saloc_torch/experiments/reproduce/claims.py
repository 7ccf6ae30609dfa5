"""What the paper's experiments claim, each as a ratio that the runs measure."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.experiments.reproduce import plan
from saloc_torch.report.run_folder import read_table
from saloc_torch.report.statistics import Estimate, Results, estimate
from saloc_torch.simulation.scenarios import HARDWARE_SCENARIOS, PAPER_SCENARIOS

SLACK = 0.1  # the leeway on a ratio that the paper gives as "about", "comparable" or "close"
AGILE = ("P1", "P3")


@dataclass(frozen=True)
class Claim:
    """It holds if the mean over seeds of `ratios` lies from `low` to `high`."""

    scenario: str
    statement: str
    measure: str
    ratios: Array
    high: float = math.inf
    low: float = -math.inf
    against_rivals: bool = False
    """Whether it depends on the form of PLOT and MODL."""

    @property
    def ours(self) -> Estimate:
        return Estimate(math.inf, 0) if np.isposinf(self.ratios).any() else estimate(self.ratios)

    @property
    def text(self) -> str:
        """A run that diverged counts as an endless error."""
        if math.isinf(self.ours.mean) or not self.ratios.any():
            return "∞, diverged" if self.ratios.any() else "0, diverged"
        return self.ours.text()

    @property
    def needs(self) -> str:
        if math.isinf(self.low) or math.isinf(self.high):
            return f"≤ {self.high:g}" if math.isinf(self.low) else f"≥ {self.low:g}"
        return f"{self.low:g} to {self.high:g}"

    @property
    def verdict(self) -> str:
        mean, margin = self.ours
        if math.isnan(mean):
            return "not measured"
        unsure = math.isnan(margin) or (
            math.isfinite(mean) and min(abs(mean - self.low), abs(mean - self.high)) < margin
        )
        return ("holds" if self.low <= mean <= self.high else "fails") + (
            ", within the interval" if unsure else ""
        )


def claims(folder: Path, main: Results, ablations: Results) -> dict[str, list[Claim]]:
    """Every claim, for each form of the rivals that the comparisons in `folder` hold."""
    of_the_method_alone = [
        *(claim for scenario in plan.ABLATED for claim in _ablations(ablations, scenario)),
        *_hedge(folder / plan.MAIN_PART, ablations),
        *_regret(folder / plan.MAIN_PART, main),
    ]
    return {
        form: [*_against_baselines(main, rivals), *of_the_method_alone]
        for form, rivals in plan.RIVALS.items()
        if rivals.modl in main.methods
    }


def _errors(results: Results, method: str, scenario: str, figure: str) -> Array:
    diverged = [row["status"] == "diverged" for row in results.cells[method, scenario]]
    return np.where(diverged, np.inf, results.values(method, scenario, figure))


def _ratio(
    results: Results,
    scenario: str,
    statement: str,
    method: str,
    others: Sequence[str],
    high: float = math.inf,
    low: float = -math.inf,
    figure: str = "tracking_error",
) -> Claim:
    """`method` over the best of `others`. If one of those failed, the best is not known."""
    errors = {name: _errors(results, name, scenario, figure) for name in (method, *others)}
    best = others[int(np.argmin([errors[name].mean() for name in others]))]
    against_rivals = any(name.startswith(plan.STRENGTHENED) for name in others)
    with np.errstate(invalid="ignore"):
        ratios = np.where(np.isinf(errors[method]), np.inf, errors[method] / errors[best])
    return Claim(scenario, statement, f"{method} / {best}", ratios, high, low, against_rivals)


def _against_baselines(results: Results, rivals: plan.Rivals) -> Iterator[Claim]:
    wide, narrow = plan.RFF_MPCS
    short, long = rivals.plots(plan.FORGETTINGS[:2]), rivals.plots(plan.FORGETTINGS[2:])

    def plots(scenario: str) -> list[str]:
        """As published, those that the paper reports on this scenario."""
        if rivals is plan.STRENGTHENED:
            return [*short, *long]
        return long if scenario == "sinusoid" else short

    def every(scenario: str) -> list[str]:
        return [*plots(scenario), *plan.RFF_MPCS, rivals.modl]

    for scenario, statement, others, high in (
        ("lemniscate", "Comparable to the best PLOT", plots("lemniscate"), 1 + SLACK),
        ("lemniscate", "Comparable to the best RFF-MPC", plan.RFF_MPCS, 1 + SLACK),
        ("lemniscate", "Below MODL", [rivals.modl], 1),
        ("sinusoid", "About 50% below the best PLOT", plots("sinusoid"), 0.5 + SLACK),
        ("sinusoid", "Below the best RFF-MPC", plan.RFF_MPCS, 1),
        ("sinusoid", "Below MODL", [rivals.modl], 1),
        ("star", "Over 30% below the best PLOT", plots("star"), 0.7),
        ("star", "Comparable to the best RFF-MPC", plan.RFF_MPCS, 1 + SLACK),
        ("star", "About 40% below MODL", [rivals.modl], 0.6 + SLACK),
        ("random-walk", "Over 50% below the best PLOT", plots("random-walk"), 0.5),
        ("random-walk", "Comparable to the best RFF-MPC", plan.RFF_MPCS, 1 + SLACK),
        ("random-walk", "About 40% below MODL", [rivals.modl], 0.6 + SLACK),
        ("adversarial", "20% below every baseline", every("adversarial"), 0.8),
        *((scenario, "Lowest of all methods", every(scenario), 1) for scenario in HARDWARE_SCENARIOS),
    ):
        yield _ratio(results, scenario, statement, "paper", others, high)
    for scenario in PAPER_SCENARIOS:
        statement = "Lowest prediction error"
        yield _ratio(results, scenario, statement, "paper", every(scenario), 1, figure="prediction_error")
    yield _ratio(results, "lemniscate", "RFF-MPC does better with σ = 1", narrow, [wide], 1)
    for scenario in ("sinusoid", "star", "random-walk"):
        yield _ratio(results, scenario, "RFF-MPC does better with σ = 0.1", wide, [narrow], 1)
    yield _ratio(results, "lemniscate", "PLOT does better with γ = 0.5", short[0], short[1:], 1)
    yield _ratio(results, "sinusoid", "PLOT is unstable at γ ≤ 0.9", short[1], long, low=2)


def _ablations(results: Results, scenario: str) -> Iterator[Claim]:
    (slow, fast), (short, long), sigma = plan.ETAS, plan.HISTORIES, plan.ABLATED[scenario]
    good, bad = (1.0, 0.1) if scenario == "lemniscate" else (0.1, 1.0)
    chosen = plan.single(slow, sigma, long)
    yield _ratio(
        results,
        scenario,
        f"σ = {good:g} beats σ = {bad:g}",
        plan.single(slow, good),
        [plan.single(slow, bad)],
        1,
    )
    yield _ratio(results, scenario, "A larger η helps", plan.single(fast, sigma), [chosen], 1)
    shorter = [plan.single(slow, sigma, short)]
    if scenario == "lemniscate":
        yield _ratio(results, scenario, "A longer τ helps", chosen, shorter, 1)
    else:
        yield _ratio(results, scenario, "τ has little effect", chosen, shorter, 1 + SLACK, 1 - SLACK)


def _hedge(folder: Path, results: Results) -> Iterator[Claim]:
    singles = [plan.single(*expert) for expert in plan.SINGLE_EXPERTS.values()]
    yield _ratio(results, "lemniscate", "Hedge is close to its best expert", "paper", singles, 1 + SLACK)
    yield _ratio(results, "adversarial", "Hedge beats each of its experts", "paper", singles, 1)
    for scenario, statement, part, high, low in (
        ("lemniscate", "Hedge favours P1 and P3 at first", (0, 4 / 9), math.inf, 0.5),
        ("lemniscate", "Hedge favours P2 and P4 later", (4 / 9, 1), 0.5, -math.inf),
        ("adversarial", "Hedge favours P1 and P3 throughout", (0, 1), math.inf, 0.5),
    ):
        shares = []
        for row in results.cells["paper", scenario]:
            experts = read_table(folder / row["folder"] / "experts.csv")
            agile = (
                sum(experts[f"weight/{name}"] for name in AGILE) if row["status"] == "finished" else np.nan
            )
            agile = np.atleast_1d(agile)
            shares.append(agile[int(part[0] * len(agile)) : math.ceil(part[1] * len(agile))].mean())
        yield Claim(scenario, statement, "weight of P1 and P3", np.array(shares), high, low)


def _regret(folder: Path, results: Results) -> Iterator[Claim]:
    for scenario in ("lemniscate", "sinusoid", "random-walk", "adversarial", "lemniscate-adversarial"):
        ratios = []
        for row in results.cells["paper", scenario]:
            finished = row["status"] == "finished"
            regret = (
                read_table(folder / row["folder"] / "scores.csv")["average_regret"] if finished else [np.nan]
            )
            ratios.append(regret[-1] / regret[len(regret) // 3])
        measure = "at the end / at a third of the run"
        if scenario in ("lemniscate", "sinusoid"):
            yield Claim(scenario, "Average regret falls", measure, np.array(ratios), 1)
        else:
            yield Claim(
                scenario, "Average regret levels off or rises", measure, np.array(ratios), low=1 - SLACK
            )
