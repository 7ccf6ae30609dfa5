"""What the constraints add to the cost of a batch of plans, and its derivatives."""

from typing import NamedTuple

import torch
from torch import Tensor

from saloc_torch.control.constraints import NEAREST, Balls
from saloc_torch.control.namespace import length


class Penalty(NamedTuple):
    """½|min(0, spare)|² over the nearest constraints at each node, about given states."""

    spare: Tensor
    """Scaled clearances, (B, N + 1, NEAREST)."""
    rows: Tensor
    """∂spare/∂state, (B, N + 1, NEAREST, n)."""
    bends: Tensor
    """With `rows`, gives ∂²spare/∂state² = (bends'·bends − rows·rows')/reach: (B, N + 1, NEAREST, 3, n)."""
    reach: Tensor
    """The scaled distance to the ball's centre, (B, N + 1, NEAREST)."""

    @classmethod
    def at(cls, balls: Balls, states: Tensor) -> "Penalty":
        offsets = balls.offsets(states)
        distances = length(offsets)
        gaps = (distances - balls.radii) * balls.signs
        nearest = gaps.argsort(dim=-1, stable=True)[..., :NEAREST]
        streams, nodes = (torch.arange(size, device=states.device) for size in states.shape[:2])
        each, shared = (streams[:, None, None], nodes[:, None], nearest), (nodes[:, None], nearest)
        scales, distances = (balls.scales * balls.signs)[shared], distances[each]
        bends = balls.selectors[shared] * scales[..., None, None]
        rows = ((offsets[each] / distances[..., None]).unsqueeze(-2) @ bends).squeeze(-2)
        return cls(scales * (distances - balls.radii[each]), rows, bends, scales * distances)

    def cost(self) -> Tensor:
        return self.spare.clamp(max=0).square().sum((1, 2)) / 2

    def slopes(self) -> Tensor:
        """(B, N + 1, n)"""
        return (self.spare.clamp(max=0).unsqueeze(-2) @ self.rows).squeeze(-2)

    def curvatures(self, exact: bool) -> Tensor:
        """(B, N + 1, n, n). Gauss-Newton's leaves out how the balls bend."""
        pressed = self.spare < 0
        share = torch.where(pressed, self.spare / self.reach, 0) * exact
        bent = (self.bends * share[..., None, None]).flatten(2, 3).mT @ self.bends.flatten(2, 3)
        return (self.rows * (pressed.to(share.dtype) - share).unsqueeze(-1)).mT @ self.rows + bent
