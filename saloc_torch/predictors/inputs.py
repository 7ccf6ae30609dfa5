"""What a learner is shown of the recent past: features, by name or as a function."""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from saloc_torch.errors import SalocError, unknown_name

Features = Callable[[Tensor, Tensor], Tensor]
"""From the target's and the pursuer's positions (..., history, dim), oldest first, to numbers (..., k)."""
Choice = str | Features | Sequence[str | Features]
LEAST_MOVE = 0.02  # metres a step, below which `velocities` does not scale a motion up


def absolute(target: Tensor, pursuer: Tensor) -> Tensor:
    return target.flatten(-2)


def relative(target: Tensor, pursuer: Tensor) -> Tensor:
    """The earlier positions, seen from the newest."""
    return (target[..., :-1, :] - target[..., -1:, :]).flatten(-2)


def velocities(target: Tensor, pursuer: Tensor) -> Tensor:
    """The moves from each position to the next, in units of their RMS length."""
    moves = target.diff(dim=-2)
    return (moves / (moves.square().sum(-1, True).mean(-2, True) + LEAST_MOVE**2).sqrt()).flatten(-2)


def pursuer(target: Tensor, pursuer: Tensor) -> Tensor:
    """Where the pursuer is, seen from the target, and how that changed over the last step."""
    gap = (pursuer - target)[..., -2:, :]
    return torch.cat((gap[..., -1, :], gap.diff(dim=-2).flatten(-2)), dim=-1)


NAMED = {each.__name__: each for each in (absolute, relative, velocities, pursuer)}


class Inputs:
    """The chosen features side by side: `size` numbers for windows of `history` positions."""

    def __init__(self, choice: Choice, history: int, dim: int) -> None:
        self._parts: list[Features] = []
        for part in choice if isinstance(choice, list | tuple) else [choice]:
            if not (callable(part) or (isinstance(part, str) and part in NAMED)):
                raise unknown_name("input", str(part), NAMED)
            self._parts.append(part if callable(part) else NAMED[part])
        self._awaits_pursuer, window = pursuer in self._parts, torch.ones(2, 5, history, dim)
        try:
            shape = tuple(self(window, window).shape)
        except Exception as error:
            raise SalocError(f"inputs must take positions (..., {history}, {dim}), but: {error}") from error
        if shape[:-1] != (2, 5) or not shape[-1]:
            raise SalocError(f"inputs must map {tuple(window.shape)} to (2, 5, one or more), not {shape}.")
        self.size = shape[-1]

    def __call__(self, target: Tensor, pursuer: Tensor) -> Tensor:
        return torch.cat([part(target, pursuer) for part in self._parts], dim=-1)

    def pursuer_at(self, position: Tensor, context: Tensor | None) -> Tensor:
        """A pursuer that is not known counts as on the target, where it tells nothing."""
        if context is None and self._awaits_pursuer:
            warnings.warn("The input `pursuer` has no context to read.", RuntimeWarning, stacklevel=2)
        self._awaits_pursuer = False
        return position if context is None else context[:, : position.shape[1]]
