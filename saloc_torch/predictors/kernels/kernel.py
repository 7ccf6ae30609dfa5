"""A module's tick as one call into C, for a CPU stream that needs no gradient."""

import ctypes
import functools
import re
from collections.abc import Mapping, Sequence
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from saloc_torch.predictors.kernels.compiler import compiled, source
from saloc_torch.predictors.online import OnlineModule

REALS = {torch.float32: "float", torch.float64: "double"}
SCALARS = {"int64_t": ctypes.c_int64, "double": ctypes.c_double}
ARGUMENT = re.compile(r"(int64_t|double|real) (\w+)((?:\[\w+\])*)")
RESULT = "next_"
LAYOUT, NEEDS_GRADIENT = attrgetter("shape", "dtype", "is_cpu"), attrgetter("requires_grad")

Layout = tuple[torch.Size, torch.dtype, bool]


class Argument(NamedTuple):
    kind: str
    name: str
    sizes: list[str]


class Call(NamedTuple):
    """What is the same in all calls on tensors of one layout."""

    function: Any
    sizes: dict[str, int]
    results: dict[str, Tensor]


class Kernel:
    """Calls `tick` in the C file beside a module. Its signature has scalars, then arrays, then results.

    Each is found by its name, among the keywords of the call or on the module. A size is read off the arrays
    that have it, and is a macro if it is in capitals. A result `next_x` is kept as the module's state `x`.
    So are those of the module's `constants`, its globals, that the code names. `tick` returns 0, or 1 to
    leave it to torch.
    """

    def __init__(self, constants: Mapping[str, Any]) -> None:
        self._name = constants["__name__"]
        code = source(self._name)
        named = sorted(constants.keys() & set(re.findall(r"\b[A-Z_]{2,}\b", code)))
        self._constants = {key: constants[key] for key in named if isinstance(constants[key], int | float)}
        signature = code.partition("int tick(")[2].partition(")")[0]
        found = [Argument(k, n, re.findall(r"\w+", sizes)) for k, n, sizes in ARGUMENT.findall(signature)]
        self._scalars = [each for each in found if not each.sizes]
        self._results = [each for each in found if each.name.startswith(RESULT)]
        self._arrays = found[len(self._scalars) : -len(self._results)]
        self._pick_scalars = itemgetter(*(each.name for each in self._scalars))
        self._pick_arrays = itemgetter(*(each.name for each in self._arrays))
        self._planned = functools.lru_cache(32)(self._plan)

    def took_tick(self, module: OnlineModule, **given: Any) -> bool:
        """Take the tick in C if that can be done, and say whether it was."""
        if not module.native or torch.compiler.is_compiling():
            return False
        # As getattr would find them, but without nn.Module's detours.
        known = {**module.__dict__, **module._parameters, **module._buffers, "ticks": module.ticks, **given}
        arrays = self._pick_arrays(known)
        if not _untraced(arrays) or not (call := self._planned(tuple(map(LAYOUT, arrays)))):
            return False
        known.update(call.sizes)
        results = {name: torch.empty_like(model) for name, model in call.results.items()}
        dense = [*map(Tensor.contiguous, arrays), *results.values()]
        if call.function(*self._pick_scalars(known), *map(Tensor.data_ptr, dense)):
            return False
        module.keep(**results)
        return True

    def _plan(self, layouts: tuple[Layout, ...]) -> Call | None:
        """C checks no bounds, so tensors that do not fit the signature are left to torch, which does."""
        real, sizes = layouts[0][1], dict[str, int]()
        for (kind, _, names), (shape, dtype, on_cpu) in zip(self._arrays, layouts, strict=True):
            if not on_cpu or dtype != (real if kind == "real" else torch.int64) or len(shape) != len(names):
                return None
            for name, size in zip(names, shape, strict=True):
                if not size or size != sizes.setdefault(name, int(name) if name.isdigit() else size):
                    return None
        macros = {name: size for name, size in sizes.items() if name.isupper()} | self._constants
        function = real in REALS and compiled(self._name, (("REAL", REALS[real]), *macros.items()))
        if not function:
            return None
        pointers = [ctypes.c_void_p] * (len(self._arrays) + len(self._results))
        function.argtypes = [SCALARS[each.kind] for each in self._scalars] + pointers
        results = {
            name.removeprefix(RESULT): torch.empty([sizes[size] for size in names], dtype=real, device="cpu")
            for _, name, names in self._results
        }
        return Call(function, sizes, results)


def _untraced(tensors: Sequence[Tensor]) -> bool:
    """Whether these are plain tensors, which nothing traces or differentiates."""
    if torch._C._are_functorch_transforms_active():
        return False
    if torch.is_grad_enabled() and any(map(NEEDS_GRADIENT, tensors)):
        return False
    return type(tensors[0]) is Tensor and torch.autograd.forward_ad._current_level < 0
