import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saloc_torch.experiments.pretrain.data import LEADS, Clip, moments
from saloc_torch.experiments.pretrain.motion import generate
from saloc_torch.experiments.pretrain.sensors import interpolated, watch


@given(st.integers(0, 2**32 - 1))
def test_generated_motion_moves_at_a_usable_speed_and_is_watched_from_its_start(seed):
    rng = np.random.default_rng(seed)
    truth, observed, sampled = watch(rng, generate(rng))
    assert 0.01 < np.linalg.norm(np.diff(truth, axis=0), axis=1).mean() / 0.02 < 10
    assert observed.shape == truth.shape and np.isfinite(observed).all()
    assert sampled[0] == 0 and sampled[-1] < len(truth)


def test_a_moment_sees_only_its_past_and_is_labelled_by_its_future():
    times = 0.02 * np.arange(700)
    line = np.outer(times, [1, 0, 0])
    past, age, future = moments([Clip(interpolated(line, times, line))], np.array([[0.1, 0.9]]))
    np.testing.assert_allclose(future[0, :, 0], [0.02 * LEADS] * 2, atol=1e-5)
    np.testing.assert_allclose(past[0, :, 0].amin(1), -age[0, :, 0].clamp(max=10.4), atol=1e-5)
    assert past.max() == 0


@pytest.mark.slow
def test_training_from_scratch_lowers_the_error(saloc):
    code, out, _ = saloc("pretrain", "--steps", 8, "--out", "new")
    assert (code, "validation error fell" in out) == (0, True)
    assert "already holds a pretraining" in saloc("pretrain", "--out", "new")[2]


@pytest.mark.slow
def test_a_network_tuned_on_a_labs_motion_is_a_method_wherever_it_is_moved(saloc):
    t = np.arange(0, 12, 0.02)
    Path("lab").mkdir()
    Path("lab/junk.csv").write_text("nothing")
    zigzag = np.stack((t, t, np.abs(t % 0.9 - 0.45)), axis=1)
    np.savetxt("lab/zigzag.csv", zigzag, delimiter=",", header="t,x,y", comments="")
    code, out, errors = saloc("pretrain", "--recordings", "lab", "--steps", 10, "--out", "mine")
    assert (code, "validation error fell" in out, "junk.csv" in errors) == (0, True, True)
    shutil.move("mine", "moved")
    tuned, shipped = (
        json.loads(saloc("forecast", "lab/zigzag.csv", "--method", method, "--duration", 4, "--json")[1])
        for method in ("moved/network.npz", "pretrained")
    )
    assert tuned["method"] == "moved/network"
    assert tuned["prediction_error"] < shipped["prediction_error"]


@pytest.mark.parametrize(("name", "cause"), [("line.csv", "4 s of motion"), ("missing", "is no track")])
def test_recordings_that_teach_nothing_are_refused(saloc, track_file, name, cause):
    track_file(np.arange(0, 3, 0.02))
    code, _, errors = saloc("pretrain", "--recordings", name, "--out", "mine")
    assert (code, cause in errors, Path("mine").exists()) == (2, True, False)
