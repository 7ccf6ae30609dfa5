import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from saloc_torch import make_predictor
from saloc_torch.predictors.filters.hold import Hold
from saloc_torch.predictors.filters.spectra import innovations_form
from saloc_torch.predictors.filters.velocities import spaced_lags, velocity_filters
from saloc_torch.predictors.filters.wiener import WienerBank
from saloc_torch.predictors.regression import ridge as regression
from saloc_torch.predictors.regression.bank import SPECTRAL, Member, RidgeBank
from saloc_torch.predictors.regression.motion_features import MotionFeatures
from saloc_torch.predictors.regression.recall import Recall

TICKS = 1500


def knot(ticks, dt=0.02):
    t = dt * np.arange(ticks)
    ring = 1 + 0.4 * np.cos(1.9 * t)
    return np.stack((ring * np.cos(0.7 * t), ring * np.sin(0.7 * t), 0.4 * np.sin(1.9 * t)), axis=1)


def distances(model, truth, seen):
    """How far each forecast (ticks, streams, horizon) was from the truth, and its radius."""
    stride, missed, radii = model.stride, [], []
    for tick in range(len(seen) - 10 * stride):
        model.update(torch.tensor(seen[tick]))
        future = truth[tick + stride :: stride][:10].swapaxes(0, 1)
        missed.append(np.linalg.norm(model.predict().numpy() - future, axis=-1))
        radii.append(model.radius().numpy() if model.calibration else None)
    return np.array(missed), np.array(radii)


@pytest.fixture(scope="module")
def outcomes():
    """A curve that is no scenario: as it is, far away, enlarged, without noise, and with much."""
    path, noise = knot(TICKS)[:, None], np.random.default_rng(7).normal(0, 0.002, (TICKS, 1, 3))
    truth = np.concatenate((path, path + 200, 10 * path, path, path), axis=1)
    seen = truth + noise * np.array([1, 1, 10, 0, 10])[:, None]
    return {name: distances(make_predictor(name), truth, seen) for name in ("adaptive", "kalman-ca", "imm")}


@pytest.mark.slow
def test_it_beats_the_filters_at_each_noise(outcomes):
    ours, *filters = (missed.mean((0, 2)) for missed, _ in outcomes.values())
    assert (ours < 0.75 * np.min(filters, axis=0)).all()


def test_place_and_size_do_not_matter(outcomes):
    usual, moved, enlarged, *_ = outcomes["adaptive"][0].mean((0, 2))
    assert moved == pytest.approx(usual, rel=0.02)
    assert enlarged / 10 == pytest.approx(usual, rel=0.2)


def test_radii_cover_nine_forecasts_in_ten(outcomes):
    missed, radii = outcomes["adaptive"]
    np.testing.assert_allclose((missed <= radii).mean((0, 2)), 0.9, atol=0.05)


def test_any_predictor_can_be_calibrated():
    truth = np.random.default_rng(1).normal(0, 0.05, (3000, 1, 3)).cumsum(0).cumsum(0) * 0.02
    missed, radii = distances(make_predictor("kalman-cv", coverage=0.7), truth, truth)
    assert (missed <= radii).mean() == pytest.approx(0.7, abs=0.03)


@pytest.mark.slow
def test_a_long_stillness_does_not_spoil_float32():
    still, brief, moving = 2000, 100, 200
    path = knot(moving, dt=0.1)
    truth = np.concatenate((np.tile(path[0], (still, 1)), path))[:, None].repeat(2, axis=1)
    seen = truth + np.random.default_rng(0).normal(0, 0.002, truth.shape) * np.array([0, 1])[:, None]
    after, _ = distances(make_predictor("adaptive", dt=0.1), truth, seen)
    fresh, _ = distances(make_predictor("adaptive", dt=0.1), truth[still - brief :], seen[still - brief :])
    assert np.isfinite(after).all()
    assert (after[still:].mean((0, 2)) < 1.3 * fresh[brief:].mean((0, 2))).all()


