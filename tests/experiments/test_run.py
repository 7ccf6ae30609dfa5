import errno
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import saloc_torch
from saloc_torch import AcadosMPC, SalocError, read_run
from saloc_torch.control.vehicles.crazyflie import rk4
from saloc_torch.experiments.run import Simulation
from saloc_torch.experiments.run_settings import RunSettings
from saloc_torch.report import recorder, run_folder
from saloc_torch.report.events import EventLog

MOTION = ("x", "y", "z", "vx", "vy", "vz")


def columns(table, prefix, names):
    return np.stack([table[f"{prefix}_{name}"] for name in names], axis=1)


def quick_run(folder, **settings):
    return Simulation(RunSettings(out=folder, **settings)).run(draw=False)


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    return saloc_torch.run(method="paper", duration=30, out=tmp_path_factory.mktemp("d é j à") / "run")


@pytest.mark.slow
def test_average_regret_falls_on_the_lemniscate(paper):
    regret = paper.tables["scores"]["average_regret"]
    assert 0 < regret[-1] < regret[750] < regret[100]


def test_figures_follow_their_definitions(paper):
    trace, scores, summary = paper.tables["trace"], paper.tables["scores"], paper.summary
    target = columns(trace, "target", MOTION)
    error = columns(trace, "pursuer", MOTION) - target
    effort = columns(trace, "command", ("roll", "pitch", "yaw", "thrust")) - [0, 0, 0, 0.028 * 9.81]
    cost = error**2 @ [20, 20, 20, 5, 5, 25] + 100 * (effort**2).sum(1)
    assert len(trace["t"]) == len(scores["t"]) == 1500
    assert summary["tracking_error"] == pytest.approx(np.linalg.norm(error[:, :3], axis=1).mean())
    assert summary["mean_cost"] == pytest.approx(cost.mean())
    assert summary["regret"] == pytest.approx(cost.sum() - scores["shadow_cost"].sum())

    mpc, state = AcadosMPC(), np.array([-0.3, 1, 1, 0, 0, 0, 0, 0, 0])
    for tick in range(200):
        command = mpc.command(state, target[tick : tick + 51 : 5])
        assert scores["shadow_cost"][tick] == pytest.approx(
            mpc.problem.cost(state, target[tick], command), abs=1e-5
        )
        state = np.array(rk4(state, command, mpc.problem.model.parameters, 0.02))


def test_tensorboard_reads_all_that_is_promised(paper):
    events = EventAccumulator(str(paper.folder)).Reload()
    wanted = {"regret/total", "regret/average", "cost/pursuer", "error/tracking", "error/prediction"}
    wanted |= {"step_time/predict_ms", "step_time/control_ms", "expert_weight/P1", "expert_loss/P4"}
    assert wanted <= set(events.Tags()["scalars"])
    assert events.Scalars("regret/total")[-1].value == pytest.approx(paper.summary["regret"], rel=1e-6)
    assert events.Images("paths")[0].encoded_image_string.startswith(b"\x89PNG")
    assert b"method: paper" in events.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]


@pytest.mark.slow
def test_saved_settings_repeat_a_run_and_another_seed_does_not(saloc, tmp_path):
    first = quick_run(tmp_path / "a", method="paper", scenario="adversarial", seed=4, duration=2, noise=0.01)
    assert saloc("run", "--config", "a/settings.yaml", "--out", "b")[0] == 0
    for name in ("trace.csv", "scores.csv", "experts.csv", "settings.yaml"):
        assert (tmp_path / "b" / name).read_bytes() == (tmp_path / "a" / name).read_bytes()
    other = quick_run(tmp_path / "c", method="paper", scenario="adversarial", seed=5, duration=2, noise=0.01)
    assert other.summary["regret"] != first.summary["regret"]


def test_knowing_the_future_of_a_track_has_no_regret(tmp_path, track_file):
    run = quick_run(tmp_path / "run", method="optimal", scenario=str(track_file()))
    assert (run.summary["duration"], run.summary["regret"], run.summary["prediction_error"]) == (4, 0, 0)


