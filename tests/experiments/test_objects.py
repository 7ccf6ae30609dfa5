"""Methods and scenarios that are given as Python objects."""

import copy
import functools
import importlib
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import torch

import saloc_torch
from saloc_torch import Curve, RunSettings, SalocError, make_predictor, read_track
from saloc_torch.experiments.run import Simulation
from saloc_torch.methods.plugins import MOVED
from saloc_torch.predictors.filters.kalman import KalmanCV
from saloc_torch.simulation.scenarios import RandomWalk, make_scenario


def quick_run(folder, **settings):
    return Simulation(RunSettings(out=folder, overwrite=True, duration=0.6, **settings)).run(draw=False)


class Line(Curve):
    def path(self, times):
        return np.stack((0.5 * times, 0 * times, 0 * times + 1), axis=1)


def test_a_predictor_a_class_and_a_function_run_as_their_name_does(tmp_path):
    named = quick_run(tmp_path, method={"name": "kalman-cv", "damping": 3})
    mine = KalmanCV(damping=3)
    for method in (
        mine,
        {"name": KalmanCV, "damping": np.int64(3)},
        functools.partial(KalmanCV, damping=3),
        lambda: mine,
        {"name": "hedge", "experts": [mine]},
    ):
        assert quick_run(tmp_path, method=method).summary["regret"] == pytest.approx(named.summary["regret"])
    assert named.summary["repeatable"] and not mine.ticks


def test_the_users_objects_are_left_as_they_were(tmp_path, curve):
    model, walk = make_predictor("paper").double(), RandomWalk(seed=3)
    for position in curve(20):
        model.update(position)
    before = copy.deepcopy((model.state_dict(), vars(walk)))
    first, second = (quick_run(tmp_path, method=model, scenario=walk).summary for _ in range(2))
    torch.testing.assert_close((model.state_dict(), vars(walk)), before)
    assert first["regret"] == second["regret"] and (first["method"], first["scenario"]) == (
        "paper",
        "RandomWalk",
    )


def test_a_track_and_an_array_run_as_their_file_does(tmp_path, track_file):
    track = read_track(file := track_file())
    rows = np.column_stack((track.times + 100, track.positions))
    regrets = [
        quick_run(tmp_path / "run", method="hold", scenario=each).summary["regret"]
        for each in (file, track, rows)
    ]
    assert regrets[1:] == pytest.approx(regrets[:2])


def test_a_run_that_its_settings_cannot_repeat_says_so(tmp_path, saloc):
    run = quick_run(tmp_path / "run", method="hold", scenario=Line)
    assert run.summary["repeatable"] is False
    assert (run.folder / "settings.yaml").read_text().startswith("# Not repeatable")
    assert "held Line, a Python object" in saloc("run", "--config", "run/settings.yaml")[2]
    again = Simulation(RunSettings.load("run/settings.yaml", scenario=Line())).run(draw=False)
    assert again.summary["regret"] == run.summary["regret"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": 3}, "method: must be a name"),
        ({"method": torch.zeros(3)}, "not a Tensor"),
        ({"method": lambda: 3}, "not a saloc_torch.Predictor"),
        ({"method": KalmanCV(dt=0.1)}, "dt=0.1, but the loop needs 0.02"),
        ({"method": {"name": KalmanCV(), "damping": 1}}, "made already"),
        ({"scenario": object()}, "not a object"),
    ],
)
def test_what_will_not_do_is_named(tmp_path, settings, cause):
    with pytest.raises(SalocError, match=cause):
        quick_run(tmp_path, **settings)


@pytest.mark.slow
def test_classes_of_a_script_with_no_main_guard_work_with_several_jobs(tmp_path):
    script = """
        import numpy as np, saloc_torch
        print("started")

        class Mine(saloc_torch.Predictor):
            def learn(self, position, context):
                self.keep(last=position)

            def forecast(self):
                return self.last.unsqueeze(1).expand(-1, self.horizon, -1)

        rows = np.outer(np.arange(0, 2, 0.02), [1, 0.5, 0])
        settings = dict(methods=[Mine(), Mine, "hold"], scenarios=[rows], seeds=1, duration=0.5, out="study")
        results = saloc_torch.compare(**settings, jobs=2).results
        print([row["method"] for row in results], len({row["regret"] for row in results}))
        rows[:, 1] *= 2
        saloc_torch.compare(**settings)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["started", "['Mine (1)', 'Mine (2)', 'hold'] 1"]
    assert "an object that has changed" in done.stderr and (tmp_path / "study" / "report.html").exists()


@pytest.mark.parametrize(
    "path",
    [
        "rff:RFF",
        "hold:Hold",
        "kalman:KalmanCA",
        "imm:IMM",
        "networks:GRUExpert",
        "wiener:WienerBank",
        "presets:paper",
    ],
)
def test_class_paths_of_the_first_release_still_resolve(path):
    assert isinstance(make_predictor(f"saloc_torch.predictors.{path}"), saloc_torch.Predictor)


def test_every_moved_module_leads_somewhere():
    assert make_scenario("saloc_torch.world.scenarios:Star").start()[1] == 1
    assert all(importlib.import_module(module) for module in MOVED.values())
