import csv
import json
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import torch
from scipy import stats

from saloc_torch import Curve, make_predictor, read_run
from saloc_torch.experiments.compare.comparison import Comparison
from saloc_torch.experiments.compare.jobs import keep
from saloc_torch.experiments.compare.settings import CompareSettings
from saloc_torch.experiments.parcels import digest_of
from saloc_torch.experiments.reproduce.claims import Claim, _ratio
from saloc_torch.experiments.reproduce.page import _read_ablations
from saloc_torch.experiments.run import Simulation
from saloc_torch.predictors.filters.hold import Hold
from saloc_torch.report.comparison_folder import write_plan
from saloc_torch.report.statistics import Results, estimate
from saloc_torch.simulation.scenarios import Star, influences, make_scenario

FAULTY = """
import os
from saloc_torch.predictors.filters.hold import Hold

class Faulty(Hold):
    def __init__(self, fault, **common):
        super().__init__(**common)
        self.fault = fault

    def forecast(self):
        if self.ticks > 10 and self.seed == 1:
            if self.fault == "die":
                os._exit(7)
            return 1 / 0 if self.fault == "raise" else super().forecast() / 0
        return super().forecast()
"""
ODD_NAME = '=1+1 <script>alert("$x^$")</script>'


def results_in(folder):
    with (folder / "results.csv").open() as file:
        return list(csv.DictReader(file))


def without_times(rows):
    return [{key: value for key, value in row.items() if not key.startswith("step_ms")} for row in rows]


