"""Grids over settings, in compare and forecast."""

import csv

import numpy as np
import pytest
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import saloc_torch
from saloc_torch import SalocError, read_run
from saloc_torch.cli.flags import parse
from saloc_torch.experiments.compare.comparison import Comparison
from saloc_torch.experiments.compare.settings import CompareSettings
from saloc_torch.experiments.run import Simulation
from saloc_torch.report.comparison_folder import read_results
from saloc_torch.report.statistics import Results
from saloc_torch.report.style import paper_style
from saloc_torch.report.sweep_figures import _grouped, sweep_figure

SWEEP = {"method.sigma": [0.1, 2.0], "scenario.speed": [0.5], "noise": [0.0, 0.05]}
SHARED = {"methods": ["rff", "hold"], "scenarios": ["star"], "seeds": 2, "duration": 1.5, "jobs": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    config = OmegaConf.create(SHARED | {"sweep": SWEEP})
    comparison = Comparison(CompareSettings.load(config, out=tmp_path_factory.mktemp("sweep")))
    comparison.run()
    return comparison.folder


@pytest.mark.slow
def test_each_point_is_the_run_that_its_columns_describe(folder, tmp_path):
    rows = list(csv.DictReader((folder / "results.csv").open()))
    assert len(rows) == 12 and {row["method"] for row in rows} == {"rff sigma=0.1", "rff sigma=2", "hold"}
    (row,) = (r for r in rows if (r["method.sigma"], r["noise"], r["seed"]) == ("2.0", "0.05", "1"))
    assert row["scenario"] == "star speed=0.5 noise=0.05"
    method, scenario = {"name": "rff", "sigma": 2}, {"name": "star", "speed": 0.5}
    settings = saloc_torch.RunSettings(
        method=method, scenario=scenario, noise=0.05, seed=1, duration=1.5, out=tmp_path
    )
    alone = Simulation(settings).run(draw=False)
    assert float(row["prediction_error"]) == pytest.approx(alone.summary["prediction_error"], rel=1e-5)


@pytest.mark.slow
def test_a_wider_grid_does_only_what_is_new(folder):
    settings = CompareSettings(**SHARED, out=folder, sweep=SWEEP | {"method.sigma": np.array([0.1, 1, 2])})
    assert {job.about["method"] for job in Comparison(settings).missing} == {"rff sigma=1"}


@pytest.mark.slow
def test_plots_and_tensorboard_show_the_means_over_seeds(folder):
    results, scenario = Results(read_results(folder)), "star speed=0.5 noise=0.05"
    groups = _grouped(results.rows, "method.sigma", ["method.sigma", "noise"], "scenario")
    with paper_style():
        axes = sweep_figure(groups, "method.sigma", "mean_cost", "Cost", results.interval).axes[1]
    means = [results.values(method, scenario, "mean_cost").mean() for method in results.methods]
    assert axes.get_title() == "star noise=0.05" and list(axes.lines[0].get_xdata()) == [0.1, 2]
    assert [*axes.lines[0].get_ydata(), axes.lines[-1].get_ydata()[0]] == pytest.approx(means)

    errors = [
        read_run(folder / row["folder"]).tables["trace"]["tracking_error"]
        for row in results.cells["hold", scenario]
    ]
    shown = (
        EventAccumulator(str(folder / "means" / "hold")).Reload().Scalars(f"2 Tracking error in m/{scenario}")
    )
    assert [point.value for point in shown] == pytest.approx(
        [np.mean(part) for part in np.split(np.array(errors), [50], 1)], rel=1e-5
    )


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ({"method.sigm": [1]}, "Did you mean 'method.sigma'"),
        ({"nois": [1]}, "Did you mean 'noise'"),
        ({"mpc.horizn": [1]}, "Did you mean 'mpc.horizon'"),
        ({"scenario.sigma": [1]}, "Unknown key to sweep"),
        ({"noise": [0, -1]}, "noise: must be"),
        ({"method": {"sigma": [1, -1]}}, "sigma must be"),
        ({"noise": 0.1}, "needs a list"),
        ({"noise": [1, 1.0]}, "a value twice"),
        ({"seeds": [1, 2]}, "cannot be swept"),
        ({"method.sigma": range(1, 1001), "method.eta": range(1, 1001)}, "2,000,002 runs"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_starts(tmp_path, sweep, cause):
    with pytest.raises(SalocError, match=cause):
        saloc_torch.compare(**SHARED, sweep=sweep, out=tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_flags_sweep_and_set_options():
    flags = "--sweep.wind [1,0,0] [2,0,0] --sweep.mpc.max-tilt 0.2 --method.eta 0.1 0.2"
    sweep = parse(CompareSettings, flags.split(), "", "", None).sweep
    assert sweep == {"wind": [[1, 0, 0], [2, 0, 0]], "mpc.max_tilt": [0.2], "method.eta": [[0.1, 0.2]]}


@pytest.mark.slow
def test_a_forecast_sweep_scores_each_point_as_it_would_alone(track_file, tmp_path):
    file = track_file(np.arange(0, 2, 0.02))
    sweep = {"noise": [0.0, 0.05], "method.coverage": [0.5]}
    rows = saloc_torch.forecast(file, "kalman-cv", sweep=sweep, jobs=1, out=tmp_path / "out")["results"]
    for row in rows:
        alone = saloc_torch.forecast(file, "kalman-cv", noise=row["noise"])
        assert row["prediction_error"] == pytest.approx(alone["prediction_error"])
    assert [row["family"].split()[-1] for row in rows] == ["noise=0", "noise=0.05"]
    assert (tmp_path / "out/figures/prediction_error-by-noise.pdf").exists()
    trial = EventAccumulator(str(max((tmp_path / "out/means").glob("*/*")))).Reload()
    assert trial.Scalars("summary/prediction_error")[0].value == pytest.approx(rows[1]["prediction_error"])
