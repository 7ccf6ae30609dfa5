"""Settings mean what was written, in any container, and what cannot be held is refused before it is made."""

import numpy as np
import pytest
from omegaconf import OmegaConf

from saloc_torch import RFF, Follow, MPCProblem, Obstacle, RunSettings, SalocError, make_predictor
from saloc_torch.cli.flags import parse
from saloc_torch.methods.recipes import resolve_method
from saloc_torch.predictors.base import Predictor


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "a.yaml").write_text(text)
        return RunSettings.load(tmp_path / "a.yaml")

    return load


def flags(text):
    return parse(RunSettings, text.split(), "saloc run", "", None)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("mpc: {max_tilt: yes}", "mpc.max_tilt"),
        ("mpc: {model: {mass: on}}", "mpc.model.mass"),
        ("mpc: {horizon: yes}", "mpc.horizon"),
        ("follow: {distance: true}", "follow.distance"),
        ("wind: [0, yes, 0]", "wind"),
        ("obstacles: [{at: [1, no], radius: 1}]", "obstacles.at"),
        ("track: {body: no}", "track.body"),
    ],
)
def test_yes_is_not_a_number(load, text, name):
    with pytest.raises(SalocError, match=f"^{name}: cannot be (true|false)"):
        load(text)


def test_yes_is_not_a_number_in_python_either():
    for make in lambda: MPCProblem(max_tilt=True), lambda: Follow(True), lambda: RFF(eta=True):
        with pytest.raises(SalocError, match="not True"):
            make()
    with pytest.raises(SalocError, match="sigma: cannot be true"):
        make_predictor({"name": "rff", "sigma": [0.1, True]})


def test_a_quoted_number_is_a_number_and_an_empty_group_has_its_defaults(load):
    settings = load('obstacles: [{at: ["1", 2], radius: "0.3"}]\nfollow:\ntrack:\nmpc:\n  model:\n')
    assert settings == RunSettings(obstacles=[Obstacle((1, 2), 0.3)])
    made = make_predictor({"name": "rff", "sigma": "2", "chained": "false", "horizon": "3"})
    assert (made.log_sigma.exp().item(), made.chained, made.horizon) == (2, False, 3)
    assert load('track: {body: "007"}').track.body == "007"


def test_any_mapping_or_sequence_will_do():
    values = {
        "method": {"name": "hedge", "experts": [{"name": "rff", "eta": [0.5, 0.25]}, "hold"]},
        "mpc": {"model": {"mass": 0.04}, "walls_low": [-5, -5, 0], "walls_high": [5, 5, 5]},
        "follow": {"distance": 1},
        "obstacles": [{"at": [1, 2], "radius": 0.3}],
        "track": {"columns": ["t", "x", "y"]},
        "wind": [0, 1, 2],
    }
    expected, config = RunSettings(**values), OmegaConf.create(values)
    assert RunSettings(**config) == RunSettings.load(config) == RunSettings().changed(**config) == expected
    values["method"]["experts"][0]["eta"], values["wind"] = np.array([0.5, 0.25]), np.arange(3)
    assert RunSettings(**values, seed=np.int64(0)).to_yaml() == expected.to_yaml()
    assert make_predictor(config.method).expert_names == ["rff1", "rff2", "hold"]


def test_options_are_flags_and_dotted_keys(tmp_path):
    settings = flags(
        "--method.sigma 1e-1 2 --method rff --method.weight-radius=5 --scenario.size -1 --method.chained no"
    )
    assert settings.method == {"name": "rff", "sigma": [0.1, 2], "weight_radius": 5, "chained": False}
    assert settings.scenario == {"name": "lemniscate", "size": -1}
    (tmp_path / "a.yaml").write_text("method: {name: hedge, experts: [rff, hold]}\nfollow.distance: 1\n")
    settings = flags(f"--config {tmp_path / 'a.yaml'} --method.experts.0.sigma 3 --follow.height 2")
    assert settings.method["experts"] == [{"name": "rff", "sigma": 3}, "hold"]
    assert settings.follow == Follow(distance=1, height=2)
    assert flags("--method hedge --method.experts rff").method["experts"] == ["rff"]
    with pytest.raises(SalocError, match="Did you mean 'sigma'"):
        make_predictor(flags("--method rff --method.sigm 1").method)


def test_a_pool_that_names_itself_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.yaml").write_text("name: hedge\nexperts: [hold, b.yaml]")
    (tmp_path / "b.yaml").write_text("name: hedge\nexperts: [./a.yaml]")
    (tmp_path / "c.yaml").write_text("method: &pool {name: hedge, experts: [*pool]}")
    with pytest.raises(SalocError, match=r"a.yaml names itself, through b.yaml"):
        resolve_method("a.yaml")
    pool = {"name": "hedge", "experts": []}
    pool["experts"].append(pool)
    for make in (
        lambda: resolve_method(pool),
        lambda: resolve_method("c.yaml"),
        lambda: RunSettings.load("c.yaml"),
    ):
        with pytest.raises(SalocError, match="contains itself"):
            make()


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ({"name": "hedge", "experts": ["adaptive"] * 5000}, "4096 experts in all"),
        (
            {"name": "hedge", "experts": [{"name": "hedge", "experts": ["hold"] * 100}] * 100},
            "4096 experts in all",
        ),
        ({"name": "hedge", "experts": [{"name": "rff", "eta": [0.1] * 9}] * 500}, "4,500 experts"),
        ({"name": "hedge", "experts": [{"name": "rff", "features": 1000}] * 4000}, "weights"),
        ({"name": "adaptive", "step": 1e6}, "horizon × step"),
        ({"name": "adaptive", "dt": 1e-7}, "dt must be at least"),
        ({"name": "paper", "spacing": 1e6}, "history × spacing"),
    ],
)
def test_what_is_too_large_is_refused_before_it_is_made(monkeypatch, method, cause):
    made, start = [], Predictor.__init__
    monkeypatch.setattr(Predictor, "__init__", lambda self, **common: made.append(start(self, **common)))
    with pytest.raises(SalocError, match=cause):
        make_predictor(method)
    assert len(made) <= 1
