"""The online interface that every expert and mixer shares."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from saloc_torch.errors import MAX_HORIZON, SalocError, check_count, check_positive, check_seed, check_window
from saloc_torch.predictors.clocks import PerStream, clipped, cohorts, differs, spread
from saloc_torch.predictors.gate import OPENING, OutlierGate, is_readable
from saloc_torch.predictors.online import OnlineModule, flat_mask
from saloc_torch.predictors.radius import ConformalRadius

LOGGED = "logged "


class Common(TypedDict, total=False):
    """The keyword arguments that every predictor passes on to `Predictor`."""

    dt: float
    step: float
    horizon: int
    dim: int
    seed: int
    label: str | None
    coverage: float | None


class Predictor(OnlineModule):
    """Learns a target's motion from a stream of its positions, and forecasts it.

    Callers use `update`, `predict` and `reset`. A subclass writes `start`, `learn` and `forecast`, which
    see finite positions of shape (streams, dim) only. A bank of experts writes `member_names` and
    `member_forecasts` in place of `forecast`.

    Args:
        dt: seconds between updates.
        step: seconds between forecast positions, a whole number of ticks.
        horizon: number of forecast positions.
        dim: number of coordinates.
        seed: the source of all the predictor's randomness.
        label: its name in a pool's reports.
        coverage: if given, `radius()` is calibrated to hold the target this share of the time.

    >>> class Still(Predictor):
    ...     def learn(self, position, context):
    ...         self.keep(last=position)
    ...     def forecast(self):
    ...         return self.last[:, None].expand(-1, self.horizon, -1)
    >>> model = Still(horizon=2)
    >>> model.update(torch.tensor([1.0, 2.0, 3.0]))
    >>> model.predict().tolist()
    [[1.0, 2.0, 3.0], [1.0, 2.0, 3.0]]
    """

    scale_free = False
    """Whether it forecasts alike in any unit of length. If so, its gate assumes none either."""
    outlier_gate: OutlierGate
    learns_from_peers = False
    """Whether, among several bodies, its forecasts are blended with a model that all of them train."""
    _mixer: "Predictor | None" = None  # the one that drives it
    _is_logging = False

    def __init__(
        self,
        *,
        dt: float = 0.02,
        step: float = 0.1,
        horizon: int = 10,
        dim: int = 3,
        seed: int = 0,
        label: str | None = None,
        coverage: float | None = None,
    ) -> None:
        check_positive(dt=dt, step=step)
        check_seed(seed)
        check_count(MAX_HORIZON, horizon=horizon, dim=dim)
        check_window(dt, **{"horizon × step": horizon * step})
        if not math.isclose(step / dt, max(1, round(step / dt)), rel_tol=1e-3):
            nearest = max(1, round(step / dt)) * dt
            raise SalocError(
                f"step={step:g} must be a whole number of ticks of dt={dt:g}; try step={nearest:g}."
            )
        super().__init__(dim)
        self.dt, self.step, self.horizon, self.seed = dt, step, horizon, int(seed)
        self.stride = round(step / dt)
        self.label = str(label or type(self).__name__)
        # `guard` is its name in a state_dict. The other is found as fast as an attribute.
        self.guard = self.__dict__["outlier_gate"] = OutlierGate(dim, dt, self.scale_free)
        self.calibration = (
            None if coverage is None else ConformalRadius(coverage, dim, dt, self.stride, horizon)
        )

    def update(self, position: Tensor | None, context: Tensor | None = None, mask: Any = None) -> None:
        """Learn from this tick's `position` (..., dim); leading dimensions are independent streams.

        None or NaN stands for a missing observation. `context` (..., k) is the pursuer's state, its
        position first; experts are free to ignore it. With a `mask` (...), only those streams take the tick,
        and for the others no time passes.
        """
        if device := _autocasting():
            with torch.autocast(device, enabled=False):
                return Predictor.update(self, position, context, mask)
        gate = self.outlier_gate
        reading = self._checked_reading(position)
        if not gate._kept:
            gate.stream_shape = tuple(reading.shape[:-1])
        streams = reading.reshape(-1, self.dim)
        context = None if context is None else self._checked_context(context, streams)
        if mask is None and not gate._ticks_differ:
            return self._take_tick(streams, context)
        if mask is not None and len(mask := flat_mask(mask)) != len(streams):
            raise SalocError(f"The mask has {len(mask)} entries for {len(streams)} streams.")
        for cohort in cohorts(clipped(gate.ticks, high=OPENING), among=True if mask is None else mask):
            with self.only(cohort) as rows:
                self._take_tick(streams[rows], None if context is None else context[rows])
        return None

    def _take_tick(self, reading: Tensor, context: Tensor | None) -> None:
        gate = self.outlier_gate
        if not gate.started:
            gate.start(reading)
        elif (wild := gate.false_start(reading)) is not None:
            opening, shape = reading.unsqueeze(1).where(wild.unsqueeze(1), gate.opening), gate.stream_shape
            self.reset()
            gate.stream_shape = shape
            for earlier in opening.unbind(1):
                self._take_tick(earlier, context)
        clean = gate.forward(reading)
        gate.check_precision(self.label)
        self.advance(clean, None if context is None else self._seen_context(context, clean))
        if self.calibration is not None:
            self.calibration.update(clean, self.by_cohort(self.forecast))

    def predict(self) -> Tensor:
        """The target's positions (..., horizon, dim), one `step` to `horizon` steps after the last update."""
        if device := _autocasting():
            with torch.autocast(device, enabled=False):
                return Predictor.predict(self)
        self._check_started()
        return self._per_stream(self.by_cohort(self.forecast) + self._gate.offset.unsqueeze(1))

    def radius(self) -> Tensor:
        """How far (..., horizon) from each forecast position the target stays, `coverage` of the time."""
        if self.calibration is None:
            raise SalocError(f"{self.label} has no radius: make it with coverage=0.9, say.")
        self._check_started()
        return self._per_stream(self.calibration.radius)

    def calibrate(self, coverage: float) -> None:
        """Set the `coverage` of `radius()`, in mid-stream too."""
        if self.calibration is not None:
            self.calibration.allowed = 1 - coverage
            return
        calibration = ConformalRadius(coverage, self.dim, self.dt, self.stride, self.horizon)
        self.calibration = calibration.to(self._anchor)._use_kernels(self.native)
        self.__dict__.pop("_tree", None)
        if self.outlier_gate._kept:
            calibration._start_blank(len(self.outlier_gate.position))

    def position(self) -> Tensor:
        """The last position (..., dim): the reading, or its stand-in if that was missing or wild."""
        self._check_started()
        return self._per_stream(self._gate.position + self._gate.offset)

    def log(self, name: str, value: Tensor | float) -> None:
        """From `learn`: put a number, or one for each stream, in the run's `logged` table and TensorBoard.

        It does nothing unless a run is being recorded.
        """
        if self._is_logging:
            values, streams = _like(value, self._anchor).detach().flatten(), math.prod(self.stream_shape)  # type: ignore[arg-type]
            if not isinstance(name, str) or name in ("", "t"):
                raise SalocError(f"{self.label} cannot log under the name {name!r}.")
            if len(values) not in (1, streams):
                raise SalocError(
                    f"{self.label} logs {len(values)} numbers as {name!r}, for {streams} streams."
                )
            # As state, so that it follows its stream. Streams that did not log are filled with zeros.
            self._non_persistent_buffers_set.add(key := LOGGED + name)
            self.keep(**{key: torch.stack((values, torch.ones_like(values)), dim=1).expand(streams, 2)})

    def _take_logged(self) -> dict[str, Tensor]:
        """Turn `log` on, and give what it has had since the last call, (streams,); NaN where it had none."""
        found = {}
        for part in self._tree:
            if not part.__dict__.get("_is_logging"):
                part.__dict__["_is_logging"] = True
            elif part._non_persistent_buffers_set & part._kept:
                for key in sorted(key for key in part._kept if key.startswith(LOGGED)):
                    part._kept.remove(key)
                    del part._buffers[key]
                    values, known = part.__dict__.pop(key).unbind(1)
                    found[self._path_to(part) + key.removeprefix(LOGGED)] = values.where(known > 0, math.nan)
        return found

    def _path_to(self, part: Any) -> str:
        """What goes before the names of a part's logs."""
        return (
            ""
            if part is self
            else f"{self._path_to(part._mixer or self)}{(part._mixer or self)._name_of(part)}/"
        )

    def _name_of(self, part: "Predictor") -> str:
        return part.label

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        """Take in one tick. `self.ticks` counts the earlier ones: it is 0 right after `start`."""
        raise NotImplementedError(f"{type(self).__name__} must define learn(position, context).")

    def forecast(self) -> Tensor:
        """The forecast (streams, horizon, dim). A bank gives the mean of its members'."""
        if type(self).member_forecasts is Predictor.member_forecasts:
            raise NotImplementedError(f"{type(self).__name__} must define forecast().")
        return self.member_forecasts().mean(1)

    @property
    def member_names(self) -> Sequence[str]:
        """The names of the experts that this module gives a mixer."""
        return [self.label]

    def member_forecasts(self) -> Tensor:
        """Each member's forecast (streams, members, horizon, dim)."""
        return self.forecast().unsqueeze(1)

    def branches(self) -> tuple[PerStream, ...]:
        """What of `ticks` and `sampling` `learn` branches on: it sees streams that agree on these together.

        Both are then arrays (streams,) where streams differ. A class of your own that does not define this
        is only ever shown streams that agree on all.
        """
        return ()

    def advance(self, position: Tensor, context: Tensor | None) -> None:
        """One tick on checked input. This is how a mixer drives its experts."""
        if self._ticks_differ or self._samplings_differ:
            keys = (self.ticks, *self.sampling) if self._one_clock else self.branches()
            for cohort in cohorts(self.ticks == 0, *keys):
                with self.only(cohort) as rows:
                    self._advance(position[rows], None if context is None else context[rows])
        else:
            self._advance(position, context)

    def _advance(self, position: Tensor, context: Tensor | None) -> None:
        self._start_if_new(position)
        self.learn(position, context)
        self._count_tick()

    def by_cohort(self, read: Callable[[], Tensor]) -> Tensor:
        """What `read` gives, (streams, ...), although it may need streams that are on one clock."""
        if not (self._one_clock and self._ticks_differ):
            return read()
        groups, parts = cohorts(self.ticks), []
        for cohort in groups:
            with self.only(cohort):
                parts.append(read())
        rows = np.concatenate([np.flatnonzero(cohort) for cohort in groups])
        return torch.cat(parts)[self._on_device(rows.argsort())]

    def generator(self) -> torch.Generator:
        """A new CPU generator at the predictor's seed."""
        self.__dict__["has_drawn"] = True
        return torch.Generator().manual_seed(self.seed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__["outlier_gate"] = self.guard  # which a pickle from 0.1 lacks

    @property
    def _gate(self) -> OutlierGate:
        """The gate that its readings came through: its own, or that of the pool that it is in."""
        return self.outlier_gate if self._mixer is None or self.outlier_gate.started else self._mixer._gate

    def _per_stream(self, flat: Tensor) -> Tensor:
        gate = self._gate
        if gate._ticks_differ and flat.is_floating_point() and (unborn := gate.ticks == 0).any():
            flat = flat.masked_fill(spread(unborn, flat), math.nan)
        return flat.reshape(*shape, *flat.shape[1:]) if (shape := gate.stream_shape) else flat.squeeze(0)

    def _check_started(self) -> None:
        if not (self.outlier_gate.started or (self.started and self._gate.started)):
            raise SalocError(f"{self.label} has seen nothing yet: call update(position) first.")

    def _checked_reading(self, position: Tensor | None) -> Tensor:
        anchor, gate = self._anchor, self.outlier_gate
        if position is None:
            self._check_started()
            return anchor.new_full((*gate.stream_shape, self.dim), math.nan)
        reading = _like(position, anchor)
        if reading.shape[-1:] != (self.dim,):
            raise SalocError(
                f"{self.label} takes positions of shape (..., {self.dim}), not {tuple(reading.shape)}; "
                "make it with dim=... for another number of coordinates."
            )
        if gate._kept and reading.shape[:-1] != gate.stream_shape:
            raise SalocError(
                f"{self.label} follows streams of shape {gate.stream_shape}, "
                f"not {tuple(reading.shape[:-1])}; call reset() to start others."
            )
        if differs(self.seed) and math.prod(reading.shape[:-1]) != len(self.seed):
            raise SalocError(
                f"{self.label} has {len(self.seed)} seeds, so it takes as many streams, "
                f"not {tuple(reading.shape[:-1])}."
            )
        return reading

    def _checked_context(self, context: Tensor, position: Tensor) -> Tensor:
        context = _like(context, position)
        shape = self.outlier_gate.stream_shape
        if context.ndim == 0 or context.shape[:-1] != shape or context.shape[-1] < self.dim:
            raise SalocError(
                f"context must have the streams' shape {shape} and at least {self.dim} "
                f"numbers each, not {tuple(context.shape)}."
            )
        return context.reshape(position.shape[0], -1)

    def _seen_context(self, context: Tensor, position: Tensor) -> Tensor:
        if (
            is_readable(context)
            and math.isfinite(context.sum().item())
            and not self.outlier_gate.offset.any()
        ):
            return context
        # A pursuer that is not known counts as at rest on the target, where it tells nothing.
        gap = context[:, : self.dim] - self.outlier_gate.offset - position
        return torch.cat(
            (position + gap.nan_to_num(0, 0, 0), context[:, self.dim :].nan_to_num(0, 0, 0)), dim=1
        )


def _autocasting() -> str | None:
    """A kind of device on which autocast is on. It is turned off, as 8 bits cannot hold a tick's motion."""
    return (
        "cpu" if torch.is_autocast_enabled("cpu") else "cuda" if torch.is_autocast_enabled("cuda") else None
    )


def _like(values: Tensor, model: Tensor) -> Tensor:
    """`values`, which may be an array or a list, in the precision of `model` and on its device."""
    return values.to(model.device, model.dtype) if isinstance(values, Tensor) else model.new_tensor(values)
