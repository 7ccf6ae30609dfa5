"""Reaching into a pool, and changing it."""

import copy
import math

import pytest
import torch

from saloc_torch import Hedge, Mixer, Predictor, SalocError, make_predictor
from saloc_torch.predictors.filters.hold import Hold

COARSE = {"dt": 0.1, "horizon": 3}


class Leader(Mixer):
    """A user's, whose state the base class knows nothing of."""

    def start(self, position):
        super().start(position)
        self.keep(recent=position.new_zeros(len(position), self.horizon, len(self.expert_names)))

    def weigh(self, errors):
        self.keep(recent=self.recent.lerp(errors.mT, 0.1))
        return (-10 * self.recent.mT).softmax(dim=1)


def follow(model, path):
    for position in path:
        model.update(position)
    return model.predict()


def test_members_answer_as_they_would_alone(curve):
    path = 2e4 + torch.stack(
        [curve(30, seed=seed) for seed in (0, 1)], 1
    )  # far enough for the gate to shift it
    alone, member = (make_predictor("kalman-cv", coverage=0.8, **COARSE) for _ in range(2))
    inner = Hedge([member, Hold(**COARSE)])
    follow(Hedge([inner, Hold(**COARSE)]).double(), path)
    follow(alone.double(), path)
    for read in (Predictor.predict, Predictor.radius, Predictor.position):
        torch.testing.assert_close(read(member), read(alone))
    torch.testing.assert_close(inner.expert_forecasts()[:, 0], alone.predict())


@pytest.mark.parametrize("mixer", ["hedge", "no-regret", "fixed-share", "risk-aware", Leader])
def test_a_pool_changes_in_mid_stream_and_survives_state_dict(curve, mixer):
    def make():
        return make_predictor(mixer, experts=["hold", {"name": "rff", "eta": [0.1, 0.2]}], **COARSE).double()

    path = torch.stack([curve(400, seed=seed)[::5] for seed in (0, 1)], 1)
    pool, untouched = make(), make()
    follow(pool, path[:20]), follow(untouched, path[:20])
    before = pool.expert_weights()
    pool.add_expert(make_predictor("kalman-ca", **COARSE))
    torch.testing.assert_close(pool.expert_weights(), torch.nn.functional.pad(before, (0, 1)))
    pool.remove_expert("rff1")
    assert pool.expert_names == ["hold", "rff2", "kalman-ca"]
    if mixer is not Leader:  # its weights are means over the horizon
        torch.testing.assert_close(pool.expert_weights()[:, :2], before[:, ::2] / before[:, ::2].sum(1, True))
    follow(pool, path[20:60]), follow(untouched, path[20:60])
    torch.testing.assert_close(pool.expert_forecasts()[:, :2], untouched.expert_forecasts()[:, ::2])
    assert (pool.expert_weights()[:, 2] > pool.expert_weights()[:, 0]).all()

    twin = make()
    with pytest.raises(SalocError, match="gained the expert kalman-ca"):
        twin.load_state_dict(pool.state_dict())
    twin.add_expert(make_predictor("kalman-ca", **COARSE))
    twin.load_state_dict(pool.state_dict())
    copied, expected = copy.deepcopy(pool), follow(pool, path[60:])
    assert torch.equal(follow(twin, path[60:]), expected) and torch.equal(follow(copied, path[60:]), expected)


def test_an_expert_joins_the_default_pool_within_another(curve):
    inner = make_predictor("adaptive", **COARSE)
    pool, path = Hedge([inner, Hold(**COARSE)]), torch.stack([curve(12), curve(12)], 1)
    follow(pool, path[:6])
    inner.add_expert(make_predictor("hold", label="imm", **COARSE))
    inner.remove_expert("wiener")
    for position in path[6:]:
        pool.update(position, mask=[True, False])
    assert inner.expert_names[-1] == "imm (2)" and inner.experts[1].ticks.tolist() == [6, 0]
    torch.testing.assert_close(inner.expert_forecasts()[0, -1, 0], path[-1, 0].float())