def test_a_gap_is_flown_through_and_not_scored(tmp_path, track_file):
    file = track_file(np.concatenate((np.arange(0, 3, 0.02), np.arange(5, 8, 0.02))))
    run = quick_run(tmp_path / "run", method="kalman-cv", scenario=str(file))
    scores = run.tables["scores"]
    assert np.isnan(scores["prediction_error"][(scores["t"] > 2) & (scores["t"] < 4.99)]).all()
    assert (run.summary["status"], run.summary["solver_failures"]) == ("finished", 0)
    assert run.tables["trace"]["tracking_error"][-1] < 0.15


def test_the_torch_solver_flies_the_same_run(tmp_path):
    settings = {"method": "kalman-ca", "scenario": "star", "duration": 1}
    on_acados, on_torch = (
        quick_run(tmp_path / name, solver=name, **settings) for name in ("acados", "torch")
    )
    assert on_torch.summary["solver"] == "torch"
    assert on_torch.summary["mean_cost"] == pytest.approx(on_acados.summary["mean_cost"], rel=0.01)


def test_a_folder_is_replaced_only_when_asked_and_only_if_it_is_a_run(tmp_path):
    quick_run(tmp_path / "run", method="paper", duration=0.2)
    (tmp_path / "run" / "notes.txt").write_text("mine")
    with pytest.raises(SalocError, match="--overwrite"):
        quick_run(tmp_path / "run", method="hold", duration=0.2)
    assert "experts" not in quick_run(tmp_path / "run", method="hold", duration=0.2, overwrite=True).tables
    assert (tmp_path / "run" / "notes.txt").read_text() == "mine"
    with pytest.raises(SalocError, match="not a run"):
        quick_run(tmp_path, method="hold", duration=0.2, overwrite=True)


@pytest.mark.parametrize(("how", "status"), [(signal.SIGTERM, "interrupted"), (signal.SIGKILL, "unfinished")])
@pytest.mark.slow
def test_a_run_that_is_cut_short_still_opens(saloc, tmp_path, how, status):
    command = [
        sys.executable,
        "-m",
        "saloc_torch",
        "run",
        "--method",
        "paper",
        "--duration",
        "9000",
        "--out",
        "cut",
    ]
    with subprocess.Popen(command, cwd=tmp_path) as process:
        scores = tmp_path / "cut" / "scores.csv"
        while process.poll() is None and not (scores.exists() and scores.stat().st_size > 5000):
            time.sleep(0.05)
        process.send_signal(how)
    with (tmp_path / "cut" / "trace.csv").open("a") as trace:
        trace.write("12.3,0.4")
    run = read_run(tmp_path / "cut")
    assert run.summary["status"] == status and run.summary["duration"] > 1 and run.summary["regret"] > 0
    assert saloc("report", "cut")[0] == 0
    assert status.capitalize() in (tmp_path / "cut" / "report.html").read_text()


def test_a_full_disk_stops_the_run_and_keeps_what_was_written(tmp_path, monkeypatch):
    add = EventLog.add

    def until_full(self, table, block):
        if block["t"][-1] > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        add(self, table, block)

    monkeypatch.setattr(EventLog, "add", until_full)
    with pytest.raises(SalocError, match="No space left on device"):
        quick_run(tmp_path / "run", method="hold", duration=9000)
    assert 2 < read_run(tmp_path / "run").summary["duration"] < 20


def test_long_tables_are_drawn_from_disk_with_the_same_values(paper, monkeypatch):
    monkeypatch.setattr(run_folder, "LONG_TABLE", 0)
    monkeypatch.setattr(run_folder, "BLOCK_ROWS", 700)
    spooled = run_folder.read_to_draw(paper.folder).tables
    assert not isinstance(spooled["trace"], dict)
    np.testing.assert_equal({name: dict(table) for name, table in spooled.items()}, paper.tables)


