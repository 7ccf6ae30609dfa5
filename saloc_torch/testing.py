"""The contract that every predictor keeps, as checks to run on your own.

>>> check_predictor("hold", skip=["device"])
"""

import copy
import functools
import io
import math
import pickle
import random
import types
from collections import deque
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from saloc_torch.errors import MAX_WINDOW, SalocError, check_within, unknown_name
from saloc_torch.methods.build import make_predictor
from saloc_torch.methods.plugins import Spec
from saloc_torch.predictors.base import Predictor

Maker = Callable[..., Predictor]
DT = 0.05  # coarse, so that few ticks span more than a horizon
FEWEST_TICKS = 6  # a state is saved five ticks before the end


def check_predictor(
    predictor: Maker | Spec, *, ticks: int = 40, skip: Collection[str] = (), compiles: bool = False
) -> None:
    """Raise an AssertionError that names the first broken rule.

    Args:
        predictor: a class or function that takes the common options (`dt`, `dim`, `seed`, …), or a spec.
        ticks: the length of the test streams. A predictor's windows must be full by then.
        skip: names from `CHECKS` to leave out.
        compiles: also check that `torch.compile` makes one graph of a step, once.

    >>> check_predictor("hold", ticks=12)
    """
    for name in skip:
        if name not in CHECKS:
            raise unknown_name("check", name, CHECKS)
    check_within(FEWEST_TICKS, MAX_WINDOW, ticks=ticks)
    if isinstance(predictor, Predictor):
        raise SalocError(
            "The checks make predictors of several shapes: give its class, or a function that makes it."
        )
    make = functools.partial(
        predictor if callable(predictor) else functools.partial(make_predictor, predictor), dt=DT
    )
    label = make().label
    for name, check in (CHECKS | ({"compiles": _compiles} if compiles else {})).items():
        if name not in skip:
            try:
                check(make, _paths(ticks, 2))
            except Exception as error:
                cause = error if isinstance(error, AssertionError) else f"{type(error).__name__}: {error}"
                raise AssertionError(f"{label} fails the {name!r} check ({check.__doc__}) {cause}") from error


def _shapes(make: Maker, paths: Tensor) -> None:
    """Forecasts are finite and (..., horizon, dim), for any streams, rate, horizon and dimension."""
    other = make(dim=2, horizon=4, dt=0.1, step=0.2)
    for model, streams, shape in ((make(), (), (10, 3)), (other, (2, 3), (4, 2))):
        path = _paths(len(paths), math.prod(streams))[..., : shape[1]].reshape(len(paths), *streams, -1)
        for part in (path[:1], path[1:]):
            forecast = _run(model, part)
            _require(forecast.shape == (*streams, *shape), f"Got {forecast.shape} for {(*streams, *shape)}.")
            _require(forecast.isfinite().all(), "A forecast is not finite.")
        found, wanted = model.member_forecasts().shape, (math.prod(streams), len(model.member_names), *shape)
        _require(found == wanted, f"member_forecasts() has {found}; member_names calls for {wanted}.")


def _no_graph(make: Maker, paths: Tensor) -> None:
    """An ordinary stream builds no autograd graph, and it runs under torch.no_grad() too."""
    model = make()
    forecast = _run(model, paths)
    tracked = forecast.requires_grad or any(buffer.requires_grad for buffer in model.buffers())
    _require(
        not tracked, "The forecast or the state requires grad: make parameters with requires_grad=False."
    )
    with torch.no_grad():
        _run(make(), paths)


def _global_generator(make: Maker, paths: Tensor) -> None:
    """No global random generator is used."""

    def states() -> bytes:
        return pickle.dumps((torch.get_rng_state().numpy(), np.random.get_state(), random.getstate()))

    before = states()
    _run(make(), paths)
    _require(states() == before, "Draw from self.generator() instead.")


def _seeds(make: Maker, paths: Tensor) -> None:
    """The same seed gives the same forecasts."""
    _require_same(_run(make(seed=7), paths), _run(make(seed=7), paths), "Draw from self.generator() only.")


def _streams(make: Maker, paths: Tensor) -> None:
    """A stream's forecast does not depend on the other streams."""
    others = torch.stack((paths[:, 0], 1 - 2 * paths[:, 1]), dim=1)
    _require_same(_run(make(), paths)[0], _run(make(), others)[0], "Look for a sum or mean over dimension 0.")


def _reset(make: Maker, paths: Tensor) -> None:
    """After reset(), a predictor is as good as new."""
    model = make()
    _run(model, 2 * paths[:, 1])
    model.reset()
    _require_same(_run(model, paths), _run(make(), paths), "Make all stream state in start(), with keep().")


