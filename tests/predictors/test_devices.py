import subprocess
import sys

import pytest
import torch

from saloc_torch import make_predictor


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("method", ["paper", "adaptive", "pretrained", "mlp"])
def test_cuda_agrees_with_the_cpu_and_never_synchronises(curve, method):
    here, there = make_predictor(method).double(), make_predictor(method).double().cuda()
    path = curve(120)
    for position, copy in zip(path, path.cuda(), strict=True):
        here.update(position)
        torch.cuda.set_sync_debug_mode("error" if there.ticks else "default")
        try:
            there.update(copy)
        finally:
            torch.cuda.set_sync_debug_mode("default")
    torch.testing.assert_close(there.predict().cpu(), here.predict(), atol=1e-6, rtol=0)


def test_state_follows_a_move_and_an_assignment(curve):
    model = make_predictor("hold")
    model.update(curve(1)[0])
    model.last = torch.ones(1, 3)
    assert model.double().predict().dtype == torch.float64
    assert model.predict().eq(1).all()
    assert model.state_dict()["last"].eq(1).all()


@pytest.mark.slow
def test_using_the_package_leaves_the_process_as_it_was(tmp_path):
    program = """
import os, torch
torch.set_num_threads(3)
before = dict(os.environ), os.getcwd(), torch.get_rng_state().tolist()
import saloc_torch
saloc_torch.run(duration=0.1, method="paper", out="here")
changed = {key for key in os.environ if os.environ[key] != before[0].get(key)}
assert not {key for key in changed if "ACADOS" in key or "THREADS" in key or "TERA" in key}, changed
assert (torch.get_num_threads(), os.getcwd(), torch.get_rng_state().tolist()) == (3, *before[1:])
assert os.listdir() == ["here"]
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@pytest.mark.parametrize("method", ["adaptive", "paper", "mlp", "kalman-ca"])
def test_autocast_changes_no_forecast(curve, method):
    model, twin = make_predictor(method), make_predictor(method)
    for position in curve(70, dtype=torch.float32):
        twin.update(position)
        with torch.autocast("cpu", torch.bfloat16):
            model.update(position)
            forecast = model.predict()
    assert torch.equal(forecast, twin.predict())
