import functools
import math

import pytest
import torch

from saloc_torch import RFF, make_predictor
from saloc_torch.predictors.kernels.compiler import compiled
from saloc_torch.predictors.kernels.kernel import Kernel

USED = {
    "paper": {"gate", "rff.bank"},
    "adaptive": {
        "gate",
        "filters.scaled_imm",
        "regression.motion_features",
        "regression.recall",
        "regression.bank",
        "filters.wiener",
        "mixers.relative_hedge",
        "mixers.no_regret",
        "radius",
    },
}


@pytest.fixture
def taken(monkeypatch):
    """The names of the kernels that took a tick."""
    names, took_tick = set(), Kernel.took_tick

    def noting(self, module, **given):
        if took := took_tick(self, module, **given):
            names.add(self._name.removeprefix("saloc_torch.predictors."))
        return took

    monkeypatch.setattr(Kernel, "took_tick", noting)
    return names


@pytest.mark.parametrize("method", USED)
@pytest.mark.parametrize(
    ("dtype", "offset", "tolerance", "options"),
    [(torch.float32, 0, 1e-3, {}), (torch.float64, 5e3, 1e-7, {"dt": 0.05, "horizon": 4, "dim": 2})],
)
def test_all_state_in_c_equals_that_in_torch(curve, taken, method, dtype, offset, tolerance, options):
    paths = torch.stack([(1 + seed) * curve(170, seed=seed, dtype=dtype) for seed in range(4)], 1)
    paths = offset + paths.view(170, 2, 2, 3)[..., : options.get("dim", 3)]
    paths[90, 0, 0], paths[110, 1, 1], paths[130:, 0, 1] = math.nan, 1e6, paths[130:, 0, 1] + 30
    fast, plain = (make_predictor(method, native=native, **options).to(dtype) for native in (True, False))
    for positions in paths:
        plain.update(positions)
    assert not taken
    for positions in paths:
        fast.update(positions)
    assert taken == USED[method]
    torch.testing.assert_close(fast.predict(), plain.predict(), atol=tolerance, rtol=0)
    if dtype is torch.float64:
        torch.testing.assert_close(fast.state_dict(), plain.state_dict(), atol=tolerance, rtol=1e-5)


@pytest.mark.parametrize("features", [3, 8, 37])
def test_the_rff_kernel_takes_any_number_of_features(curve, features):
    fast, plain = (RFF(features=features, sigma=1, native=native) for native in (True, False))
    for position in curve(30):
        fast.update(position)
        plain.update(position)
    torch.testing.assert_close(fast.predict(), plain.predict())


@pytest.mark.parametrize("name", ["frequencies", "phases"])
def test_a_tensor_of_another_shape_never_reaches_c(curve, taken, name):
    bank = RFF()
    setattr(bank, name, torch.nn.Parameter(getattr(bank, name)[:, :4], requires_grad=False))
    with pytest.raises((RuntimeError, IndexError), match="size"):
        bank.update(curve(1)[0])
    assert "rff.bank" not in taken


def test_without_a_compiler_it_warns_once_and_runs_in_torch(curve, monkeypatch):
    monkeypatch.setenv("CC", "absent-cc")
    bank, other, plain = RFF(features=13), RFF(features=14), RFF(features=13, native=False)
    with pytest.warns(RuntimeWarning, match="absent-cc") as caught:
        for position in curve(8):
            for model in (bank, other, plain):
                model.update(position)
    assert len(caught) == 1
    torch.testing.assert_close(bank.predict(), plain.predict())


def test_a_kept_kernel_is_reused_and_a_damaged_one_is_built_again(tmp_path, monkeypatch):
    monkeypatch.setenv("SALOC_CACHE_DIR", str(tmp_path))
    build = functools.partial(
        compiled.__wrapped__,
        "saloc_torch.predictors.gate",
        (("REAL", "float"), ("SMOOTHING", 1), ("USUAL_FACTOR", 2), ("PEAK_FACTOR", 2)),
    )
    assert build()
    (kept,) = (tmp_path / "kernels").iterdir()
    whole, written = kept.read_bytes(), kept.stat().st_mtime_ns
    assert build() and kept.stat().st_mtime_ns == written
    kept.write_bytes(whole[:2000])
    assert build() and len(kept.read_bytes()) == len(whole)
    monkeypatch.setenv("SALOC_CACHE_DIR", str(kept / "not a folder"))
    assert build()
