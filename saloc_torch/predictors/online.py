"""Modules that carry state for a batch of streams, each on its own clock."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from saloc_torch.errors import SalocError
from saloc_torch.predictors.clocks import PerStream, Sampling, agreed, differs, some

TINY = 1e-12  # a length that is nothing in any unit; it only keeps 0 / 0 away from a perfectly still target
TICK_METHODS = {"start", "learn", "forecast", "member_forecasts", "weigh"}
ALL_STREAMS = contextlib.nullcontext(...)


class Streams(NamedTuple):
    """All that a module holds for its streams."""

    kept: dict[str, Tensor]
    drawn: dict[str, Tensor]
    ticks: PerStream
    seed: PerStream
    sampling: Sampling
    shape: tuple[int, ...]


class OnlineModule(nn.Module):
    """A module whose state is made at the first observation and kept in buffers.

    `.to()`, `state_dict()` and `deepcopy` therefore carry a stream in mid-run. All state leads with the
    streams, so `only` can let some of them take a tick without the others.
    """

    learned: ClassVar[tuple[str, ...] | None] = ()
    """The kept state that outlasts a gap; the rest starts again. None: it does not say, and carries on."""
    drawn: ClassVar[tuple[str, ...]] = ()
    """The constants that depend on the seed, and that may lead with the streams."""
    native = False
    """Whether a tick goes to the module's C kernel, where it has one that can take it."""
    sampling = Sampling()
    """That of the tick being taken. A module that ignores it takes every reading for a sample."""
    started: bool
    _anchor: Tensor
    _compiled_ticks: Tensor  # a graph counts here, since it would be compiled again for each value of an int
    _was_compiled = _ticks_differ = _samplings_differ = False
    has_drawn = _foreign = False
    reads_context = False
    """Whether it may use the pursuer's state. Any class of a user's is taken to."""
    _one_clock = False  # whether it must be shown streams that agree on `ticks` and `sampling`
    _stacked: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.reads_context |= not cls.__module__.startswith("saloc_torch.")
        if not cls.__module__.startswith("saloc_torch.") and TICK_METHODS & vars(cls).keys():
            cls._foreign = True
            cls._one_clock, cls.learned = "branches" not in vars(cls), vars(cls).get("learned")

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim
        self.seed: PerStream = 0
        self._set_sampling(self.sampling)
        self.ticks = 0
        self.stream_shape: tuple[int, ...] = ()
        self._kept: set[str] = set()
        self.register_buffer("_anchor", torch.empty(0), persistent=False)
        self.register_buffer("_compiled_ticks", torch.tensor(0), persistent=False)

    @property
    def ticks(self) -> PerStream:
        """How many ticks the streams have had. A compiled graph cannot branch on it, but can on `started`."""
        if torch.compiler.is_compiling():
            return self.__dict__["ticks"] + int(self._compiled_ticks)
        if self._was_compiled:
            self._add_compiled_ticks()
        return self.__dict__["ticks"]

    @ticks.setter
    def ticks(self, ticks: PerStream) -> None:
        self._set_ticks(ticks)

    def start(self, position: Tensor) -> None:
        """Make, with `keep`, the state of new streams whose first positions are (streams, dim)."""

    def keep(self, **state: Tensor) -> None:
        """Store stream state under these names. Each tensor keeps its shape for the life of the stream."""
        if torch.compiler.is_compiling():  # a graph is specialised to its inputs' strides
            state = {name: value.contiguous() for name, value in state.items()}
        self._buffers.update(state)
        self._kept.update(state)
        # Also as plain attributes: finding buffers nn.Module's way took a quarter of a tick.
        self.__dict__.update(state)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in self.__dict__.get("_kept", ()):
            self.__dict__[name] = value

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        super()._apply(*args, **kwargs)
        self.__dict__.update({name: self._buffers[name] for name in self._kept})
        return self

    def reset(self, mask: Any = None) -> None:
        """Forget every stream, or those in `mask`, and all that was learned from them."""
        for module in self.modules():
            if isinstance(module, OnlineModule):
                module._forget() if mask is None else module._blank(flat_mask(mask))

    def restart(self, mask: PerStream, same_target: bool = True) -> None:
        """Let the streams in `mask` begin anew at their next tick, with what they have `learned`."""
        for module in self._tree:
            if type(module).learned is not None:
                module._set_ticks(agreed(np.where(mask, 0, module.ticks).reshape(-1)))
            elif not same_target:
                module._blank(mask)

    def detach(self) -> Self:
        """Cut the autograd graph behind the state, so that memory stays bounded in a long run."""
        for module in self.modules():
            if isinstance(module, OnlineModule):
                module.keep(**{name: getattr(module, name).detach() for name in module._kept})
        return self

    def only(self, mask: PerStream, *parts: "OnlineModule") -> AbstractContextManager[Any]:
        """A context in which this module, or just these `parts` of it, holds the streams in `mask` alone.

        It gives their index, for use on inputs. If its body raises, the streams stay as they were.
        """
        if not differs(mask) or np.count_nonzero(mask) == len(mask):
            return ALL_STREAMS
        return self._narrowed(mask, parts or self._tree)

    def select_streams(self, rows: Sequence[int]) -> None:
        """From now on hold these streams, in this order. One that is named twice is copied."""
        index = np.array(rows, dtype=np.int64)
        for module in self._tree:
            module._hold(_rows_of(module._streams(), index, self._on_device(index)))

    def attempt(self, step: Callable[[Any], None], mask: np.ndarray) -> dict[int, Exception]:
        """Call `step` with the index of the streams in `mask`, and give the errors by stream.

        If it raises, each stream tries alone, so that one cannot harm the others.
        """
        if not (count := np.count_nonzero(mask)):
            return {}
        before = [(module, vars(module).copy()) for module in self._tree] if count == len(mask) > 1 else []
        try:
            with self.only(mask) as rows:
                step(rows)
        except Exception as error:
            if count == 1:
                return {int(mask.argmax()): error}
            for module, earlier in before:
                kept = {name: earlier[name] for name in module._kept & earlier.keys()}
                module._hold(
                    Streams(kept, {}, *itemgetter("ticks", "seed", "sampling", "stream_shape")(earlier))
                )
            alone = np.eye(len(mask), dtype=bool)[mask]
            return {row: error for each in alone for row, error in self.attempt(step, each).items()}
        return {}

    @contextlib.contextmanager
    def _narrowed(self, mask: np.ndarray, modules: Sequence["OnlineModule"]) -> Iterator[Tensor]:
        rows = np.flatnonzero(mask)
        index, wholes = self._on_device(rows), [module._streams() for module in modules]
        parts = [_rows_of(whole, rows, index) for whole in wholes]
        for module, part in zip(modules, parts, strict=True):
            module._hold(part)
        try:
            yield index
            afters = [(module.ticks, module._kept_state()) for module in modules]
        finally:
            for module, whole in zip(modules, wholes, strict=True):
                module._hold(whole)
        for module, part, (ticks, kept) in zip(modules, parts, afters, strict=True):
            if kept and not module._kept:
                module._start_blank(len(mask))
            for name, value in kept.items():
                if value is not part.kept.get(name):
                    others = module._buffers.get(name)
                    others = value.new_zeros(len(mask), *value.shape[1:]) if others is None else others
                    module.keep(**{name: others.to(value.dtype).index_copy(0, index, value)})
            if ticks is not part.ticks:
                merged = np.full(len(mask), module.ticks)
                merged[rows] = ticks
                module._set_ticks(agreed(merged))
                module.__dict__["stream_shape"] = module.stream_shape or (len(mask),)

    def _streams(self) -> Streams:
        drawn = {path: _table(self, path)[path.rpartition(".")[2]] for path in self._stacked}
        return Streams(self._kept_state(), drawn, self.ticks, self.seed, self.sampling, self.stream_shape)

    def _drawn_of(self, row: int) -> dict[str, Tensor]:
        """One stream's `drawn` constants."""
        found = {path: _table(self, path)[path.rpartition(".")[2]] for path in type(self).drawn}
        return {path: value[row] if path in self._stacked else value for path, value in found.items()}

    def _redraw(self, path: str, value: Tensor, row: int, rows: int) -> None:
        """Give one of `rows` streams another of those constants, and leave the others theirs."""
        table, name = _table(self, path), path.rpartition(".")[2]
        if torch.equal(value, self._drawn_of(row)[path]):
            return
        if rows > 1 or path in self._stacked:
            values = table[name].detach().expand(rows, *value.shape).clone()
            values[row], value, self._stacked = value, values, tuple(dict.fromkeys((*self._stacked, path)))
        is_parameter = isinstance(table[name], nn.Parameter)
        table[name] = nn.Parameter(value, table[name].requires_grad) if is_parameter else value

    def _kept_state(self) -> dict[str, Tensor]:
        return {name: self.__dict__[name] for name in self._kept}

    def _hold(self, streams: Streams) -> None:
        for name in self._kept - streams.kept.keys():
            del self._buffers[name], self.__dict__[name]
            self._kept.remove(name)
        self.keep(**streams.kept)
        for path, value in streams.drawn.items():
            _table(self, path)[path.rpartition(".")[2]] = value
        self._set_ticks(streams.ticks)
        self._set_sampling(streams.sampling)
        self.__dict__.update(seed=streams.seed, stream_shape=streams.shape)

    def _on_device(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(rows).to(self._buffers["_anchor"].device, non_blocking=True)  # type: ignore[union-attr]

    def _note_sampling(self, sampling: Sampling) -> None:
        """Set `sampling` here and in every part, for the ticks to come."""
        if self._samplings_differ or any(map(differs, sampling)) or sampling != self.sampling:
            for module in self._tree:
                module._set_sampling(sampling)

    # These go past nn.Module's __setattr__, which costs as much as a tensor operation.
    def _set_sampling(self, sampling: Sampling) -> None:
        self.__dict__.update(sampling=sampling, _samplings_differ=np.ndarray in map(type, sampling))

    def _set_ticks(self, ticks: PerStream) -> None:
        self.__dict__.update(ticks=ticks, started=some(ticks), _ticks_differ=differs(ticks))

    def _count_tick(self) -> None:
        if torch.compiler.is_compiling():
            self._buffers["_compiled_ticks"] = self._compiled_ticks + 1
            self.__dict__.update(started=True, _was_compiled=True)
        else:
            self.__dict__.update(started=True, ticks=self.ticks + 1)

    def _add_compiled_ticks(self) -> None:
        self.__dict__.update(ticks=self.__dict__["ticks"] + int(self._compiled_ticks), _was_compiled=False)
        self._compiled_ticks = torch.zeros_like(self._compiled_ticks)

    @functools.cached_property
    def _tree(self) -> "list[OnlineModule]":
        return [each for each in self.modules() if isinstance(each, OnlineModule)]

    def _use_kernels(self, native: bool) -> Self:
        """Set `native` here and in every part."""
        if not isinstance(native, bool):
            raise SalocError(f"native is true or false, not {native!r}.")
        for module in self.modules():
            if isinstance(module, OnlineModule):
                module.native = native
        return self

    def _start_if_new(self, position: Tensor) -> None:
        if not self.started:
            learned = {name: getattr(self, name) for name in type(self).learned or () if name in self._kept}
            self.stream_shape = (len(position),)
            self.start(position)
            self.keep(**learned)
        elif self._ticks_differ and (new := self.ticks == 0).any():
            with self.only(new, self) as rows:
                self._start_if_new(position[rows])

    def _start_blank(self, count: int) -> None:
        """Give all streams the state of those that have learned nothing."""
        self.start(self._anchor.new_zeros(count, self.dim))
        self.stream_shape = self.stream_shape or (count,)

    def _blank(self, mask: np.ndarray) -> None:
        if self._kept or self.started:
            if len(mask) != (count := math.prod(self.stream_shape)):
                raise SalocError(f"The mask has {len(mask)} entries for {count} streams.")
            if mask.any():
                with self.only(mask, self):
                    self.start(self._anchor.new_zeros(int(mask.sum()), self.dim))
                    self._set_ticks(0)

    def _forget(self) -> None:
        if self._was_compiled:
            self._add_compiled_ticks()
        self._hold(self._streams()._replace(kept={}, ticks=0, shape=()))

    def get_extra_state(self) -> Tensor:
        ticks = max(np.max(self.ticks), bool(self._kept))
        return torch.tensor([np.max(self.seed), ticks, *self.stream_shape], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.seed, self.ticks, *shape = state.tolist()
        self.stream_shape = tuple(shape)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        if differs(self.seed) or self._ticks_differ or (self._kept and not self.started):
            clocks = np.broadcast_arrays(self.seed, self.ticks, np.zeros(1))[:2]
            destination[prefix + "_clocks"] = torch.from_numpy(np.stack(clocks))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        clocks = state_dict.pop(prefix + "_clocks", None)
        # Start streams of the stored shape first, so that torch finds buffers to check and fill.
        if (progress := state_dict.get(prefix + "_extra_state")) is not None:
            self._forget()
            _, ticks, *shape = progress.tolist()
            if ticks:
                with torch.no_grad():
                    self._start_blank(math.prod(shape))
                # `start` may keep views of parameters, which loading must not write through.
                self.keep(**{name: getattr(self, name).detach().clone() for name in self._kept})
        super()._load_from_state_dict(state_dict, prefix, *args)
        if clocks is not None:
            self.seed, self.ticks = map(agreed, clocks.cpu().numpy())


def flat_mask(mask: Any) -> np.ndarray:
    """A user's mask of streams, on the host."""
    found = mask.numpy(force=True) if isinstance(mask, Tensor) else np.asarray(mask)
    if found.dtype != bool:
        raise SalocError(f"A mask holds true or false for each stream, not {found.dtype}.")
    return found.reshape(-1)


def stack_seeds(modules: Sequence[OnlineModule]) -> bool:
    """Give the first of these new modules a stream for each, with its seed. False if that cannot be done."""
    stacks = {}
    for parts in zip(*(each._tree for each in modules), strict=True):
        if parts[0]._kept or (parts[0]._foreign and parts[0].has_drawn and not type(parts[0]).drawn):
            return False
        for path in type(parts[0]).drawn:
            values = [_table(each, path)[path.rpartition(".")[2]] for each in parts]
            stacks[id(values[0])] = parts[0], path, torch.stack(values)
    first, *others = (dict(each.named_parameters()) | dict(each.named_buffers()) for each in modules)
    if any(
        id(value) not in stacks and not torch.equal(value, other[name])
        for name, value in first.items()
        for other in others
    ):
        return False
    for module, path, stack in stacks.values():
        table, name = _table(module, path), path.rpartition(".")[2]
        is_parameter = isinstance(table[name], nn.Parameter)
        table[name] = nn.Parameter(stack, table[name].requires_grad) if is_parameter else stack
        module._stacked += (path,)
    for parts in zip(*(each._tree for each in modules), strict=True):
        parts[0].seed = agreed(np.array([each.seed for each in parts]))
    return True


def _table(module: nn.Module, path: str) -> dict[str, Any]:
    """The dictionary that holds a parameter or a buffer."""
    owner, _, name = path.rpartition(".")
    module = module.get_submodule(owner)
    return module._parameters if name in module._parameters else module._buffers


def _rows_of(streams: Streams, rows: np.ndarray, index: Tensor) -> Streams:
    kept, drawn = ({name: each.index_select(0, index) for name, each in part.items()} for part in streams[:2])
    sampling = streams.sampling
    if np.ndarray in map(type, sampling):
        sampling = Sampling(*(agreed(each, rows) for each in sampling))
    shape = (len(rows),) if streams.kept or some(streams.ticks) else ()
    return Streams(kept, drawn, agreed(streams.ticks, rows), agreed(streams.seed, rows), sampling, shape)