def test_a_tracker_steers_on_when_its_disk_is_full_and_says_what_was_lost(tmp_path, monkeypatch):
    def full(self, table, block):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fly(times):
        for now in times:
            for each in (recorded, plain):
                each.observe(now, [now, 0, 0])
            np.testing.assert_array_equal(recorded.command(now, np.zeros(9)), plain.command(now, np.zeros(9)))

    monkeypatch.setattr(recorder, "FLUSH_INTERVAL", 0.005)
    recorded, plain = saloc_torch.Tracker("hold", out=tmp_path), saloc_torch.Tracker("hold")
    fly(np.arange(51) / 50)
    time.sleep(0.1)
    monkeypatch.setattr(EventLog, "add", full)
    with pytest.warns(RuntimeWarning, match="No space left on device.*goes on steering") as caught:
        for start in range(51, 151, 10):
            fly(np.arange(start, start + 10) / 50)
            time.sleep(0.02)
    with pytest.warns(RuntimeWarning, match=r"Of 3\.0 s, all after 0\.\d s is lost"):
        run = recorded.close()
    assert len(caught) == 1 and run.summary["status"] == "failed" and 0 < run.summary["duration"] < 3


def test_a_later_format_is_refused_by_name(tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps({"format": 99, "status": "finished"}))
    with pytest.raises(SalocError, match="format 99"):
        read_run(tmp_path)


def test_a_wild_row_and_map_coordinates_change_no_figure(tmp_path):
    t = np.arange(0, 4, 0.05)
    clean = np.stack((t, np.sin(t), np.cos(t), 0 * t + 1), axis=1)
    wild, far = clean.copy(), clean + np.array([0, 5e5, 4.6e6, 0])
    wild[40, 1] += 30
    summaries = []
    for name, rows in {"clean": clean, "wild": wild, "far": far}.items():
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=",", header="t,x,y,z", comments="")
        scenario = {"name": str(tmp_path / f"{name}.csv"), "label": "mine"}
        summaries.append(quick_run(tmp_path / name, method="kalman-ca", scenario=scenario, noise=0).summary)
    for summary in summaries[1:]:
        assert (summary["status"], summary["scenario"]) == ("finished", "mine")
        for figure in ("tracking_error", "prediction_error", "mean_cost"):
            assert summary[figure] == pytest.approx(summaries[0][figure], rel=0.05)


def test_overwriting_spares_other_tools_folders_and_the_runs_own_track(tmp_path):
    (tmp_path / "summary.json").write_text('{"accuracy": 1}')
    with pytest.raises(SalocError, match="not a run"):
        quick_run(tmp_path, method="hold", overwrite=True)
    folder = quick_run(tmp_path / "run", method="hold", duration=0.2).folder
    with pytest.raises(SalocError, match="its own track"):
        quick_run(folder, method="hold", scenario=folder / "trace.csv", overwrite=True)


@pytest.mark.slow
def test_a_run_starts_from_the_learner_that_another_saved(tmp_path):
    settings = {"scenario": "sinusoid", "dtype": "float64"}
    first = quick_run(tmp_path / "first", method="paper", duration=6, save_predictor=True, **settings)
    assert first.predictor.ticks == 350 and read_run(first.folder).predictor is None
    file, settings["duration"] = first.folder / "predictor.ckpt", 3
    torch.testing.assert_close(saloc_torch.make_predictor(file).predict(), first.predictor.predict())
    saved, held, fresh = (
        quick_run(tmp_path / str(index), method=method, **settings).summary["prediction_error"]
        for index, method in enumerate((file, first.predictor, "paper"))
    )
    assert saved == pytest.approx(held) and saved < 0.9 * fresh
    for method, out, cause in ((file, "first", "its own method"), (first.predictor, "b", "Python object")):
        with pytest.raises(SalocError, match=cause):
            quick_run(tmp_path / out, method=method, save_predictor=True, overwrite=True)


def test_compensation_alone_takes_back_most_of_what_latency_costs(tmp_path):
    prompt, late, compensated = (
        quick_run(tmp_path / str(index), method="optimal", scenario="star", duration=2, **flags).summary[
            "mean_cost"
        ]
        for index, flags in enumerate(({}, {"latency": 0.2}, {"latency": 0.2, "compensate": True}))
    )
    assert prompt < compensated < late


@pytest.mark.parametrize("label", ['a\nb,"c', "a\rb"])
def test_a_label_may_hold_a_newline_and_a_comma(tmp_path, label):
    experts = [{"name": "hold", "label": label}, "kalman-cv"]
    run = quick_run(tmp_path, method={"name": "hedge", "experts": experts}, duration=0.3)
    assert run.tables["experts"][f"weight/{label}"][0] == 0.5
