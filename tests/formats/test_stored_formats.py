"""Files written by the release that brought their format. Never write them anew."""

import shutil
from pathlib import Path

import pytest

from saloc_torch import FlySettings, RunSettings, Tracker, make_predictor, read_run
from saloc_torch.experiments.compare.comparison import Comparison
from saloc_torch.experiments.compare.settings import CompareSettings

SAMPLES = Path(__file__).parent


def test_run_folder_1_opens_whole_and_is_drawn(saloc):
    run = read_run(shutil.copytree(SAMPLES / "run_1", "run"))
    assert [run.summary[key] for key in ("method", "status", "duration")] == ["paper", "finished", 0.4]
    assert set(run.tables) == {"trace", "scores", "experts", "timing"}
    assert run.tables["trace"]["tracking_error"].mean() == pytest.approx(run.summary["tracking_error"])
    assert saloc("report", "run")[0] == 0


def test_settings_1_repeat_their_run(saloc):
    assert RunSettings.load(SAMPLES / "run_1" / "settings.yaml").seed == 7
    assert saloc("run", "--config", SAMPLES / "run_1" / "settings.yaml", "--out", "again")[0] == 0
    stored = read_run(SAMPLES / "run_1").summary["regret"]
    assert read_run("again").summary["regret"] == pytest.approx(stored, rel=1e-3)


def test_flight_settings_1_load():
    settings = FlySettings.load(SAMPLES / "flight_settings_1.yaml")
    assert (settings.uri, settings.drone, settings.yes) == ("udp://127.0.0.1:19850", "crazysim", False)


def test_a_checkpoint_1_of_adaptive_keeps_its_parameters():
    model = make_predictor(SAMPLES / "checkpoint_1_adaptive.ckpt")
    assert (model.seed, model.log_power.exp().item()) == (3, pytest.approx(9))


def test_comparison_1_is_drawn_and_needs_no_run_redone(saloc):
    shutil.copytree(SAMPLES / "comparison_1", "study")
    assert Comparison(CompareSettings.load("study/settings.yaml", out="study")).missing == []
    assert saloc("report", "study")[0] == 0
    assert "1 of 1 runs finished" in Path("study/report.html").read_text("utf-8")


def test_forecast_benchmark_1_is_drawn(saloc):
    shutil.copytree(SAMPLES / "forecast_1", "scores")
    assert saloc("report", "scores")[0] == 0
    assert "Error over that of hold" in Path("scores/report.html").read_text("utf-8")


def test_network_1_gives_its_forecast():
    """All its weights are 0, but for biases that send it on along its heading at 0.3 of its speed."""
    model = make_predictor(SAMPLES / "network_1.npz", dim=2)
    for tick in range(100):
        model.update([0, 0.04 * tick])
    ahead = model.expert_forecasts()[model.expert_names.index("network")] - model.position()
    assert ahead[-1].tolist() == pytest.approx([0, 0.6], abs=0.02)


def test_a_checkpoint_2_goes_on_from_what_it_learned():
    model = make_predictor(SAMPLES / "checkpoint_2.ckpt")
    assert (model.ticks, model.predict()[-1, 0].item()) == (30, pytest.approx(0.39053, abs=1e-5))


def test_a_message_1_gives_its_sightings_and_its_plan():
    tracker = Tracker("hold", name="b", team={"separation": 0.6})
    tracker.receive((SAMPLES / "message_1.bin").read_bytes())
    tracker.command(0.1, [0.3, 0, 1, 0, 0, 0, 0, 0, 0])
    assert tracker.forecast[-1] == pytest.approx([1, 2, 3])
    assert tracker.violation == pytest.approx(0.3, abs=0.02)
