"""A step whose value and derivatives take a few tensor operations, for vehicles that allow it.

Run on tensors, the drone's RK4 step makes some 240 calls, and autograd makes six times as many for its
Hessian. Run once on symbols, it shows itself to be exactly a weighted sum of about 70 terms φ = zᵢ·cos(w·z),
where z is the state, the command and a 1. Those have derivatives in closed form.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from operator import add, sub
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

_Term = tuple[int, tuple[float, ...]]  # i and w
_ONE = -1  # where z holds its 1


class NotSinusoidalError(Exception):
    """The step is not such a sum."""


class _Sum:
    """Σ c·zᵢ·cos(w·z), with the arithmetic that keeps that form. `still` is the w of zeros."""

    def __init__(self, terms: dict[_Term, float], still: tuple[float, ...]) -> None:
        self.terms, self.still = terms, still

    def __add__(self, other: "_Sum | float") -> "_Sum":
        terms = dict(self.terms)
        for term, weight in (other.terms if isinstance(other, _Sum) else {(_ONE, self.still): other}).items():
            terms[term] = terms.get(term, 0.0) + weight
        return _Sum(terms, self.still)

    def __neg__(self) -> "_Sum":
        return self * -1.0

    def __sub__(self, other: "_Sum | float") -> "_Sum":
        return self + -other

    def __rsub__(self, other: float) -> "_Sum":
        return -self + other

    def __truediv__(self, number: float) -> "_Sum":
        return self * (1 / number)

    def __mul__(self, other: "_Sum | float") -> "_Sum":
        if not isinstance(other, _Sum):
            return _Sum({term: weight * other for term, weight in self.terms.items() if other}, self.still)
        terms: dict[_Term, float] = defaultdict(float)
        for (i, v), a in self.terms.items():
            for (j, w), b in other.terms.items():
                if _ONE not in (i, j):
                    raise NotSinusoidalError
                # cos v · cos w = ½ cos(w + v) + ½ cos(w − v)
                terms[max(i, j), tuple(map(add, w, v))] += a * b / 2
                terms[max(i, j), v if w == self.still else tuple(map(sub, w, v))] += a * b / 2
        return _Sum(terms, self.still)

    def _refuse(self, other: object) -> Any:
        raise NotSinusoidalError

    __radd__, __rmul__ = __add__, __mul__
    __rtruediv__ = __pow__ = __rpow__ = _refuse


class _Functions:
    """What a traced program calls."""

    def cos(self, angle: _Sum) -> _Sum:
        if any(w != angle.still for _, w in angle.terms):
            raise NotSinusoidalError
        w = tuple(angle.terms.get((i, angle.still), 0.0) for i in (*range(len(angle.still) - 1), _ONE))
        return _Sum({(_ONE, w): 1.0}, angle.still)

    def sin(self, angle: _Sum) -> _Sum:
        return self.cos(angle - math.pi / 2)

    def __getattr__(self, name: str) -> Any:
        raise NotSinusoidalError


class SinusoidalStep:
    """A `StepMap` for `step(z, ops)`, which takes `size` scalars. Raises if it is not a sum of sinusoids."""

    def __init__(
        self, step: Callable[[Any, Any], list[Any]], size: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        still = (0.0,) * (size + 1)
        outputs = step([_Sum({(i, still): 1.0}, still) for i in range(size)], _Functions())
        terms = list(dict.fromkeys(term for output in outputs for term in output.terms))
        tensor = functools.partial(torch.tensor, dtype=dtype, device=device)
        self.weights = tensor([[output.terms.get(term, 0.0) for output in outputs] for term in terms])
        factors = torch.eye(size + 1, dtype=dtype, device=device)[[i for i, _ in terms]]
        affine = torch.cat((factors, tensor([w for _, w in terms])))
        self.slopes, self.offsets = affine[:, :_ONE].contiguous(), affine[:, _ONE].contiguous()
        e, w = self.slopes.chunk(2)
        self.first = _outer(self.weights.repeat(2, 1), torch.cat((e, -w)))
        self.second = -torch.cat((_outer(e, w) + _outer(w, e), _outer(w, w)))

    def __call__(self, nodes: Tensor) -> Tensor:
        factor, angle = self._factor_and_angle(nodes)
        return (factor * angle.cos()) @ self.weights

    def jacobian(self, nodes: Tensor) -> Tensor:
        """From ∇φ = cos(w·z)·eᵢ − zᵢ·sin(w·z)·w."""
        factor, angle = self._factor_and_angle(nodes)
        flat = torch.cat((angle.cos(), factor * angle.sin()), dim=-1) @ self.first
        return flat.unflatten(-1, (self.weights.shape[1], nodes.shape[-1]))

    def hessian(self, nodes: Tensor, costates: Tensor) -> Tensor:
        """From ∇²φ = −sin(w·z)·(eᵢw' + weᵢ') − zᵢ·cos(w·z)·ww'."""
        factor, angle = self._factor_and_angle(nodes)
        share = linear(costates, self.weights)
        flat = torch.cat((share * angle.sin(), share * factor * angle.cos()), dim=-1) @ self.second
        return flat.unflatten(-1, (nodes.shape[-1], nodes.shape[-1]))

    def _factor_and_angle(self, nodes: Tensor) -> tuple[Tensor, ...]:
        return linear(nodes, self.slopes, self.offsets).chunk(2, dim=-1)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return (left.unsqueeze(2) * right.unsqueeze(1)).flatten(1)
