import copy

import pytest
import torch
from torch import nn

from saloc_torch import SalocError, make_predictor
from saloc_torch.predictors.neural.expert import NeuralExpert
from saloc_torch.predictors.neural.networks import CHANGE_GAIN, GRU, GRUExpert, MLPExpert
from saloc_torch.testing import check_predictor

SMALL = {"dt": 0.1, "horizon": 3, "history": 2, "replay": 2, "memory": 0.4}


def circle(ticks, dt=0.1, rate=1.5):
    angles = rate * dt * torch.arange(ticks, dtype=torch.float64)
    return 0.5 * torch.stack((angles.cos(), angles.sin(), 0.3 * (2 * angles).sin()), dim=1)


def follow(model, path):
    for position in path:
        model.update(position)
    return model.predict()


def network(seed=0, history=2, horizon=3, dim=3):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = nn.Linear(history * dim, 5), nn.Tanh(), nn.Linear(5, horizon * dim)
        return nn.Sequential(nn.Flatten(), *layers)


def trained_by_hand(net, optimizer, path):
    """NeuralExpert's docstring at SMALL, one sample at a time, with an ordinary optimiser."""

    def velocities(first, last):
        return torch.stack([(path[max(t, 0)] - path[max(t - 1, 0)]) / 0.1 for t in range(first, last + 1)])

    def seen_at(tick):
        past = velocities(tick - 1, tick)
        unit = (past.square().sum() / 2 + 0.2**2).sqrt()
        return past[-1], unit, net(past[None] / unit).view(3, 3)

    for now in range(2, len(path)):
        errors = []
        for then in [now - age for age in (1, 2, 3, 5, 7) if now - age >= 1]:
            newest, unit, output = seen_at(then)
            labels = (velocities(then + 1, min(then + 3, now)) - newest) / unit
            errors.append((output[: len(labels)] - labels).square().sum(1))
        optimizer.zero_grad()
        torch.cat(errors).mean().backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
    newest, unit, output = seen_at(len(path) - 1)
    return path[-1] + 0.1 * (newest + unit * output.detach()).cumsum(0)