def test_if_the_imm_diverges_the_wiener_bank_goes_on(curve):
    model, alone, path = make_predictor("adaptive"), WienerBank(), curve(90)
    with pytest.warns(RuntimeWarning, match="set aside"):
        for tick, position in enumerate(path):
            if tick == 70:
                imm = model.experts[0].expert.kinematic
                imm.keep(state=imm.state * torch.nan)
            model.update(position)
            alone.update(position)
    torch.testing.assert_close(model.predict(), alone.predict())


@pytest.mark.parametrize("per_axis", [False, True])
def test_ridge_weights_solve_the_discounted_least_squares_problem(curve, per_axis):
    member = Member(SPECTRAL, {"velocities": 2.0}, memory=3.0, history=0.5, per_axis=per_axis)
    bank, path = RidgeBank(make_predictor("kalman-cv"), Hold(), {"only": member}).double(), curve(360)
    inputs = []
    for position in path:
        bank.update(position)
        inputs.append(bank.motion.features[0, :, bank.motion.groups["velocities"]].numpy())
    rows, usual = [], 0
    for block in range(31):
        ticks = np.arange(10 * block, 10 * block + 10)
        labels = np.stack([(path[t + 5 : t + 51 : 5] - path[t]).numpy().T for t in ticks])
        sizes = np.sqrt((labels**2).sum(1).mean(1))
        sizes += regression.LEAST_RESIDUAL * np.array([np.linalg.norm(inputs[t][:, 0]) for t in ticks])
        usual += (sizes.mean() - usual) / (block + 1)
        scale = np.exp(-0.2 * (30 - block) / 3.0 / 2) / (usual + regression.OUTLIER_SHARE * sizes)
        rows += [np.hstack((inputs[t], y)) * s for t, y, s in zip(ticks, labels, scale, strict=True)]
    x, y = np.hsplit(np.array(rows)[:, 0] if per_axis else np.vstack(rows), [-10])
    penalty = np.sqrt(2.0 + regression.RELATIVE_RIDGE * (x**2).sum(0).mean()) * np.eye(x.shape[1])
    weights = np.linalg.lstsq(np.vstack((x, penalty)), np.vstack((y, np.zeros((len(penalty), 10)))))[0]
    np.testing.assert_allclose(
        bank.member_forecasts()[0, 2, :, 0], path[-1, 0].item() + inputs[-1][0] @ weights, atol=1e-6
    )


def test_wiener_taps_are_the_least_squares_fit_to_motion_of_their_spectrum():
    generator, frequencies, powers = np.random.default_rng(0), np.array([0.7, 2, 5]), np.array([1, 0.3, 0.1])
    filters, leads = velocity_filters(spaced_lags(1.0, 0.1), 15, 0.1), np.array([0.1, 0.5])
    angles = np.outer(frequencies, np.append(0.1 * np.arange(-14, 1), leads))
    waves = np.vstack((np.sin(angles), np.cos(angles))) * np.tile(powers**0.5 / frequencies, 2)[:, None]
    paths = generator.normal(size=(200_000, 6)) @ waves
    seen = paths[:, :15] + generator.normal(0, 0.02, (len(paths), 15))
    fitted = np.linalg.lstsq(seen @ filters.T, paths[:, 15:] - seen[:, -1:])[0]
    (whitening,), (gains,) = innovations_form(
        filters, 0.1, leads, frequencies, powers[None], np.array([0.02])
    )
    np.testing.assert_allclose(whitening.T @ gains, fitted, atol=0.01)
    np.testing.assert_allclose(np.cov(whitening @ filters @ seen.T), np.eye(len(filters)), atol=0.02)
    from_three = np.linalg.lstsq(seen @ filters[:3].T, paths[:, 15:] - seen[:, -1:])[0]
    np.testing.assert_allclose(whitening[:3, :3].T @ gains[:3], from_three, atol=0.01)