def test_a_draw_stays_a_draw_when_the_drawn_expert_leaves(curve):
    pool = make_predictor("paper")
    follow(pool, curve(30))
    pool.remove_expert(pool.expert_names[pool.shares.argmax()])
    forecast = follow(pool, curve(31)[-1:])
    assert any(torch.allclose(forecast, each) for each in pool.expert_forecasts())


def test_changes_that_cannot_be_made_are_refused():
    pool, other = Hedge([Hold()]), Hold()
    pool.update(torch.zeros(3)), other.update(torch.zeros(2, 3))
    for change, cause in (
        (lambda: pool.experts.append(Hold()), "add_expert"),
        (lambda: pool.add_expert("imm"), "make_predictor"),
        (lambda: pool.add_expert(pool.experts[0]), "twice"),
        (lambda: pool.add_expert(pool), "twice"),
        (lambda: pool.add_expert(Hold(dt=0.01)), "dt=0.01"),
        (lambda: pool.add_expert(other), "number of streams"),
        (lambda: pool.remove_expert("Hodl"), "Did you mean 'Hold'"),
        (lambda: pool.remove_expert("Hold"), "last expert"),
        (lambda: make_predictor("paper").add_expert(Hold()), "score='issued'"),
        (lambda: make_predictor("growing", expert="hold"), "nothing to remember"),
    ):
        with pytest.raises(SalocError, match=cause):
            change()
    assert pool.expert_names == ["Hold"]


class Moody(Hold):
    def learn(self, position, context):
        self.log("x", position[:, 0])
        if self.ticks == 1:
            self.log("once", 7)
        if (position > 1).any():
            raise ValueError("too far")
        super().learn(position, context)


def test_logs_and_causes_are_kept_by_stream_and_name():
    pool = Hedge([Hedge([Moody(), Moody(), Hold()], label="inner"), Hold()])
    pool.update(torch.zeros(2, 3))
    assert pool._take_logged() == {}  # nobody was recording
    pool.update(torch.full((2, 3), 0.01), mask=[False, True])
    assert not any("logged" in key for key in pool.state_dict())
    logged = pool._take_logged()
    assert list(logged) == [f"inner/Moody ({number})/{name}" for number in (1, 2) for name in ("once", "x")]
    torch.testing.assert_close(logged["inner/Moody (2)/x"], torch.tensor([math.nan, 0.01]), equal_nan=True)
    with pytest.warns(RuntimeWarning):
        for tick in range(30):
            pool.update(torch.tensor([[0.04 * tick] * 3, [0.01] * 3]))
    causes = {f"inner/Moody ({number})": "raised ValueError: too far" for number in (1, 2)}
    assert pool.experts_set_aside() == [causes, {}]


class Cruising(Predictor):
    """Slowly learns a constant velocity."""

    learned = ("move",)

    def start(self, position):
        self.keep(last=position, move=0 * position)

    def learn(self, position, context):
        self.keep(last=position, move=self.move.lerp(position - self.last, 0.02))

    def forecast(self):
        return self.last.unsqueeze(1) + self.move.unsqueeze(1) * torch.arange(1, 4).unsqueeze(1)


def test_growing_starts_rests_and_wakes_its_experts():
    east, north = 0.05 * torch.eye(3)[:2].unsqueeze(1).expand(-1, 300, -1)
    path = torch.cat((east, north, east[:65])).cumsum(0)
    pool, alone = make_predictor("growing", expert=Cruising, **COARSE), Cruising(**COARSE)
    follow(pool, path[:300])
    assert pool.expert_names == ["Cruising", "memory 1"]
    follow(pool, path[300:600])
    assert pool.expert_names == ["Cruising", "memory 1", "memory 2"]
    assert pool.expert_weights().sum() == pytest.approx(1) and len(pool.expert_forecasts()) == 3
    for memory, move in zip(pool.experts[1:3], (east[0], north[0]), strict=True):
        torch.testing.assert_close(memory.move[0], move, atol=0.002, rtol=0)
    truth = path[-1] + 3 * east[0]
    assert (follow(pool, path[600:])[-1] - truth).norm() < 0.1 * (follow(alone, path)[-1] - truth).norm()
    assert len(pool.expert_names) == 3
    torch.testing.assert_close(pool.experts[0].move[0], east[0], atol=0.002, rtol=0)