@pytest.mark.parametrize(
    ("spec", "maker", "options"),
    [
        (None, torch.optim.SGD, {}),
        ("Adam", torch.optim.Adam, {}),
        (torch.optim.Rprop, torch.optim.Rprop, {}),
        ({"name": "SGD", "momentum": 0.9}, torch.optim.SGD, {"momentum": 0.9}),
    ],
)
def test_takes_the_steps_of_ordinary_training(spec, maker, options):
    path, net = circle(14), network().double()
    expert = NeuralExpert(net, learning_rate=0.03, optimizer=spec, **SMALL).double()
    expected = trained_by_hand(net, maker(net.parameters(), lr=0.03, **options), path)
    torch.testing.assert_close(follow(expert, path), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("optimizer", [None, "Adafactor"])
def test_a_bank_on_many_streams_equals_each_network_alone(optimizer):
    nets, rates = [network(0), network(1)], [0.02, 0.1]
    paths = torch.stack((circle(12), circle(12, rate=-0.7), 2 * circle(12)), dim=1)
    bank = NeuralExpert(nets, learning_rate=rates, optimizer=optimizer, label="net", **SMALL)
    follow(bank, paths)
    assert bank.member_names == ["net-1", "net-2"]
    for member, (net, rate) in enumerate(zip(nets, rates, strict=True)):
        for stream in range(3):
            alone = NeuralExpert(net, learning_rate=rate, optimizer=optimizer, **SMALL)
            torch.testing.assert_close(
                bank.member_forecasts()[stream, member], follow(alone, paths[:, stream])
            )


def test_weights_stay_in_the_ball_and_the_given_network_is_untouched():
    net = network()
    before = copy.deepcopy(net.state_dict())
    expert = NeuralExpert(net, learning_rate=5.0, weight_radius=0.1, **SMALL)
    follow(expert, circle(12))
    assert (expert.network_weights() - expert.networks.initial).norm() == pytest.approx(0.1, rel=1e-4)
    torch.testing.assert_close(net.state_dict(), before)
    assert net.training
    assert all(weight.requires_grad for weight in net.parameters())


@pytest.mark.parametrize("streams", [1, 2])
def test_gradients_flow_through_the_updates(streams):
    expert = NeuralExpert(network(dim=1), dim=1, learning_rate=0.2, **SMALL).double()

    def forecast(path, initial, log_rate):
        expert.reset()
        expert.networks._parameters["initial"], expert._parameters["log_learning_rate"] = initial, log_rate
        return follow(expert, path)

    inputs = circle(6)[:, :streams, None], expert.networks.initial, expert.log_learning_rate
    assert torch.autograd.gradcheck(forecast, [x.clone().requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize("name", ["mlp", "gru", "modl"])
def test_requires_grad_reaches_every_parameter(name):
    model = make_predictor(name, dt=0.1).requires_grad_()
    follow(model, circle(8)).square().sum().backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in model.parameters())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_learns_the_same_with_autograd_off(mode):
    expected, model = follow(MLPExpert(**SMALL), circle(10)), MLPExpert(**SMALL)
    with mode():
        torch.testing.assert_close(follow(model, circle(10)), expected)


class Awkward(nn.Module):
    """A fused recurrent layer, dropout, buffers and tied weights."""

    def __init__(self, dim, horizon):
        super().__init__()
        self.lstm, self.norm = nn.LSTM(dim, 4, batch_first=True), nn.BatchNorm1d(4)
        self.first, self.second, self.head = nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, horizon * dim)
        self.second.weight, self.dropout = self.first.weight, nn.Dropout()

    def forward(self, velocities):
        return self.head(self.second(self.first(self.dropout(self.norm(self.lstm(velocities)[0][:, -1])))))


def test_any_module_keeps_the_contract():
    def make(dim=3, horizon=10, **common):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return NeuralExpert(Awkward(dim, horizon), history=2, dim=dim, horizon=horizon, **common).train()

    check_predictor(make, ticks=12)


def test_an_optimiser_keeps_the_contract():
    # torch's optimisers take their learning rates from the host.
    check_predictor({"name": "mlp", "optimizer": "Adam", "members": 2}, ticks=12, skip=["device"])


def test_gru_has_the_equations_of_torch():
    generator = torch.Generator().manual_seed(0)
    ours, theirs = GRU(5, 3, generator), nn.GRU(2, 5, batch_first=True)
    for weight in ours.parameters():
        nn.init.normal_(weight, generator=generator)
    layers = {"ih": ours.from_input, "hh": ours.from_hidden}
    theirs.load_state_dict({f"{k}_{n}_l0": v for n in layers for k, v in layers[n].state_dict().items()})
    velocities = torch.randn(4, 6, 1, generator=generator)
    sequence = torch.cat((velocities[:, 1:], CHANGE_GAIN * velocities.diff(dim=1)), dim=-1)
    torch.testing.assert_close(ours(velocities)[..., 0], ours.head(theirs(sequence)[0][:, -1]))


@pytest.mark.parametrize("make", [MLPExpert, GRUExpert])
def test_learns_a_circle_wherever_it_is(make):
    path = circle(210)
    paths = torch.stack((path, path + 40), dim=1)
    forecast = follow(make(dt=0.1).double(), paths[:200])
    straight = path[199] + torch.arange(1, 11).unsqueeze(1) * (path[199] - path[198])
    assert (forecast[0] - path[200:]).norm() < 0.5 * (straight - path[200:]).norm()
    torch.testing.assert_close(forecast[1] - 40, forecast[0])


def test_seeds_and_members_differ():
    first, second = (MLPExpert(members=2, seed=seed).networks.initial for seed in (0, 1))
    assert not torch.equal(first, second)
    assert not torch.equal(*first)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: NeuralExpert(network(horizon=2), **SMALL), "must return"),
        (lambda: NeuralExpert(network(history=4), **SMALL), "must map"),
        (lambda: NeuralExpert([network(), network(horizon=2)], **SMALL), "same layers"),
        (lambda: NeuralExpert(nn.ReLU()), "with parameters"),
        (lambda: NeuralExpert([]), "networks"),
        (lambda: MLPExpert(members=3, learning_rate=[0.1, 0.2]), "one for each of 3"),
        (lambda: MLPExpert(learning_rate=-1), "learning_rate"),
        (lambda: MLPExpert(width=10_000, layers=64), "exceed the limit"),
        (lambda: MLPExpert(optimizer="adam"), "Did you mean 'Adam'"),
        (lambda: MLPExpert(optimizer="LBFGS"), "cannot step"),
        (lambda: MLPExpert(optimizer={"name": "Adam", "lr": 0.1}), "learning_rate"),
        (lambda: GRUExpert(history=1), "at least 2"),
        (lambda: make_predictor("gru", widht=8), "Did you mean 'width'"),
    ],
)
def test_bad_input_gets_one_line(make, message):
    with pytest.raises(SalocError, match=message) as caught:
        make()
    assert "\n" not in str(caught.value)


class Around(nn.Module):
    def __init__(self, layer, arguments):
        super().__init__()
        self.first, self.layer, self.arguments, self.head = nn.Linear(3, 4), layer, arguments, nn.Linear(8, 9)

    def forward(self, velocities):
        output = self.layer(*[self.first(velocities)] * self.arguments)
        return self.head((output[0] if isinstance(output, tuple) else output).flatten(1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (lambda: nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1),
        (lambda: nn.TransformerDecoderLayer(4, 2, 8, batch_first=True), 2),
        (lambda: nn.MultiheadAttention(4, 2, batch_first=True), 3),
        (lambda: nn.Bilinear(4, 4, 4), 2),
        (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(4, 4)), 1),
        (nn.RReLU, 1),
    ],
)
def test_stock_layers_give_two_streams_what_they_give_one(make, arguments):
    torch.manual_seed(0)
    network, path = Around(make(), arguments), circle(5)
    both, one = (NeuralExpert(network, **SMALL).double() for _ in range(2))
    with torch.no_grad():
        for position in path:
            both.update(torch.stack((position, -2 * position)))
            one.update(position)
        torch.testing.assert_close(both.predict()[0], one.predict())
    assert one.moved.any() and torch.backends.mha.get_fastpath_enabled()