@pytest.mark.slow
def test_faults_are_marked_rows_names_stay_text_and_finished_runs_are_not_redone(saloc, tmp_path):
    (tmp_path / "faulty.py").write_text(FAULTY)
    faulty = [
        {"name": "faulty.py:Faulty", "fault": fault, "label": fault} for fault in ("raise", "die", "nan")
    ]
    methods = ["paper", {"name": "hold", "label": ODD_NAME}, *faulty]
    settings = {"methods": methods, "scenarios": ["random-walk"], "seeds": 2, "duration": 1}
    (tmp_path / "grid.yaml").write_text(json.dumps(settings))
    code, output, errors = saloc("compare", "--config", "grid.yaml", "--out", "out")

    rows = results_in(tmp_path / "out")
    assert code == 0 and list(rows[0])[:3] == ["method", "scenario", "seed"]
    assert [row["status"] for row in rows] == ["finished"] * 7 + ["failed", "failed", "diverged"]
    assert "ZeroDivisionError" in errors and "exit code 7" in errors and "1 of 2 failed" in output
    assert rows[1]["method"] == f"'{ODD_NAME}"
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "1 of 2 diverged" in page
    assert (
        page.count("<img")
        == page.count("data:image/png")
        == len(list(tmp_path.glob("out/figures/*.pdf")))
        == 4
    )

    targets = [read_run(tmp_path / "out" / row["folder"]).tables["trace"]["target_x"] for row in rows[:6]]
    assert np.array_equal(targets[0], targets[1]) and not np.array_equal(targets[0], targets[5])

    again = Comparison(CompareSettings.load("grid.yaml", out="out", seeds=3))
    assert [(job.about["method"], job.settings.seed) for job in again.missing[:3]] == [
        ("raise", 1),
        ("die", 1),
        ("paper", 2),
    ]
    assert len(Comparison(CompareSettings.load("grid.yaml", out="out", methods=["paper"])).left_out) == 8
    assert "other settings" in saloc("compare", "--config", "grid.yaml", "--out", "out", "--noise", 0.1)[2]
    (tmp_path / "faulty.py").write_text(FAULTY + "# edited")
    assert "has changed" in saloc("compare", "--config", "grid.yaml", "--out", "out")[2]


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address, and its two workers."""
    from distributed import Client

    dask, started = [sys.executable, "-m", "dask"], []
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path}
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    try:
        started.append(
            subprocess.Popen(
                [*dask, "scheduler", *loopback, "--port", "0", "--scheduler-file", "at"], **quiet
            )
        )
        for _ in range(2):
            worker = [*dask, "worker", *loopback, "--scheduler-file", "at", "--nthreads", "1", "--no-nanny"]
            started.append(subprocess.Popen(worker, **quiet))
        with Client(scheduler_file=str(tmp_path / "at"), timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client.scheduler.address, started[1:]
    finally:
        for process in started:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path, track_file, cluster):
    address, workers = cluster
    file = track_file(np.arange(0, 1, 0.01))
    settings = {
        "methods": ["paper", "hold"],
        "scenarios": ["adversarial", str(file)],
        "seeds": 2,
        "duration": 2,
    }

    def interrupt(done):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Comparison(CompareSettings(**settings, out=tmp_path / "local", jobs=1)).run(interrupt)
    assert (
        sorted(row["status"] for row in results_in(tmp_path / "local")) == ["finished"] * 4 + ["missing"] * 4
    )
    resumed = Comparison(CompareSettings(**settings, out=tmp_path / "local", jobs=1))
    assert len(resumed.missing) == 4
    resumed.run()

    def lose_a_worker_and_the_file(done):
        if file.exists():
            workers[0].kill()
            file.unlink()

    Comparison(CompareSettings(**settings, out=tmp_path / "far", scheduler=address)).run(
        lose_a_worker_and_the_file
    )
    assert without_times(results_in(tmp_path / "far")) == without_times(results_in(tmp_path / "local"))


@pytest.mark.slow
def test_quick_reproduction_measures_every_claim(saloc, tmp_path):
    assert saloc("reproduce", "--quick", "--out", "out", "--jobs", 1)[0] == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Hedge beats each of its experts" in page and "not measured" not in page
    assert {row["status"] for row in results_in(tmp_path / "out" / "baselines")} == {"finished"}
    assert saloc("report", "out", "--width", "column", "--out", "paper")[0] == 0
    assert r"\begin{table}" in (tmp_path / "paper/tables/other-claims.tex").read_text("utf-8")


def test_ablations_are_found_in_a_reproduction_of_release_0_1(tmp_path):
    for scenario in ("lemniscate", "adversarial"):
        (tmp_path / scenario).mkdir()
        runs = [
            {"method": name, "scenario": scenario, "seed": 0, "folder": name}
            for name in ("paper", "eta0.1_sigma3_tau2")
        ]
        write_plan(tmp_path / scenario, runs)
    (row,) = _read_ablations(tmp_path, Results([])).cells["eta0.1_sigma3_tau2", "adversarial"]
    assert (row["method.eta"], row["method.sigma"], row["method.history"]) == (0.1, 3, 2)


def test_intervals_are_students_and_differences_are_paired():
    values = np.array([0.31, 0.42, 0.28, 0.39])
    mean, margin = estimate(values)
    assert (mean - margin, mean + margin) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    rows = [
        {
            "method": method,
            "scenario": "s",
            "seed": seed,
            "status": "finished",
            "tracking_error": value + shift,
        }
        for method, shift in (("a", 0), ("b", 0.01))
        for seed, value in enumerate(values)
    ]
    assert Results(rows[:4] + rows[:3:-1]).difference("b", "a", "s") == pytest.approx((0.01, 0))


@pytest.mark.parametrize(
    ("ratios", "verdict"),
    [
        ([0.5, 0.51], "holds"),
        ([2, 2.01], "fails"),
        ([0.8, 1.1], "holds, within the interval"),
        ([1, np.nan], "not measured"),
    ],
)
def test_verdicts(ratios, verdict):
    assert Claim("", "", "", np.array(ratios), high=1).verdict == verdict


def performed(folder, **settings):
    """A comparison's jobs and the sizes of its batches, which are done in this process."""
    comparison = Comparison(CompareSettings(out=folder / "study", **settings))
    batches = comparison._batches(1)
    for batch in batches:
        keep(batch.perform(batch.recipes, folder / "scratch"), comparison.folder)
    return comparison.jobs, [len(batch.jobs) for batch in batches]


def assert_as_if_alone(jobs, folder):
    for job in jobs:
        alone = Simulation(job.settings.changed(out=folder / "alone", overwrite=True)).run(draw=False)
        batched = read_run(folder / "study" / job.key)
        assert (batched.summary["status"], batched.tables.keys()) == (
            alone.summary["status"],
            alone.tables.keys(),
        )
        for name in alone.tables.keys() - {"timing"}:
            assert list(batched.tables[name]) == list(alone.tables[name])
            np.testing.assert_allclose(
                list(batched.tables[name].values()), list(alone.tables[name].values()), rtol=1e-5, atol=1e-6
            )


@pytest.mark.slow
def test_a_run_does_not_depend_on_its_batch(tmp_path, track_file):
    short = track_file(np.arange(0, 0.46, 0.013))
    jobs, sizes = performed(
        tmp_path,
        methods=["adaptive", "paper"],
        scenarios=["star", "random-walk", "adversarial", str(short)],
        **{"seeds": 2, "duration": 0.5, "dtype": "float64", "latency": 0.03, "compensate": True},
        **{"sensor_rate": 30, "sensor_delay": 0.05, "dropout": 0.2},
    )
    assert sizes == [16]
    assert_as_if_alone(jobs[1::3], tmp_path)


