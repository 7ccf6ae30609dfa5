import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from saloc_torch import read_run
from saloc_torch.experiments.compare.comparison import Comparison
from saloc_torch.experiments.compare.settings import CompareSettings
from saloc_torch.experiments.reproduce.claims import Claim
from saloc_torch.report.statistics import Results, estimate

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
    assert [(job.method, job.settings.seed) for job in again.missing[:3]] == [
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


def test_a_cluster_that_loses_a_worker_gives_the_local_results(tmp_path, track_file, cluster):
    address, workers = cluster
    file = track_file()
    settings = {
        "methods": ["paper", "hold"],
        "scenarios": ["adversarial", str(file)],
        "seeds": 2,
        "duration": 3,
    }

    def interrupt(done):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Comparison(CompareSettings(**settings, out=tmp_path / "local", jobs=1)).run(interrupt)
    assert [row["status"] for row in results_in(tmp_path / "local")] == ["finished"] * 3 + ["missing"] * 5
    resumed = Comparison(CompareSettings(**settings, out=tmp_path / "local", jobs=1))
    assert len(resumed.missing) == 5
    resumed.run()

    def lose_a_worker_and_the_file(done):
        if done == 1:
            workers[0].kill()
            file.unlink()

    Comparison(CompareSettings(**settings, out=tmp_path / "far", scheduler=address)).run(
        lose_a_worker_and_the_file
    )
    assert without_times(results_in(tmp_path / "far")) == without_times(results_in(tmp_path / "local"))


def test_quick_reproduction_measures_every_claim(saloc, tmp_path):
    assert saloc("reproduce", "--quick", "--out", "out", "--jobs", 1)[0] == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Hedge beats each of its experts" in page and "not measured" not in page
    assert {row["status"] for row in results_in(tmp_path / "out" / "baselines")} == {"finished"}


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
