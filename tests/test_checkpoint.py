import random
from pathlib import Path

import pytest
import torch

from saloc_torch import SalocError, make_predictor
from saloc_torch.methods.build import load_checkpoint
from saloc_torch.methods.checkpoint import describe, save_checkpoint

SAMPLE = Path(__file__).parent / "formats" / "checkpoint_1.ckpt"
PLUGIN = """
from pathlib import Path
from saloc_torch.predictors.filters.hold import Hold as Mine
Path(__file__).with_name("imported").touch()
"""


def forecast(model):
    for tick in range(30):
        model.update(torch.tensor([0.01 * tick, 0.0002 * tick**2, 1.0]))
    return model.predict()


def altered(path, **changes):
    torch.save({"saloc": describe("rff", make_predictor("rff")) | changes}, path)
    return path


def test_the_sample_of_format_1_still_opens():
    model = make_predictor(SAMPLE)
    bank = model.experts[0]
    torch.testing.assert_close(bank.log_eta.exp(), torch.tensor([0.5, 0.75]))
    torch.testing.assert_close(model.log_rate.exp(), torch.tensor(2.0))
    assert forecast(model)[0].tolist() == pytest.approx([0.34, 0.23, 1.0], abs=0.03)


@pytest.mark.parametrize(
    "method", ["adaptive", {"name": "paper", "mix": "average"}, {"name": "mlp", "width": 4}]
)
def test_a_saved_method_forecasts_the_same_under_any_seed_and_starts_afresh(tmp_path, method):
    model = make_predictor(method, seed=3, horizon=4)
    for parameter in model.parameters():
        parameter += 0.1
    expected = forecast(model)
    save_checkpoint(tmp_path / "best.ckpt", method, model)

    loaded = make_predictor(tmp_path / "best.ckpt", seed=4, dt=0.02)
    torch.testing.assert_close(forecast(loaded), expected)
    assert not any(parameter.requires_grad for parameter in loaded.parameters())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0.01}, "tuned with dt=0.02"),
        ({"step": 0.2}, "tuned with step=0.1"),
        ({"horizon": 5}, "cannot run with horizon=5"),
        ({"dim": 2}, "cannot run with dim=2"),
        ({"eta": 1}, "Unknown checkpoint option 'eta'"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(SalocError, match=message):
        load_checkpoint(SAMPLE, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 3}, "format 3; this version reads 1"),
        ({"timing": {}}, "damaged"),
        ({"parameters": {"log_eta": torch.tensor(torch.nan)}}, "damaged"),
        ({"parameters": {}}, "parameter frequencies differs"),
        ({"method": {"name": "rff", "features": 7}}, "parameter frequencies differs"),
        ({"method": "gone"}, "Unknown method 'gone'"),
        ({"seed": Path()}, "not safe to load"),
    ],
)
def test_wrong_contents_get_a_clear_error(tmp_path, changes, message):
    with pytest.raises(SalocError, match=message):
        load_checkpoint(altered(tmp_path / "x.ckpt", **changes))


def test_a_missing_or_foreign_file_gets_a_clear_error(tmp_path):
    with pytest.raises(SalocError, match="Cannot read"):
        load_checkpoint(tmp_path / "x.ckpt")
    torch.save(torch.zeros(3), tmp_path / "x.ckpt")
    with pytest.raises(SalocError, match="describes no method"):
        load_checkpoint(tmp_path / "x.ckpt")


def test_a_cut_or_flipped_file_is_refused_or_loads_unchanged(tmp_path):
    content, path, rng, refused = SAMPLE.read_bytes(), tmp_path / "x.ckpt", random.Random(0), 0
    expected = dict(load_checkpoint(SAMPLE).named_parameters())
    for trial in range(200):
        damaged, at = bytearray(content), rng.randrange(len(content))
        damaged[at] ^= 1 << rng.randrange(8)
        path.write_bytes(damaged if trial % 4 else content[:at])
        try:
            torch.testing.assert_close(
                dict(load_checkpoint(path).named_parameters()), expected, rtol=0, atol=0
            )
        except SalocError:
            refused += 1
    assert refused > 150


@pytest.mark.parametrize(
    "describe_with",
    [
        lambda code: code,
        lambda code: {"name": "hedge", "experts": ["hold", {"name": code}]},
        lambda code: {"name": "mlp", "optimizer": code},
    ],
)
def test_code_that_a_checkpoint_names_is_not_imported(tmp_path, describe_with):
    (tmp_path / "mine.py").write_text(PLUGIN)
    path = altered(tmp_path / "x.ckpt", method=describe_with(f"{tmp_path / 'mine.py'}:Mine"))
    with pytest.raises(SalocError, match="trust"):
        make_predictor(path)
    assert not (tmp_path / "imported").exists()


def test_trusted_code_is_imported(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGIN)
    path = altered(tmp_path / "x.ckpt", method=f"{tmp_path / 'mine.py'}:Mine", parameters={})
    (tmp_path / "trusted.yaml").write_text(f"name: {path}\ntrust: true")
    assert make_predictor(tmp_path / "trusted.yaml").label == "trusted"
    assert (tmp_path / "imported").exists()
