"""The model's RK4 step in a form whose value and derivatives take a few tensor operations.

Run on tensors, `rk4` makes some 240 calls, and autograd makes six times as many for its Hessian. Run once on
symbols, it shows itself to be exactly a weighted sum of about 70 terms φ = zᵢ·cos(w·z), where z is the state,
the command and a 1. Those have derivatives in closed form.
"""

import functools
import math
from collections import defaultdict
from operator import add, sub
from types import ModuleType
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import linear

from saloc_torch.control.vehicles.crazyflie import COMMAND_SIZE, STATE_SIZE, rk4

NODE_SIZE = STATE_SIZE + COMMAND_SIZE
_ONE = NODE_SIZE  # where z holds its 1
_STILL = (0.0,) * (NODE_SIZE + 1)

_Term = tuple[int, tuple[float, ...]]  # i and w


class _Sum:
    """Σ c·zᵢ·cos(w·z), with the arithmetic that the model uses."""

    def __init__(self, terms: dict[_Term, float]) -> None:
        self.terms = terms

    def __add__(self, other: "_Sum | float") -> "_Sum":
        terms = dict(self.terms)
        for term, weight in (other.terms if isinstance(other, _Sum) else {(_ONE, _STILL): other}).items():
            terms[term] = terms.get(term, 0.0) + weight
        return _Sum(terms)

    def __sub__(self, other: "_Sum | float") -> "_Sum":
        return self + other * -1.0

    def __truediv__(self, number: float) -> "_Sum":
        return self * (1 / number)

    def __mul__(self, other: "_Sum | float") -> "_Sum":
        if not isinstance(other, _Sum):
            return _Sum({term: weight * other for term, weight in self.terms.items() if other})
        terms: dict[_Term, float] = defaultdict(float)
        for (i, v), a in self.terms.items():
            for (j, w), b in other.terms.items():
                if _ONE not in (i, j):
                    raise NotImplementedError("The torch MPC cannot expand a product of two variables.")
                # cos v · cos w = ½ cos(w + v) + ½ cos(w − v)
                terms[min(i, j), tuple(map(add, w, v))] += a * b / 2
                terms[min(i, j), v if w == _STILL else tuple(map(sub, w, v))] += a * b / 2
        return _Sum(terms)

    __rmul__ = __mul__

    def cos(self) -> "_Sum":
        if any(w != _STILL for _, w in self.terms):
            raise NotImplementedError("The torch MPC cannot expand an angle that is not linear in z.")
        return _Sum({(_ONE, tuple(self.terms.get((i, _STILL), 0.0) for i in range(_ONE + 1))): 1.0})

    def sin(self) -> "_Sum":
        return (self - math.pi / 2).cos()


class StepMap:
    """x⁺ = f(node) for nodes (..., 13), each a state and its command, at fixed model parameters."""

    def __init__(
        self, parameters: tuple[float, ...], step: float, dtype: torch.dtype, device: torch.device
    ) -> None:
        z = [_Sum({(i, _STILL): 1.0}) for i in range(NODE_SIZE)]
        outputs = rk4(z[:STATE_SIZE], z[STATE_SIZE:], parameters, step, cast(ModuleType, _Sum))
        terms = list(dict.fromkeys(term for output in outputs for term in output.terms))
        tensor = functools.partial(torch.tensor, dtype=dtype, device=device)
        self.weights = tensor([[output.terms.get(term, 0.0) for output in outputs] for term in terms])
        factors = torch.eye(_ONE + 1, dtype=dtype, device=device)[[i for i, _ in terms]]
        affine = torch.cat((factors, tensor([w for _, w in terms])))
        self.slopes, self.offsets = affine[:, :_ONE].contiguous(), affine[:, _ONE].contiguous()
        e, w = self.slopes.chunk(2)
        self.first = _outer(self.weights.repeat(2, 1), torch.cat((e, -w)))
        self.second = -torch.cat((_outer(e, w) + _outer(w, e), _outer(w, w)))

    def __call__(self, nodes: Tensor) -> Tensor:
        """The next states (..., 9)."""
        factor, angle = self._factor_and_angle(nodes)
        return (factor * angle.cos()) @ self.weights

    def jacobian(self, nodes: Tensor) -> Tensor:
        """∂f/∂node (..., 9, 13), from ∇φ = cos(w·z)·eᵢ − zᵢ·sin(w·z)·w."""
        factor, angle = self._factor_and_angle(nodes)
        flat = torch.cat((angle.cos(), factor * angle.sin()), dim=-1) @ self.first
        return flat.unflatten(-1, (STATE_SIZE, NODE_SIZE))

    def hessian(self, nodes: Tensor, costates: Tensor) -> Tensor:
        """∇²(λ·f) (..., 13, 13), from ∇²φ = −sin(w·z)·(eᵢw' + weᵢ') − zᵢ·cos(w·z)·ww'."""
        factor, angle = self._factor_and_angle(nodes)
        share = linear(costates, self.weights)
        flat = torch.cat((share * angle.sin(), share * factor * angle.cos()), dim=-1) @ self.second
        return flat.unflatten(-1, (NODE_SIZE, NODE_SIZE))

    def _factor_and_angle(self, nodes: Tensor) -> tuple[Tensor, ...]:
        return linear(nodes, self.slopes, self.offsets).chunk(2, dim=-1)


step_map = functools.lru_cache(maxsize=16)(StepMap)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return (left.unsqueeze(2) * right.unsqueeze(1)).flatten(1)
