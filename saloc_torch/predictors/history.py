"""Windows of past values, oldest first, along dimension 1."""

import torch
from torch import Tensor

from saloc_torch.predictors.clocks import PerStream, clipped


def filled(first: Tensor, length: int) -> Tensor:
    """A window (streams, length, ...) that holds only `first` (streams, ...)."""
    return first.unsqueeze(1).repeat_interleave(length, dim=1)


def pushed(window: Tensor, newest: Tensor) -> Tensor:
    """The window with `newest` (streams, ...) added and the oldest value dropped."""
    return torch.cat((window[:, 1:], newest.unsqueeze(1)), dim=1)


def aged(forecast: Tensor, stride: int) -> Tensor:
    """A forecast (streams, horizon, ...) with positions `stride` ticks apart, as it reads a tick later."""
    if forecast.shape[1] == 1:
        return forecast
    moves = forecast.diff(dim=1)
    return forecast.add(torch.cat((moves, moves[:, -1:]), dim=1), alpha=1 / stride)


def running_share(least: PerStream, earlier: PerStream) -> PerStream:
    """A new sample's share in a running mean: even with the `earlier` ones, until it falls to `least`."""
    return clipped(1 / (earlier + 1), least, 1)