def _state_dict(make: Maker, paths: Tensor) -> None:
    """A stream goes on unchanged in a deep copy, or in a new instance that loads its state_dict."""
    model, loaded, file = make(), make(), io.BytesIO()
    _run(model, paths[:-5])
    copied = copy.deepcopy(model)
    torch.save(model.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    expected = _run(model, paths[-5:])
    for twin in (loaded, copied):
        _require_same(_run(twin, paths[-5:]), expected, "Store all that changes with keep().")


def _memory(make: Maker, paths: Tensor) -> None:
    """Memory does not grow with the length of a stream."""
    model, longer = make(), _paths(2 * len(paths), 1)
    _run(model, longer[: len(paths)])
    before = _size(model, set())
    _run(model, longer[len(paths) :])
    after = _size(model, set())
    _require(after <= before, f"It held {before} values after {len(paths)} ticks, {after} after twice that.")


def _missing(make: Maker, paths: Tensor) -> None:
    """Missing and wild readings, and missing context, leave the forecast finite."""
    model, damaged = make(), paths.clone()
    damaged[0, 1] = damaged[len(paths) // 3 : len(paths) // 2, 0] = math.nan
    damaged[-4, 1] = 1e30
    for position in damaged:
        model.update(position, context=nn.functional.pad(position - 0.3, (0, 6)))
    _require(model.predict().isfinite().all(), "The forecast is not finite.")
    model.update(None)
    _require(model.predict().isfinite().all(), "The forecast is not finite after update(None).")


def _dtype(make: Maker, paths: Tensor) -> None:
    """After .double(), before a stream or in it, forecasts and state are float64."""
    late = make()
    _run(late, paths[:3])
    for model in (make().double(), late.double()):
        tensors = (_run(model, paths[3:].double()), *model.buffers())
        kinds = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
        _require(kinds == {torch.float64}, "Make tensors with position.new_zeros(...) and its kin.")


def _device(make: Maker, paths: Tensor) -> None:
    """It runs on another device, here `meta`, and never reads a value back from it."""
    model = make(dt=0.1, horizon=2).to("meta")
    tensors = (_run(model, paths[:4].to("meta")), *model.buffers())
    _require(all(tensor.is_meta for tensor in tensors), "A tensor was left on the CPU.")


def _compiles(make: Maker, paths: Tensor) -> None:
    """Once a stream has started, a step compiles as one graph, which serves every tick."""
    model, twin, graphs = make(), make(), []

    def backend(graph: torch.fx.GraphModule, _: object) -> Callable[..., Any]:
        graphs.append(graph)
        return graph.forward

    # From a new code object, or torch would count the graphs of earlier checks against its limit.
    step = torch.compile(
        types.FunctionType(_step.__code__.replace(), globals()), backend=backend, fullgraph=True
    )
    _step(model, paths[0].clone())
    for position in paths[1:]:
        try:
            forecast = step(model, position.clone())
        except Exception as error:
            cause = str(error).strip().splitlines()[0]
            raise AssertionError(f"{cause}. Look for a branch on a tensor's value.") from error
        _require(
            len(graphs) == 1, "It was compiled again. Count in a tensor, with keep(), and not by self.ticks."
        )
    _require_same(forecast, _run(twin, paths), "The compiled step and the plain one disagree.", 1e-4)


def _step(model: Predictor, position: Tensor) -> Tensor:
    model.update(position)
    return model.predict()


CHECKS: dict[str, Callable[[Maker, Tensor], None]] = {
    "shapes": _shapes,
    "no_graph": _no_graph,
    "global_generator": _global_generator,
    "seeds": _seeds,
    "streams": _streams,
    "reset": _reset,
    "state_dict": _state_dict,
    "memory": _memory,
    "missing": _missing,
    "dtype": _dtype,
    "device": _device,
}


def _paths(ticks: int, streams: int) -> Tensor:
    """Noisy curves (ticks, streams, 3), each at its own pace."""
    generator = torch.Generator().manual_seed(0)
    rates, phases = torch.rand(2, streams, 3, generator=generator)
    angles = (0.5 + rates) * DT * torch.arange(ticks).view(-1, 1, 1) + math.tau * phases
    return 0.5 * angles.sin() + 0.002 * torch.randn(angles.shape, generator=generator)


def _run(model: Predictor, path: Tensor) -> Tensor:
    for position in path:
        model.update(position.clone())
    return model.predict()


def _size(value: Any, seen: set[int]) -> int:
    """How many values can be reached from `value`."""
    if isinstance(value, Tensor | np.ndarray):
        return math.prod(value.shape)
    if isinstance(value, dict):
        parts = list(value.values())
    elif isinstance(value, list | tuple | set | deque):
        parts = list(value)
    elif hasattr(value, "__dict__") and (isinstance(value, nn.Module) or not callable(value)):
        parts = list(vars(value).values())
    else:
        return 1
    if not parts or id(value) in seen:
        return 1
    seen.add(id(value))
    return sum(_size(part, seen) for part in parts)


def _require(holds: bool | Tensor, finding: str) -> None:
    if not holds:
        raise AssertionError(finding)


def _require_same(found: Tensor, expected: Tensor, hint: str, tolerance: float = 1e-5) -> None:
    gap = float((found - expected).abs().max())
    _require(gap <= tolerance, f"Forecasts differ by {gap:.2g} m. {hint}")
