import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from saloc_torch import RunSettings, SalocError, make_predictor
from saloc_torch.methods import plugins
from saloc_torch.predictors.filters.hold import Hold
from saloc_torch.simulation.scenarios import make_scenario
from saloc_torch.testing import check_predictor

ROOT = Path(__file__).parents[1]


def documented(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/extending.md").read_text("utf-8"), re.DOTALL)


@pytest.fixture
def extension(tmp_path, monkeypatch):
    """The package that docs/extending.md describes, installed with its entry points."""
    (tmp_path / "my_lab.py").write_text("\n".join(documented("python")), "utf-8")
    metadata = tmp_path / "my_lab-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: my-lab\nVersion: 1.0\n")
    points = documented("toml")[0].replace("project.entry-points.", "").replace('"', "")
    (metadata / "entry_points.txt").write_text(
        points.replace("predictors]", "predictors]\nhold = my_lab:Coast")
    )
    monkeypatch.syspath_prepend(tmp_path)
    plugins._entry_points.cache_clear()
    yield tmp_path
    plugins._entry_points.cache_clear()


def follow_a_line(model, ticks=80):
    for tick in range(ticks):
        model.update(torch.tensor([0.01 * tick, 0.0, 1.0]))
    return model


@pytest.mark.parametrize("spec", ["coast", "my-network", {"name": "leader", "experts": ["coast", "hold"]}])
def test_documented_predictors_load_by_entry_point_and_keep_the_contract(extension, spec):
    check_predictor(spec, ticks=12)


def test_an_entry_point_adds_a_scenario(extension):
    reference = make_scenario({"name": "circle", "radius": 2.0}).reference(
        np.zeros(1), np.zeros(3), np.zeros(3)
    )
    np.testing.assert_allclose(reference[0], [2, 0, 1, 0, 1, 0], atol=1e-4)


def test_an_extension_cannot_replace_a_built_in(extension):
    assert type(make_predictor("hold")) is Hold


def test_yaml_names_classes_by_module_and_by_file(extension, monkeypatch):
    (extension / "examples").mkdir()
    shutil.copy(ROOT / "examples/custom_expert.py", extension / "examples")
    (extension / "lab.yaml").write_text(documented("yaml")[0], "utf-8")
    monkeypatch.chdir(extension)
    settings = RunSettings.load("lab.yaml")
    pool = follow_a_line(make_predictor(settings.method))
    assert pool.expert_names == ["Coast", "quick", "mlp", "hold"]
    assert pool.expert_weights()[-1] == pool.expert_weights().min() < 0.01
    assert make_scenario(settings.scenario).start()[0] == 1.5


def test_a_wrong_class_path_gets_one_line(extension):
    with pytest.raises(SalocError, match=r"Cannot load method 'my_lab:Missing': AttributeError"):
        make_predictor("my_lab:Missing")


def test_the_tutorials_expert_continues_a_line():
    model = runpy.run_path(str(ROOT / "examples/custom_expert.py"))["SmoothedVelocity"]()
    np.testing.assert_allclose(
        follow_a_line(model).predict()[:, 0], 0.79 + 0.05 * np.arange(1, 11), atol=1e-4
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_example_pool_mixes_every_kind_of_expert():
    pool = follow_a_line(make_predictor(RunSettings.load(ROOT / "examples/pool.yaml").method), ticks=30)
    kinds = {type(expert).__name__ for expert in pool.experts}
    assert kinds == {"RFF", "MLPExpert", "GRUExpert", "MODL", "KalmanCV", "KalmanCA"}
    assert pool.predict()[-1, 0] > 0.5