def test_the_wiener_bank_finds_each_axis_its_own_spectrum():
    truth = 0.5 * np.sin(np.outer(0.02 * np.arange(700), [0.5, 1.5, 3.0]))[:, None]
    seen = truth + np.random.default_rng(0).normal(0, 0.002, truth.shape)
    ours, fixed = (
        distances(model, truth, seen)[0][300:].mean() for model in (WienerBank(), make_predictor("imm"))
    )
    assert ours < 0.6 * fixed


def test_velocity_filters_are_exact_on_a_straight_line():
    lags = spaced_lags(2.0, 0.02)
    window = 3 + 0.7 * 0.02 * np.arange(lags[-1] + 5)
    np.testing.assert_allclose(velocity_filters(lags, len(window), 0.02) @ window, 0.7)


def features_of(path, group):
    motion = MotionFeatures(3, 0.02, 10, 1.0, 0, torch.Generator().manual_seed(0)).double()
    for now in range(len(path) - 10):
        features = motion(path[None, now], path[None, now].expand(1, 10, 3), path[None, now : now + 10])
    return features[0][:, motion.groups[group]]


@pytest.mark.parametrize(
    ("group", "turn"),
    [
        ("shape-rff", Rotation.from_rotvec([0.3, -1, 2]).as_matrix()),
        ("braking", Rotation.from_rotvec([0.3, -1, 2]).as_matrix()),
        ("axis-rff", [[0, -1.0, 0], [0, 0, 1], [1, 0, 0]]),
    ],
)
def test_features_move_turn_and_scale_with_the_motion(curve, group, turn):
    path, turn = 10 * curve(80), torch.tensor(turn, dtype=torch.float64)
    usual, changed = features_of(path, group), features_of(7 * path @ turn.T + 200, group)
    assert usual.abs().max() > 0.1
    torch.testing.assert_close(changed / 7, turn @ usual, atol=0.01 * usual.abs().max(), rtol=0)


def test_recall_repeats_what_followed_last_time():
    lap = torch.randn(40, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    path = (0.02 * (lap - lap.mean(0))).cumsum(0).repeat(4, 1)
    model = Recall(Hold(dt=0.1), "Hold", dt=0.1).double()
    for position in path[:-10]:
        model.update(position)
    torch.testing.assert_close(model.member_forecasts()[0, 1], path[-10:], atol=1e-4, rtol=0)


def test_gradients_through_adaptive_match_finite_differences(curve):
    def loss(nudge):
        model = make_predictor("adaptive", dt=0.1, horizon=3).double()
        for tick, position in enumerate(curve(100, noise=0.01)[::5]):
            model.update(position + nudge * (tick == 11))
        return model.predict().square().sum()

    assert torch.autograd.gradcheck(loss, torch.zeros(3, dtype=torch.float64, requires_grad=True), eps=1e-7)


def test_no_unit_is_hidden_in_it():
    """A target rests and then dashes, seen with and without noise, in four units."""
    path = np.concatenate((np.tile(knot(1), (150, 1)), knot(300, dt=0.06)))[:, None, None]
    noise = np.random.default_rng(0).normal(0, 0.002, path.shape) * np.array([0, 1])[:, None, None]
    units = np.array([1, 1e-3, 320, 1e3])[:, None]
    model, missed = make_predictor("adaptive"), []
    for tick, seen in enumerate(torch.tensor((path + noise) * units).float().flatten(1, 2)[:-50]):
        model.advance(seen, None)
        model.calibration.update(seen, model.forecast())
        miss = model.forecast().view(2, 4, 10, 3).numpy() / units[..., None] - path[tick + 5 :: 5][:10, 0, 0]
        missed.append(
            (np.linalg.norm(miss, axis=-1), model.calibration.radius.view(2, 4, 10).numpy() / units)
        )
    for values in np.mean(missed, axis=(0, -1)):
        np.testing.assert_allclose(values / values[:, :1], 1, atol=0.02)
