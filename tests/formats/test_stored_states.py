"""`state_dict`s of the first release in mid-stream, with the forecasts that it went on to make."""

from pathlib import Path

import torch

from saloc_torch import make_predictor

OPTIONS = {"dt": 0.1, "horizon": 3, "dim": 2, "seed": 3}


def carried_on(method, loaded=True):
    """The forecasts for the last readings: ours, the first release's, and the readings that they were for."""
    sample = torch.load(Path(__file__).with_name(f"state_1_{method}.pt"), weights_only=True)
    model, readings, ours = make_predictor(method, **OPTIONS), sample["readings"][-30:], []
    if loaded:
        model.load_state_dict(sample["state_dict"])
        assert model.ticks == 130
    for position in readings:
        model.update(position)
        ours.append(model.predict())
    return torch.stack(ours)[:-3], sample["forecasts"][:-3], readings[1:].unfold(0, 3, 1).mT


def test_state_1_of_paper_carries_on_unchanged():
    ours, released, _ = carried_on("paper")
    torch.testing.assert_close(ours, released, atol=1e-4, rtol=0)


def test_state_1_of_adaptive_carries_on_with_what_it_had_learned():
    (ours, released, truth), (fresh, *_) = carried_on("adaptive"), carried_on("adaptive", loaded=False)
    assert (ours - truth).norm() < 1.25 * (released - truth).norm()
    assert (ours - truth).norm() < 0.2 * (fresh - truth).norm()
