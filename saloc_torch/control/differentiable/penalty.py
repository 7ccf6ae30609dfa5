"""What the constraints add to the cost of a batch of plans, and its derivatives."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from saloc_torch.control.constraints import HalfSpaces


class Penalty:
    """½|min(0, spare)|² over the nearest constraints at each node, about given states."""

    def __init__(self, regions: Sequence[Any], states: Tensor) -> None:
        self._regions, self._states = regions, states
        self.spare, self.rows, self._which = HalfSpaces.about(regions, states)

    def cost(self) -> Tensor:
        return self.spare.clamp(max=0).square().sum((1, 2)) / 2

    def slopes(self) -> Tensor:
        """(B, N + 1, n)"""
        return (self.spare.clamp(max=0).unsqueeze(-2) @ self.rows).squeeze(-2)

    def curvatures(self, exact: bool) -> Tensor:
        """(B, N + 1, n, n). Gauss-Newton's leaves out how the regions bend."""
        total = (self.rows * (self.spare < 0).unsqueeze(-1)).mT @ self.rows
        if exact:
            counts = [region.radii.shape[2] for region in self._regions]
            forces = self.spare.new_zeros(*self.spare.shape[:2], sum(counts) + self.spare.shape[2])
            forces = forces.scatter(2, self._which, self.spare.clamp(max=0))[..., : sum(counts)]
            for region, own in zip(self._regions, torch.split(forces, counts, 2), strict=True):
                total = total + region.curvature(self._states, region.scale * own)
        return total


def by_row(regions: Sequence[Any]) -> list[Tensor]:
    """The regions' tensors that have a row for each problem."""
    return [part for region in regions for part in region[: region.by_row]]


def with_rows(regions: Sequence[Any], parts: Sequence[Tensor]) -> list[Any]:
    """The regions, with these in place of their `by_row`."""
    given = iter(parts)
    return [type(each)(*(next(given) for _ in range(each.by_row)), *each[each.by_row :]) for each in regions]
