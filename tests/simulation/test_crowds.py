import numpy as np
import pytest
from PIL import Image

import saloc_torch
from saloc_torch.experiments.run import Simulation
from saloc_torch.experiments.run_settings import RunSettings
from saloc_torch.report.animation import save_animation
from saloc_torch.simulation.crowds import Crowd, Square

CHASE = {"mpc": {"preset": "agile"}, "follow": {"distance": 1.5}, "track": {"body": "ann"}}
# Ann walks along y from 2 s on. Bo crosses 1.5 m behind her at 5 s, and Cy pops up beside the pursuer.
WALKERS = {
    "ann": (2, 6.6, lambda t: (0, t - 2)),
    "bo": (0, 6.6, lambda t: (1.2 * (t - 5), 1.5)),
    "cy": (6, 6.6, lambda t: (0.1, t - 3.5)),
}


@pytest.fixture
def walkers(tmp_path):
    lines = [
        f"{time:.1f},{name},{path(time)[0]:.4f},{path(time)[1]:.4f}\n"
        for name, (first, last, path) in WALKERS.items()
        for time in np.arange(first, last + 0.01, 0.1)
    ]
    (file := tmp_path / "walkers.csv").write_text("t,id,x,y\n" + "".join(lines))
    return file


def chase(**settings):
    return Simulation(RunSettings.load(CHASE, **settings)).run(draw=False)


def nearest_to_bo(run):
    trace = run.tables["trace"]
    x, y = WALKERS["bo"][2](trace["t"] + 2)
    return np.hypot(trace["pursuer_x"] - x, trace["pursuer_y"] - y).min()


@pytest.mark.slow
def test_a_chase_keeps_clear_of_the_files_other_bodies(walkers, tmp_path):
    blind = saloc_torch.Tracker("kalman-cv", mpc=CHASE["mpc"], follow=CHASE["follow"])
    methods = {"kalman": "kalman-cv", "told": "optimal", "blind": blind}
    runs = {
        name: chase(scenario=walkers, method=method, avoid={}, out=tmp_path / name)
        for name, method in methods.items()
    }
    for name, run in runs.items():
        assert run.summary["nearest_body"] == pytest.approx(nearest_to_bo(run), abs=0.01)
        assert run.summary["near_misses"] == (name == "blind") == (nearest_to_bo(run) < 0.48)
    np.testing.assert_allclose(runs["kalman"].predictor.position(), [0, 4.6, 1], atol=0.02)
    table = runs["blind"].tables["bodies"]
    bo = table["body"] == -1
    assert runs["blind"].summary["body_names"] == {"-1": "bo", "-2": "cy"}
    np.testing.assert_allclose(table["x"][bo], 1.2 * (table["t"][bo] - 3), atol=1e-3)
    assert table["t"][~bo].min() == pytest.approx(4)


@pytest.mark.slow
def test_a_comparison_counts_near_misses_in_the_built_in_crowd(saloc, tmp_path):
    flags = "--methods kalman-cv --scenarios crowd star --seeds 2 --duration 0.3 --jobs 1"
    code, _, errors = saloc("compare", *flags.split(), "--avoid.distance", 0.6, "--out", "study")
    assert code == 0, errors
    assert "Near misses" in (tmp_path / "study/report.html").read_text()
    run = saloc_torch.read_run(next((tmp_path / "study/runs").glob("**/*crowd*/**/summary.json")).parent)
    assert np.count_nonzero(run.tables["bodies"]["t"] == 0) == 12
    assert Image.open(save_animation(run)).n_frames == 3


def test_a_team_counts_the_near_misses_of_each_pursuer(tmp_path):
    rows = "".join(f"{t / 10},ann,0,0\n{t / 10},bo,1.5,0\n" for t in range(13))
    (file := tmp_path / "pair.csv").write_text("t,id,x,y\n" + rows)
    summary = chase(scenario=file, method="hold", team={"size": 2}, out=tmp_path / "run").summary
    assert (summary["near_misses"], summary["team_near_misses"]) == (0, 1)


def test_a_body_hides_the_target_from_a_camera(tmp_path):
    rows = "".join(f"{t / 10},ann,0,0\n{t / 10},bo,-0.7,{t / 5 - 1}\n" for t in range(11))
    (file := tmp_path / "pair.csv").write_text("t,id,x,y\n" + rows)
    settings = RunSettings.load(CHASE, scenario=file, method="hold", camera={}, out=tmp_path / "run")

    trace = Simulation(settings).run(draw=False).tables["trace"]
    assert trace["in_view"][[0, 25, -1]].tolist() == [1, 0, 1]


def test_forecast_scores_every_body_unless_one_is_named(walkers):
    # `hold` is out by the speed times the lead and the sample's age; Cy leaves too soon to be scored.
    lag = np.mean([np.sqrt(np.mean((0.1 * np.arange(1, 11) + age) ** 2)) for age in 0.02 * np.arange(5)])
    one, every = (saloc_torch.forecast(walkers, "hold", track=track) for track in ({"body": "bo"}, {}))
    assert one["prediction_error"] == pytest.approx(1.2 * lag, rel=0.01)
    assert (every["bodies"], every["forecasts"]) == (3, 181 + 281)
    assert every["prediction_error"] == pytest.approx(lag * (181 + 1.2 * 281) / 462, rel=0.01)
    assert saloc_torch.forecast(walkers, "optimal")["prediction_error"] == 0


def test_generated_walkers_are_seeded_walk_and_keep_apart():
    square = Square(people=10, seed=3)
    bodies = square.others(40)
    paths = Crowd(bodies, 40).positions(ticks := np.arange(0, 2000, 5))
    assert len(bodies) > 25
    assert np.isfinite(paths[..., 0]).sum(0).tolist() == [10] * len(ticks)
    assert 0.9 < np.nanmedian(np.linalg.norm(np.diff(paths, axis=1), axis=2)) / 0.1 < 1.4
    assert np.nanmin(np.linalg.norm(paths - square.path(ticks / 50), axis=2)[:, 10:]) > 0.3
    np.testing.assert_array_equal(
        Square(people=10, seed=3).others(5)["2"].positions[:40], bodies["2"].positions[:40]
    )
    assert not np.allclose(Square(people=10, seed=4).others(1)["2"].positions[0], bodies["2"].positions[0])
