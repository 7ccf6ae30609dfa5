"""What the constraints add to the cost of a batch of plans, and its derivatives."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from saloc_torch.control.regions import HalfSpaces


class Penalty:
    """½|min(0, spare)|² over the nearest constraints at each node, about given states."""

    def __init__(self, regions: Sequence[Any], states: Tensor) -> None:
        self._regions, self._states = regions, states
        self.spare, self.rows, self._scales, self._which, self._counts = HalfSpaces.about(regions, states)

    def cost(self) -> Tensor:
        return self.spare.clamp(max=0).square().sum((1, 2)) / 2

    def slopes(self) -> Tensor:
        """(B, N + 1, n)"""
        return (self.spare.clamp(max=0).unsqueeze(-2) @ self.rows).squeeze(-2)

    def curvatures(self, exact: bool) -> Tensor:
        """(B, N + 1, n, n). Gauss-Newton's leaves out how the regions bend."""
        total = (self.rows * (self.spare < 0).unsqueeze(-1)).mT @ self.rows
        if exact:
            count, forces = sum(self._counts), self.spare.clamp(max=0) * self._scales
            forces = forces.new_zeros(*forces.shape[:2], count + forces.shape[2]).scatter(
                2, self._which, forces
            )
            for region, own in zip(
                self._regions, torch.split(forces[..., :count], self._counts, 2), strict=True
            ):
                if not own.is_cpu or own.any():  # to ask a GPU would wait for it
                    total = total + _curvature(region, self._states, own)
        return total


def _curvature(region: Any, states: Tensor, forces: Tensor) -> Tensor:
    """Σ force·∇²gap, (B, N + 1, n, n): in closed form if the region has that, and else through autograd."""
    if hasattr(region, "curvature"):
        return region.curvature(states, forces)
    with torch.inference_mode(False), torch.enable_grad():
        states, region = (
            states.detach().clone().requires_grad_(),
            type(region)(*(part.clone() for part in region)),
        )
        slopes = (forces.clone().unsqueeze(-1) * region.gaps(states)[1]).sum((0, 1, 2))
        return torch.stack([torch.autograd.grad(each, states, retain_graph=True)[0] for each in slopes], -2)


def by_row(regions: Sequence[Any]) -> list[Tensor]:
    """The regions' tensors that have a row for each problem."""
    return [part for region in regions for part in region[: _shared_from(region)]]


def with_rows(regions: Sequence[Any], parts: Sequence[Tensor]) -> list[Any]:
    """The regions, with these in place of their `by_row`."""
    given = iter(parts)
    return [type(each)(*islice(given, _shared_from(each)), *each[_shared_from(each) :]) for each in regions]


def _shared_from(region: Any) -> int:
    return region._fields.index("selector")
