"""A module's tick as one call into C, for a CPU stream that needs no gradient."""

import functools
import re
import struct
from collections.abc import Mapping, Sequence
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saloc_torch.predictors.kernels.compiler import compiled, source
from saloc_torch.predictors.online import OnlineModule

REALS = {torch.float32: "float", torch.float64: "double"}
ARGUMENT = re.compile(r"(int64_t|double|real) (\w+)((?:\[\w+\])*)")
RESULT = "next_"
LAYOUT, NEEDS_GRADIENT = attrgetter("shape", "dtype", "is_cpu"), attrgetter("requires_grad")
BY_STREAM = """
int by_stream(int count, const double scalars[][count], void **arrays, const int64_t *strides) {
    EACH(s, count) if (tick(ARGUMENTS)) return 1;
    return 0;
}
"""

Layout = tuple[torch.Size, torch.dtype, bool]


class Argument(NamedTuple):
    kind: str
    name: str
    sizes: list[str]


class Call(NamedTuple):
    """What is the same in all calls on tensors of one layout."""

    by_stream: Any
    strides: bytes
    """Bytes from one stream to the next, for each array; 0 for one that they share."""
    stacked: bool
    sizes: dict[str, int]
    results: dict[str, Tensor]


class Kernel:
    """Calls `tick` in the C file beside a module. Its signature has scalars, then arrays, then results.

    Each is found by its name, among the keywords of the call or on the module. A size is read off the arrays
    that have it, and is a macro if it is in capitals. A result `next_x` is kept as the module's state `x`.
    So are those of the module's `constants`, its globals, that the code names. `tick` returns 0, or 1 to
    leave it to torch. Where the streams differ in a scalar or a constant, it is called for one at a time.
    """

    def __init__(self, constants: Mapping[str, Any]) -> None:
        self._name = constants["__name__"]
        code = source(self._name)
        named = sorted(constants.keys() & set(re.findall(r"\b[A-Z_]{2,}\b", code)))
        self._constants = {key: constants[key] for key in named if isinstance(constants[key], int | float)}
        signature = code.partition("int tick(")[2].partition(")")[0]
        found = [Argument(k, n, re.findall(r"\w+", sizes)) for k, n, sizes in ARGUMENT.findall(signature)]
        self._scalars = [each.name for each in found if not each.sizes]
        self._results = [each for each in found if each.name.startswith(RESULT)]
        self._arrays = found[len(self._scalars) : -len(self._results)]
        self._pick_arrays = itemgetter(*(each.name for each in self._arrays))
        scalars = [f"scalars[{index}][s]" for index in range(len(self._scalars))]
        arrays = [f"arrays[{index}] + s * strides[{index}]" for index in range(len(found) - len(scalars))]
        self._loop = BY_STREAM.replace("ARGUMENTS", ", ".join(scalars + arrays))
        # Arguments cross as packed bytes, since ctypes takes longer to convert them than most ticks to run.
        self._pack_scalars, self._pack_pointers = (
            struct.Struct(code * len(each)).pack for code, each in (("d", scalars), ("P", arrays))
        )
        self._planned = functools.lru_cache(32)(self._plan)

    def took_tick(self, module: OnlineModule, **given: Any) -> bool:
        """Take the tick in C if that can be done, and say whether it was."""
        if not module.native or torch.compiler.is_compiling():
            return False
        try:  # as getattr would find them, but without nn.Module's detours
            arrays = self._pick_arrays({**module._buffers, **module._parameters, **given})
        except KeyError:  # a parameter is pruned or parametrised
            return False
        if not _untraced(arrays) or not (call := self._planned(tuple(map(LAYOUT, arrays)))):
            return False
        results, given = [*map(torch.empty_like, call.results.values())], given | call.sizes
        dense = [*map(Tensor.contiguous, arrays), *results]
        scalars = [given[name] if name in given else getattr(module, name) for name in self._scalars]
        if call.stacked or np.ndarray in map(type, scalars):
            table = np.empty((len(scalars), calls := call.sizes["streams"]))
            for row, name, value in zip(table, self._scalars, scalars, strict=True):
                row[:] = 1 if name == "streams" else value
            packed = table.tobytes()
        else:
            calls, packed = 1, self._pack_scalars(*scalars)
        if call.by_stream(calls, packed, self._pack_pointers(*map(Tensor.data_ptr, dense)), call.strides):
            return False
        module.keep(**dict(zip(call.results, results, strict=True)))
        return True

    def _plan(self, layouts: tuple[Layout, ...]) -> Call | None:
        """C checks no bounds, so tensors that do not fit the signature are left to torch, which does."""
        real, sizes, strides, stacked = layouts[0][1], dict[str, int](), [], False
        for (kind, _, names), (shape, dtype, on_cpu) in zip(self._arrays, layouts, strict=True):
            if len(shape) == len(names) + 1 and "streams" not in names:
                names, stacked = ["streams", *names], True
            strides.append(shape[1:].numel() * dtype.itemsize * (names[0] == "streams"))
            if not on_cpu or dtype != (real if kind == "real" else torch.int64) or len(shape) != len(names):
                return None
            for name, size in zip(names, shape, strict=True):
                if not size or size != sizes.setdefault(name, int(name) if name.isdigit() else size):
                    return None
        macros = {name: size for name, size in sizes.items() if name.isupper()} | self._constants
        library = real in REALS and compiled(self._name, (("REAL", REALS[real]), *macros.items()), self._loop)
        if not library:
            return None
        results = {
            name.removeprefix(RESULT): torch.empty([sizes[size] for size in names], dtype=real, device="cpu")
            for _, name, names in self._results
        }
        strides += [result[0].numel() * real.itemsize for result in results.values()]
        return Call(library.by_stream, np.array(strides, np.int64).tobytes(), stacked, sizes, results)


def _untraced(tensors: Sequence[Tensor]) -> bool:
    """Whether these are plain tensors, which nothing traces or differentiates."""
    if torch._C._are_functorch_transforms_active():
        return False
    if torch.is_grad_enabled() and any(map(NEEDS_GRADIENT, tensors)):
        return False
    return type(tensors[0]) is Tensor and torch.autograd.forward_ad._current_level < 0