@pytest.mark.parametrize("fault", ["diverge", "raise", "scenario"])
def test_one_that_goes_wrong_in_a_batch_harms_no_other(tmp_path, monkeypatch, fault):
    def forecast(self):
        on_the_star = (self.last[:, 1] > 0.5)[:, None, None] & torch.as_tensor(self.ticks > 5).view(-1, 1, 1)
        if fault == "raise" and on_the_star.any():
            raise ArithmeticError
        in_the_middle = torch.arange(10).view(10, 1) == 4
        return self.last.unsqueeze(1).expand(-1, 10, -1).where(~(on_the_star & in_the_middle), np.nan)

    if fault == "scenario":
        path = Star.path
        monkeypatch.setattr(Star, "path", lambda self, times: path(self, times) if times[0] < 0.1 else 1 / 0)
    else:
        monkeypatch.setattr(Hold, "forecast", forecast)
    jobs, sizes = performed(tmp_path, methods=["hold"], scenarios=["star", "sinusoid"], seeds=1, duration=0.5)
    run = read_run(tmp_path / "study" / jobs[0].key)
    status, cause, duration = {
        "diverge": ("diverged", "not finite at 0.10 s", 0.5),
        "raise": ("failed", "ArithmeticError", 0.1),
        "scenario": ("failed", "ZeroDivisionError", 0.1),
    }[fault]
    assert (sizes, run.summary["status"], run.summary["duration"]) == ([2], status, duration)
    assert cause in run.summary["reason"] and (run.folder / "error.txt").exists() == (status == "failed")
    assert_as_if_alone(jobs[1:], tmp_path)


@pytest.mark.slow
def test_a_folder_has_one_writer_and_a_killed_one_leaves_no_lock(saloc, tmp_path):
    flags = ["compare", "--methods", "hold", "--scenarios", "star", "--seeds", "1", "--out", "out"]
    with subprocess.Popen([sys.executable, "-m", "saloc_torch", *flags, "--duration", "9000"]) as first:
        try:
            while first.poll() is None and not list(tmp_path.glob("out/runs/*/*/*/scores.csv")):
                time.sleep(0.05)
            code, _, errors = saloc(*flags, "--duration", 0.1)
            children = psutil.Process(first.pid).children()
        finally:
            first.kill()
    assert code != 0 and "Another job is writing" in errors
    assert not psutil.wait_procs(children, timeout=10)[1] or all(
        each.status() == "zombie" for each in children
    )
    assert len(Comparison(CompareSettings.load("out/settings.yaml", out="out", duration=0.1)).missing) == 1


def test_only_what_the_pursuer_cannot_sway_is_shared():
    class Shy(Curve):
        def reference(self, times, target, pursuer): ...

    names = ("star-lissajous", "random-walk", "lemniscate-adversarial")
    assert [influences(make_scenario(each)) for each in (*names, Shy)] == [
        set(),
        {"seed"},
        *[{"seed", "pursuer"}] * 2,
    ]


def test_a_rival_that_diverges_is_beaten_and_one_that_failed_is_not_known():
    statuses = {"paper": "finished", "wild": "diverged", "broken": "failed"}
    results = Results(
        [
            {"method": method, "scenario": "s", "seed": seed, "status": status, "tracking_error": 1.0}
            for method, status in statuses.items()
            for seed in range(2)
        ]
    )
    pairs = (("paper", ["wild"]), ("wild", ["paper"]), ("paper", ["wild", "broken"]))
    assert [_ratio(results, "s", "", *pair, high=1).verdict for pair in pairs] == [
        "holds",
        "fails",
        "not measured",
    ]


def test_an_object_that_is_made_again_has_the_same_fingerprint_until_it_changes():
    def made(gain=1, seed=0):
        class Own(Curve):
            def path(self, times):
                return gain * times

        model = make_predictor("rff", seed=seed)
        model.update([0.0, 0.0, 1.0])
        return Own, model

    first, again = made(), made()
    assert list(map(digest_of, first)) == list(map(digest_of, again))
    assert not {*map(digest_of, first)} & {*map(digest_of, made(2, seed=1))}
    again[1].update([0.0, 0.0, 1.0])
    assert digest_of(first[1]) != digest_of(again[1])
    one, other = made()[1], made()[1]
    other.log_eta += 1e-3
    assert digest_of(one) != digest_of(other)
