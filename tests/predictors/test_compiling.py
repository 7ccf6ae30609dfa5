import functools
import math
import re
from pathlib import Path

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

from saloc_torch import RFF, Hedge, make_predictor
from saloc_torch.predictors.filters.hold import Hold
from saloc_torch.testing import CHECKS, check_predictor

pytestmark = pytest.mark.slow


def pool(**common):
    return Hedge([RFF(eta=[0.1, 0.2], **common), RFF(sigma=1, chained=False, **common)], **common)


def test_the_step_in_the_docs_compiles_and_keeps_its_answers(curve, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/speed.md").read_text("utf-8")
    (code,) = re.findall(r"-->\n```python\n(.*?)```", page, re.DOTALL)
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="eager"))
    path, plain = curve(4, dtype=torch.float32), RFF()
    exec(code, names := {"torch": torch, "model": RFF(), "first_position": path[0]})
    for position in path:
        plain.update(position)
    torch.testing.assert_close([names["step"](position) for position in path[1:]][-1], plain.predict())


def test_paper_is_one_graph_through_faults_and_plain_steps_and_keeps_its_draws(curve):
    path = curve(140, dtype=torch.float32)
    path[60], path[80], path[100:] = math.nan, 30, path[100:] + 20
    model, twin, counter = (
        make_predictor("paper"),
        make_predictor("paper"),
        CompileCounterWithBackend("aot_eager"),
    )

    def plain(position):
        model.update(position)
        return model.predict()

    compiled = torch.compile(plain, backend=counter, fullgraph=True)
    for tick, position in enumerate(path):
        twin.update(position)
        step = plain if tick in (0, 30, 31) else compiled
        torch.testing.assert_close(step(position.clone()), twin.predict(), atol=1e-4, rtol=0)
    assert counter.frame_count == 1
    torch.testing.assert_close(model.state_dict(), twin.state_dict(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", ["rff", pool])
def test_a_bank_and_a_hedge_over_banks_compile(method):
    check_predictor(method, skip=CHECKS, compiles=True)


class Peeking(Hold):
    def learn(self, position, context):
        if position.sum() > 0:
            super().learn(position, context)


class Branching(Hold):
    def learn(self, position, context):
        if self.ticks % 2:
            super().learn(position, context)


@pytest.mark.parametrize(("method", "hint"), [(Branching, "compiled again"), (Peeking, "tensor's value")])
def test_the_check_says_why_a_predictor_does_not_compile(method, hint):
    with pytest.raises(AssertionError, match=hint):
        check_predictor(method, skip=CHECKS, compiles=True)


def test_a_predictor_that_compiles_in_pieces_keeps_its_answers(curve):
    model, twin = Branching(), Branching()
    update = torch.compile(model.update, backend="eager")
    for position in curve(7):
        update(position)
        twin.update(position)
        assert torch.equal(model.predict(), twin.predict()) and model.ticks == twin.ticks


def test_adaptive_compiles_in_pieces_through_a_round_of_its_filters(curve):
    model, twin = (make_predictor("adaptive", native=False) for _ in range(2))
    compiled = torch.compile(model.update, backend="eager")
    for tick, position in enumerate(curve(11)):
        (compiled if tick == 10 else model.update)(position)
        twin.update(position)
    torch.testing.assert_close(model.predict(), twin.predict())
    assert (model.predict()[0] - curve(16)[-1]).norm() < 0.05  # where it is one step later
