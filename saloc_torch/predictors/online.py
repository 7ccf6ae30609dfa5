"""Modules that carry state for a batch of streams."""

import functools
import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from saloc_torch.errors import SalocError

TINY = 1e-12  # a length that is nothing in any unit; it only keeps 0 / 0 away from a perfectly still target


class Sampling(NamedTuple):
    """How a tick's reading came from a sensor that may be slower than the ticks."""

    span: int = 1
    """Ticks since the last one that had a sample, if this has one. 0 if it only lies between two samples."""
    earlier_spans: tuple[int, int] = (1, 1)
    """Those of the two samples before, the older first."""
    interval: float = 1.0
    """The usual number of ticks from one sample to the next."""


class OnlineModule(nn.Module):
    """A module whose state is made at the first observation and kept in buffers.

    `.to()`, `state_dict()` and `deepcopy` therefore carry a stream in mid-run.
    """

    _anchor: Tensor
    _compiled_ticks: Tensor  # a graph counts here, since it would be compiled again for each value of an int
    _was_compiled = False
    started: bool
    native = False
    """Whether a tick goes to the module's C kernel, where it has one that can take it."""
    sampling = Sampling()
    """That of the tick being taken. A module that ignores it takes every reading for a sample."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim
        self.seed = self.ticks = 0
        self.stream_shape: tuple[int, ...] = ()
        self._kept: set[str] = set()
        self.register_buffer("_anchor", torch.empty(0), persistent=False)
        self.register_buffer("_compiled_ticks", torch.tensor(0), persistent=False)

    @property
    def ticks(self) -> int:
        """How many ticks the streams have had. A compiled graph cannot branch on it, but can on `started`."""
        if torch.compiler.is_compiling():
            return self.__dict__["ticks"] + int(self._compiled_ticks)
        if self._was_compiled:
            self._add_compiled_ticks()
        return self.__dict__["ticks"]

    @ticks.setter
    def ticks(self, ticks: int) -> None:
        self.__dict__.update(ticks=ticks, started=ticks > 0)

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

    def reset(self) -> None:
        """Forget every stream, and all that was learned from it."""
        for module in self.modules():
            if isinstance(module, OnlineModule):
                module._forget()

    def detach(self) -> Self:
        """Cut the autograd graph behind the state, so that memory stays bounded in a long run."""
        for module in self.modules():
            if isinstance(module, OnlineModule):
                module.keep(**{name: getattr(module, name).detach() for name in module._kept})
        return self

    def _note_sampling(self, sampling: Sampling) -> None:
        """Set `sampling` here and in every part, for the ticks to come."""
        if sampling != self.sampling:
            for module in (self, *self._online_parts):
                module.__dict__["sampling"] = sampling

    @functools.cached_property
    def _online_parts(self) -> "list[OnlineModule]":
        return [each for each in self.modules() if isinstance(each, OnlineModule) and each is not self]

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
            self.stream_shape = (len(position),)
            self.start(position)

    def _count_tick(self) -> None:
        # Past nn.Module's __setattr__, which costs as much as a tensor operation.
        if torch.compiler.is_compiling():
            self._buffers["_compiled_ticks"] = self._compiled_ticks + 1
            self.__dict__.update(started=True, _was_compiled=True)
        else:
            self.__dict__.update(started=True, ticks=self.ticks + 1)

    def _add_compiled_ticks(self) -> None:
        self.__dict__.update(ticks=self.__dict__["ticks"] + int(self._compiled_ticks), _was_compiled=False)
        self._compiled_ticks = torch.zeros_like(self._compiled_ticks)

    def _forget(self) -> None:
        for name in self._kept:
            del self._buffers[name], self.__dict__[name]
        self._kept.clear()
        if self._was_compiled:
            self._add_compiled_ticks()
        self.ticks, self.stream_shape = 0, ()

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.seed, self.ticks, *self.stream_shape], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.seed, self.ticks, *shape = state.tolist()
        self.stream_shape = tuple(shape)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # Start streams of the stored shape first, so that torch finds buffers to check and fill.
        if (progress := state_dict.get(prefix + "_extra_state")) is not None:
            self._forget()
            _, ticks, *shape = progress.tolist()
            if ticks:
                with torch.no_grad():
                    self.start(self._anchor.new_zeros(math.prod(shape), self.dim))
                # `start` may keep views of parameters, which loading must not write through.
                self.keep(**{name: getattr(self, name).detach().clone() for name in self._kept})
        super()._load_from_state_dict(state_dict, prefix, *args)
