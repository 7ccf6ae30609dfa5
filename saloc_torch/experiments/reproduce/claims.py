"""What the paper's experiments claim, each as a ratio that the runs measure."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from saloc_torch.arrays import Array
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

    @property
    def ours(self) -> Estimate:
        return estimate(self.ratios)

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
        unsure = math.isnan(margin) or min(abs(mean - self.low), abs(mean - self.high)) < margin
        return ("holds" if self.low <= mean <= self.high else "fails") + (
            ", within the interval" if unsure else ""
        )


def claims(folder: Path, results: Mapping[str, Results]) -> list[Claim]:
    """Every claim, from the comparisons in `folder`."""
    return [
        *_against_baselines(results["baselines"]),
        *(claim for scenario in plan.ABLATED for claim in _ablations(results[scenario], scenario)),
        *_hedge(folder, results),
        *_regret(folder / "baselines", results["baselines"]),
    ]


def _best(results: Results, methods: Sequence[str], scenario: str, figure: str = "tracking_error") -> str:
    return min(
        methods, key=lambda method: np.nan_to_num(results.mean(method, scenario, figure).mean, nan=np.inf)
    )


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
    """`method` over the best of `others`."""
    best = _best(results, others, scenario, figure)
    ratios = results.values(method, scenario, figure) / results.values(best, scenario, figure)
    return Claim(scenario, statement, f"{method} / {best}", ratios, high, low)


def _against_baselines(results: Results) -> Iterator[Claim]:
    wide, narrow = plan.RFF_MPCS
    for scenario, statement, others, high in (
        ("lemniscate", "Comparable to the best PLOT", plan.PLOTS, 1 + SLACK),
        ("lemniscate", "Comparable to the best RFF-MPC", plan.RFF_MPCS, 1 + SLACK),
        ("lemniscate", "Below MODL", ["modl"], 1),
        ("sinusoid", "About 50% below the best PLOT", plan.PLOTS, 0.5 + SLACK),
        ("sinusoid", "Below the best RFF-MPC", plan.RFF_MPCS, 1),
        ("sinusoid", "Below MODL", ["modl"], 1),
        ("star", "Over 30% below the best PLOT", plan.PLOTS, 0.7),
        ("star", "Comparable to the best RFF-MPC", plan.RFF_MPCS, 1 + SLACK),
        ("star", "About 40% below MODL", ["modl"], 0.6 + SLACK),
        ("random-walk", "Over 50% below the best PLOT", plan.PLOTS, 0.5),
        ("random-walk", "Comparable to the best RFF-MPC", plan.RFF_MPCS, 1 + SLACK),
        ("random-walk", "About 40% below MODL", ["modl"], 0.6 + SLACK),
        ("adversarial", "20% below every baseline", plan.BASELINES, 0.8),
        *((scenario, "Lowest of all methods", plan.BASELINES, 1) for scenario in HARDWARE_SCENARIOS),
    ):
        yield _ratio(results, scenario, statement, "paper", others, high)
    for scenario in PAPER_SCENARIOS:
        statement = "Lowest prediction error"
        yield _ratio(results, scenario, statement, "paper", plan.BASELINES, 1, figure="prediction_error")
    yield _ratio(results, "lemniscate", "RFF-MPC does better with σ = 1", narrow, [wide], 1)
    for scenario in ("sinusoid", "star", "random-walk"):
        yield _ratio(results, scenario, "RFF-MPC does better with σ = 0.1", wide, [narrow], 1)
    yield _ratio(results, "lemniscate", "PLOT does better with γ = 0.5", "plot-0.5", ["plot-0.9"], 1)
    yield _ratio(results, "sinusoid", "PLOT is unstable at γ ≤ 0.9", "plot-0.9", plan.PLOTS[2:], low=2)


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


def _hedge(folder: Path, results: Mapping[str, Results]) -> Iterator[Claim]:
    singles = [plan.single(*expert) for expert in plan.SINGLE_EXPERTS.values()]
    yield _ratio(
        results["lemniscate"], "lemniscate", "Hedge is close to its best expert", "paper", singles, 1 + SLACK
    )
    yield _ratio(
        results["adversarial"], "adversarial", "Hedge beats each of its experts", "paper", singles, 1
    )
    for scenario, statement, part, high, low in (
        ("lemniscate", "Hedge favours P1 and P3 at first", (0, 4 / 9), math.inf, 0.5),
        ("lemniscate", "Hedge favours P2 and P4 later", (4 / 9, 1), 0.5, -math.inf),
        ("adversarial", "Hedge favours P1 and P3 throughout", (0, 1), math.inf, 0.5),
    ):
        shares = []
        for row in results[scenario].cells["paper", scenario]:
            experts = read_table(folder / scenario / row["folder"] / "experts.csv")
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
