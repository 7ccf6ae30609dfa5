"""Regret against experts, from the loop to the report."""

import csv
import itertools

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import saloc_torch
from saloc_torch.cli import terminal
from saloc_torch.core.sightings import Pool
from saloc_torch.predictors.filters.hold import Hold
from saloc_torch.report import regret
from saloc_torch.report.comparison_folder import as_csv
from saloc_torch.report.run_page import write_run_page
from saloc_torch.report.statistics import Results
from saloc_torch.scoring import columns
from saloc_torch.scoring.log import Logbook


class Brittle(Hold):
    def learn(self, position, context):
        if self.ticks == 80:
            raise ValueError("<worn out>")
        if self.ticks % 2:
            self.log("age", self.ticks)
        super().learn(position, context)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    with pytest.warns(RuntimeWarning, match="set aside"):
        return saloc_torch.run(
            method={
                "name": "no-regret",
                "experts": ["hold", "kalman-cv", {"name": Brittle, "label": "mine"}],
            },
            scenario={"name": "switching", "parts": ["lemniscate", "star"], "every": 2},
            duration=6,
            out=tmp_path_factory.mktemp("regret") / "run",
        )


def test_expert_regret_is_the_sum_over_every_tick_and_within_its_bound(run):
    scores, experts = run.tables["scores"], run.tables["experts"]
    assert len(experts["t"]) == len(scores["t"]) == 300
    losses = np.array([experts[f"loss/{name}"] for name in ("hold", "kalman-cv", "mine")])
    expected = np.nancumsum(scores["prediction_error"] - losses, axis=1).max(0)
    np.testing.assert_allclose(scores["expert_regret"], expected, atol=1e-6)
    assert (scores["expert_regret"] <= scores["expert_regret_bound"]).all()
    assert run.summary["expert_regret"] == pytest.approx(expected[-1])
    assert run.summary["expert_regret_bound"] == pytest.approx(run.predictor.regret_bound().item(), rel=1e-6)


def test_tensorboard_has_the_regret_and_what_was_logged(run):
    assert run.tables["logged"]["mine/age"].tolist() == list(range(1, 80, 2))
    np.testing.assert_allclose(run.tables["logged"]["t"], 0.02 * np.arange(1, 80, 2))
    events = EventAccumulator(str(run.folder)).Reload()
    assert events.Scalars("logged/mine/age")[0].value == 12
    for tag, key in (("regret/expert", "expert_regret"), ("regret/expert_bound", "expert_regret_bound")):
        assert events.Scalars(tag)[-1].value == pytest.approx(run.summary[key], rel=1e-5)


def test_an_expert_that_was_set_aside_shows_everywhere(run, capsys):
    assert run.summary["experts_set_aside"] == {"mine": "raised ValueError: <worn out>"}
    terminal.show_result(run.summary, run.folder)
    assert "Expert mine was set aside: it raised ValueError: <worn out>." in capsys.readouterr().err
    (row,) = csv.DictReader(as_csv([run.summary]).splitlines())
    assert row["experts_set_aside"] == "mine: raised ValueError: <worn out>"
    assert "seed 0: Expert mine" in Results([run.summary]).complaints()[0]
    assert "before its first switch" in Results([run.summary | {"switch_times": []}]).complaints()[1]


@pytest.mark.slow
def test_the_report_has_it_all(run):
    page = write_run_page(run).read_text()
    assert "it raised ValueError: &lt;worn out&gt;" in page
    assert f"<td>switching_regret</td><td>{regret.switching_regret(run)[-1]:.4g}</td>" in page
    assert "regret_exponent" in page and run.summary["switch_times"] == [2, 4]
    assert regret.switching_regret(run)[-1] >= run.summary["expert_regret"] - 1e-6


def test_the_expert_that_was_drawn_is_the_one_that_was_followed(tmp_path):
    tables = saloc_torch.run(method="paper", duration=2, out=tmp_path).tables
    drawn, losses = tables["scores"]["drawn_expert"], [tables["experts"][f"loss/P{k + 1}"] for k in range(4)]
    np.testing.assert_allclose(np.choose(drawn.astype(int), losses), tables["scores"]["prediction_error"])
    assert len(set(drawn)) > 1 and "expert_regret_bound" not in tables["scores"]


@pytest.mark.parametrize("chunk", [1, 7, 100])
def test_an_expert_counts_while_it_is_in_the_pool(chunk):
    blocks, problem = [], saloc_torch.MPCProblem()
    logbook = Logbook(
        problem, [lambda _, block: blocks.append(block)], {}, {"scores": [columns.expert_regret]}, chunk
    )
    for tick in range(80):
        errors = {"steady": 1.5} | ({"early": 0.5} if tick < 10 else {"late": 0.0} if tick >= 20 else {})
        paths = np.multiply.outer([list(errors.values())], np.tile([1, 0, 0], (11, 1)))
        pool = Pool(list(errors), np.full((1, len(errors)), 0.5), paths)
        entries = {"reference": np.tile([1, 0, 0], (1, 11, 1)), "truth": np.zeros((1, 6)), "waiting": [False]}
        logbook.add(entries | {"t": 0.02 * tick, "pool": pool})
    logbook.flush()
    found = np.concatenate([block["expert_regret"] for block in blocks])
    np.testing.assert_allclose(found[[0, 9, 19, 24, 29]], [0.5, 5, 5, 5, 10])


def test_the_best_sequence_is_the_best_of_all():
    gains, allowed = np.random.default_rng(0).normal(size=(6, 3)), np.array([0, 0, 1, 1, 2, 2])
    expected = [
        max(
            gains[range(end), path].sum()
            for path in itertools.product(range(3), repeat=end)
            if np.count_nonzero(np.diff(path)) <= allowed[end - 1]
        )
        for end in range(1, 7)
    ]
    np.testing.assert_allclose(regret.best_gains(gains, allowed), expected)


def test_exponents_and_recent_means():
    times = 0.02 * np.arange(1000)
    fit = regret.power_law(*regret.late_samples(times, 3 * (times + 0.02) ** 0.75))
    assert fit == pytest.approx((0.75, 3), rel=1e-4)
    assert np.isnan(regret.power_law(times[1:], times[1:] - 1).exponent)
    recent = regret.recent_mean(regret.regret_of_ticks(np.array([np.nan, 1, 4, 4, 4])), 0.04)
    np.testing.assert_allclose(recent, [np.nan, 1, 2, 1.5, 0])
