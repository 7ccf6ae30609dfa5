import itertools

import pytest
import torch
from torch import nn

from saloc_torch import SalocError
from saloc_torch.predictors.filters.hold import Hold
from saloc_torch.predictors.registry import PREDICTORS
from saloc_torch.testing import CHECKS, check_predictor

OPTIONS = {
    "hedge": {"experts": ["rff", {"name": "mlp", "members": 2}, "kalman-ca", "plot"]},
    **{name: {"experts": ["rff", "hold"]} for name in ("no-regret", "fixed-share", "risk-aware")},
    "growing": {"expert": "rff", "period": 0.5, "most": 1},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")  # an expert that is set aside has failed
@pytest.mark.parametrize("name", sorted(PREDICTORS.locations()))
def test_every_registered_method_keeps_the_contract(name):
    check_predictor({"name": name, **OPTIONS.get(name, {})}, ticks=26)


class FixedHorizon(Hold):
    def forecast(self):
        return self.last.unsqueeze(1).expand(-1, 10, -1)


class Trainable(Hold):
    def __init__(self, **common):
        super().__init__(**common)
        self.bias = nn.Parameter(torch.zeros(()))

    def forecast(self):
        return super().forecast() + self.bias


class DrawsGlobally(Hold):
    def forecast(self):
        return super().forecast() + 0 * torch.rand(())


class Unseeded(Hold):
    instances = itertools.count()

    def __init__(self, **common):
        super().__init__(**common)
        self.shift = next(self.instances)

    def forecast(self):
        return super().forecast() + self.shift


class Leaky(Hold):
    def learn(self, position, context):
        self.keep(last=position + position.mean(0))


class NeverForgets(Hold):
    count = 0

    def learn(self, position, context):
        self.count += 1
        self.keep(last=position + self.count)


class HidesState(NeverForgets):
    def start(self, position):
        super().start(position)
        self.count = 0


class Hoards(Hold):
    def start(self, position):
        super().start(position)
        self.log = []

    def learn(self, position, context):
        self.log.append(position)


class DividesBySpeed(Hold):
    def learn(self, position, context):
        self.keep(last=position if context is None else position / context[:, -1:])


class AlwaysSingle(Hold):
    def learn(self, position, context):
        self.keep(last=position.float())


class ReadsBack(Hold):
    def learn(self, position, context):
        if position.abs().max() < 100:
            self.keep(last=position)


BROKEN = {
    "shapes": FixedHorizon,
    "no_graph": Trainable,
    "global_generator": DrawsGlobally,
    "seeds": Unseeded,
    "streams": Leaky,
    "reset": NeverForgets,
    "state_dict": HidesState,
    "memory": Hoards,
    "missing": DividesBySpeed,
    "dtype": AlwaysSingle,
    "device": ReadsBack,
}


@pytest.mark.parametrize("check", CHECKS)
def test_each_check_catches_its_fault(check):
    with pytest.raises(AssertionError, match=f"{BROKEN[check].__name__} fails the '{check}' check"):
        check_predictor(BROKEN[check], ticks=12)


def test_checks_are_skipped_by_name():
    check_predictor(ReadsBack, ticks=12, skip=["device"])
    with pytest.raises(SalocError, match="Did you mean 'device'"):
        check_predictor(Hold, skip=["devices"])
