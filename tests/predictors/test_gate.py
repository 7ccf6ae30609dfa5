import itertools
import math
import warnings

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from saloc_torch import SalocError, make_predictor
from saloc_torch.predictors.gate import OutlierGate

BAD = [math.nan, math.inf, -1e30, 1e6, 3.0]


def forecasts(model, path):
    return torch.stack([(model.update(position), model.predict())[1] for position in path])


@given(st.integers(0, 100), st.sampled_from([0, 0.002, 0.02]), st.sampled_from([0.1, 1, 10]))
def test_clean_readings_pass_unchanged(seed, noise, scale):
    generator = torch.Generator().manual_seed(seed)
    velocity = (0.05 * torch.randn(150, 3, generator=generator)).cumsum(0)
    path = scale * (0.02 * velocity.cumsum(0) + noise * torch.randn(150, 3, generator=generator))
    assert torch.equal(forecasts(make_predictor("hold"), path)[:, 0], path)


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_a_bad_reading_leaves_no_lasting_mark(curve, method):
    paths = curve(400, dtype=torch.float32).unsqueeze(1).repeat(1, 1 + len(BAD), 1)
    paths[200, 1:, 0] = torch.tensor(BAD)
    result = forecasts(make_predictor(method), paths)
    assert (result[:, 1:] - result[:, :1]).abs().max() < 0.3
    assert (result[-1, 1:] - result[-1, :1]).abs().max() < 0.01


@pytest.mark.parametrize("bad", [*BAD[:4], 30.0])
def test_a_bad_first_reading_is_survived(curve, bad):
    path = curve(300, dtype=torch.float32)
    clean = forecasts(make_predictor("kalman-ca"), path)
    path[0, 0] = bad
    assert (forecasts(make_predictor("kalman-ca"), path)[-1] - clean[-1]).abs().max() < 0.01


def test_a_stream_is_screened_alike_whatever_its_neighbour_reads(curve):
    paths = torch.stack((curve(120), curve(120)), 1)
    paths[[30, 31, 32, 33, 40, 41, 42, 43], 0] += 5
    alone = forecasts(make_predictor("hold"), paths[:, 0])
    paths[:, 1] = math.nan
    assert torch.equal(forecasts(make_predictor("hold"), paths)[:, 0], alone)


def test_a_missing_reading_coasts():
    model = make_predictor("hold")
    for tick in range(100):
        model.update([0.01 * tick, 0, 0])
    model.update(None)
    assert model.position()[0] == pytest.approx(1.0, abs=1e-4)


def test_a_lasting_jump_is_followed_without_a_jolt(curve):
    path = curve(200)
    clean = forecasts(make_predictor("kalman-cv"), path)
    path[100:, 0] += 50
    jumped = forecasts(make_predictor("kalman-cv"), path)
    jumped[..., 0] -= 50
    assert (jumped - clean)[106:].abs().max() < 0.4
    assert (jumped - clean)[-1].abs().max() < 1e-3


def test_wrong_shapes_are_named():
    model = make_predictor("hold")
    with pytest.raises(SalocError, match="dim="):
        model.update(torch.zeros(2))
    model.update(torch.zeros(4, 3))
    with pytest.raises(SalocError, match="reset"):
        model.update(torch.zeros(5, 3))
    with pytest.raises(SalocError, match="context"):
        model.update(torch.zeros(4, 3), torch.zeros(9))


def rest_then_dash(seed, speed, noise):
    """Two seconds at rest, then a curve that begins at full speed: the truth (ticks, 3), and its readings."""
    generator = torch.Generator().manual_seed(seed)
    time, rates = (0.02 * torch.arange(260.0) - 2).clamp(min=0), 0.5 + torch.rand(3, generator=generator)
    truth = 1 + speed * (rates * time.unsqueeze(1)).sin() / rates
    return truth, truth + noise * torch.randn(truth.shape, generator=generator)


@pytest.mark.slow
@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(0, 100), st.floats(0.2, 8), st.sampled_from([0, 0.0002, 0.002, 0.05]), st.booleans())
def test_adaptive_has_no_hidden_unit(seed, speed, noise, spike):
    truth, readings = rest_then_dash(seed, speed, noise)
    readings[170, 0] += 30 * spike
    units = torch.tensor([1, 1e-3, 400, 1e3]).view(-1, 1)  # metres, kilometres, pixels, millimetres
    result = forecasts(make_predictor("adaptive"), readings.unsqueeze(1) * units)[:210] / units.unsqueeze(-1)
    ahead = truth.unfold(0, 51, 1)[..., 5::5].mT.unsqueeze(1)
    errors = (result - ahead)[100:].square().sum(-1).mean(-1).sqrt().mean(0)
    assert errors[1:].tolist() == pytest.approx([errors[0].item()] * 3, rel=0.05)
    assert errors[0] < 0.5 * speed + 3 * noise


@pytest.mark.parametrize("scale_free", [False, True])
@pytest.mark.parametrize("noise", [0, 0.002])
def test_a_dash_costs_one_reading_at_most(scale_free, noise):
    _, readings = rest_then_dash(0, speed=30, noise=noise)
    assert (screened(readings, scale_free) != readings).any(1).nonzero().flatten().tolist() == [101]


def screened(readings, scale_free=True):
    gate = OutlierGate(3, 0.02, scale_free)
    gate.start(readings[:1])
    return torch.cat([gate.forward(reading.unsqueeze(0)) for reading in readings])


def test_a_coarse_or_slow_sensor_is_not_taken_for_a_jumping_target():
    line = torch.arange(300.0).unsqueeze(1).repeat(1, 3)
    for readings in ((line / 14).round(), line // 25 * 25):
        assert torch.equal(screened(readings).diff(dim=0)[50:], readings.diff(dim=0)[50:])


def test_an_outlier_among_the_first_readings_leaves_no_mark_on_adaptive(curve):
    paths = curve(150, dtype=torch.float32).unsqueeze(1).repeat(1, 9, 1)
    for stream, (at, size) in enumerate(itertools.product(range(4), (30, 1e30)), 1):
        paths[at, stream, 0] += size
    result = forecasts(make_predictor("adaptive"), paths)[-1]
    assert (result[1:] - result[0]).abs().max() < 0.1
    torch.testing.assert_close(
        result[0], forecasts(make_predictor("adaptive"), paths[:, 0])[-1], atol=1e-3, rtol=0
    )


def test_a_precision_that_cannot_hold_the_readings_is_warned_of_once(curve):
    on_a_map = curve(100) + torch.tensor([5e5, 4.6e6, 0])
    with pytest.warns(RuntimeWarning, match="float32.*float64.*origin") as caught:
        forecasts(make_predictor("adaptive"), on_a_map)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        forecasts(make_predictor("hold").double(), on_a_map)
        forecasts(make_predictor("hold"), torch.cat((curve(20, 0), curve(20, 0)[-1].expand(3000, 3))) + 100)
