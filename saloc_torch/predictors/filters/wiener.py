"""An expert that finds the spectrum of the motion."""

import math
from typing import Any, Unpack, cast

import numpy as np
import torch
from torch import Tensor, nn

from saloc_torch.errors import check_window
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.clocks import PerStream, agreed, clipped, cohorts, differs, some, spread
from saloc_torch.predictors.filters.kalman import constant
from saloc_torch.predictors.filters.spectra import HISTORY, wiener_bank
from saloc_torch.predictors.filters.velocities import spaced_lags
from saloc_torch.predictors.history import filled, pushed, running_share
from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.online import TINY

SPECTRA = 512
SENSOR_INTERVALS = (0.04, 0.08, 0.2)  # seconds; the filters are made for these too, besides every tick
# Each filter is scored three ways...
LEADS = (0.2, 0.5, 1.0)  # of the horizon
MEMORIES = (14.0, 1.5, 11.0)  # seconds
POWERS = (3.0, 3.0, 4.0)
WARM_UP = 4.0  # seconds over which those powers grow; the first errors say little
# ...and by the likelihood of the window, which needs no wait for a forecast to fall due.
LIKELIHOOD_POWER = 0.4

SHARING = 0.03  # how much the losses in height count for the level axes, and theirs for the height
UNIT_MEMORY = 2.0  # seconds over which the usual error is averaged
MOST_BEHIND = 40.0  # in log weight; weights that underflow to subnormal numbers are very slow to multiply
MOST_EARLY_TAPS = 128
_EARLY_TAPS: dict[tuple[Any, ...], Tensor] = {}
KERNEL = Kernel(globals())


class FilterTable(nn.Module):
    """The filters for a sensor that gives a sample every `interval` ticks, padded to `size` velocities."""

    velocities: Tensor  # (ticks, size)
    whitening: Tensor  # (size, size, spectra): from a velocity to an innovation
    gains: Tensor  # (size, horizon, spectra)
    scored_gains: Tensor  # (leads, 1, size, spectra)
    log_spreads: Tensor  # (size, spectra): summed over the innovations so far
    taps: Tensor  # (spectra, size · horizon)

    def __init__(self, interval: int, window: int, size: int, steps: list[int], timing: Predictor) -> None:
        super().__init__()
        bank = wiener_bank(SPECTRA, interval * timing.dt, timing.step, timing.horizon)
        self._design = interval, size, timing.dt, timing.step, timing.horizon
        self.reaches = [lag * interval for lag in bank.lags[1 : size + 1] if lag * interval < window]
        used, count = len(self.reaches), min(bank.velocities.shape[1], (window - 1) // interval + 1)
        velocities = np.zeros((window, size))
        velocities[::-interval][:count, :used] = bank.velocities[:used, ::-1][:, :count].T
        whitening = np.pad(bank.whitening[:, :used, :used], ((0, 0), (0, size - used), (0, size - used)))
        gains = np.pad(bank.gains[:, :used], ((0, 0), (0, size - used), (0, 0)))
        for name, values in {
            "velocities": velocities,
            "whitening": whitening.T,
            "gains": gains.transpose(1, 2, 0),
            "scored_gains": gains[..., [step - 1 for step in steps]].T[:, None],
            "log_spreads": -np.log(np.einsum("kii->ik", bank.whitening)).cumsum(0),
            "taps": (whitening.mT @ gains).reshape(SPECTRA, -1),
        }.items():
            self.register_buffer(name, constant(values).contiguous(), persistent=False)

    def blend(self, weights: Tensor, seen: PerStream) -> Tensor:
        """The taps (streams, dim, size · horizon) of the filters' weighted mean, on `seen` velocities."""
        if differs(seen):
            return torch.stack([self.blend(*each) for each in zip(weights, seen.tolist(), strict=True)])
        return weights @ self._taps(seen)

    def _taps(self, seen: int) -> Tensor:
        """Each filter's. Those on few velocities serve all new streams, so they are worked out once."""
        if seen == len(self.reaches):
            return self.taps
        key = (self._design, seen, self.taps.dtype, self.taps.device)
        if (taps := _EARLY_TAPS.get(key)) is None:
            with torch.inference_mode(False):
                last = self.whitening[:, seen - 1].T.unsqueeze(2) * self.gains[seen - 1].T.unsqueeze(1)
                taps = (self._taps(seen - 1) if seen > 1 else 0) + last.flatten(1)
            if len(_EARLY_TAPS) >= MOST_EARLY_TAPS:
                _EARLY_TAPS.clear()
            if type(taps) is Tensor and not torch.compiler.is_compiling():
                _EARLY_TAPS[key] = taps
        return taps


class WienerBank(Predictor):
    """A Hedge over fixed Wiener filters, each the best linear forecast for one spectrum.

    Every step or two, the filters are weighted by their likelihood and their discounted errors. Choosing
    among filters takes far less data than fitting one, and all of them are stable. The first two axes
    count as level, and share their weights; the height has its own.
    """

    past: Tensor
    pending: Tensor  # (streams, horizon + 1, leads, dim, spectra): the moves forecast in the last rounds
    rounds: Tensor  # (streams, horizon + 1): the ticks of those rounds
    losses: Tensor  # (streams, leads, dim, spectra)
    usual: Tensor  # (streams, leads, dim, 1)
    blend: Tensor  # (streams, dim, ticks, horizon): from the past to the moves ahead
    ahead: Tensor
    lead_ticks: Tensor
    leads: Tensor
    rates: Tensor
    powers: Tensor
    alike: Tensor
    evidence: Tensor
    sharing: Tensor

    def __init__(self, **common: Unpack[Common]) -> None:
        super().__init__(**common)
        check_window(self.dt, **{"A Wiener filter's memory": max(MEMORIES)})
        lags = spaced_lags(HISTORY, self.dt)
        steps = [math.ceil(self.horizon * lead - 1e-9) for lead in LEADS]
        self.window, self.size = lags[-1] + 1, len(lags) - 1
        self.intervals = sorted({1, *(max(1, round(each / self.dt)) for each in SENSOR_INTERVALS)})
        self.tables = nn.ModuleList(
            FilterTable(each, self.window, self.size, steps, self) for each in self.intervals
        )
        self.reaches = np.full((len(self.tables), self.size), np.inf)
        for row, table in zip(self.reaches, cast(list[FilterTable], self.tables), strict=True):
            row[: len(table.reaches)] = table.reaches
        alike = np.eye(self.dim)
        alike[:2, :2] = 1
        for name, values in {
            "rates": -1 / np.reshape(MEMORIES, (-1, 1, 1)),
            "powers": np.reshape(POWERS, (-1, 1, 1)),
            "alike": alike,
            "evidence": LIKELIHOOD_POWER * alike.sum(1, keepdims=True),
            "sharing": alike.clip(min=SHARING),
        }.items():
            self.register_buffer(name, constant(values), persistent=False)
        self.register_buffer("lead_ticks", self.stride * torch.tensor(steps), persistent=False)
        self.register_buffer("leads", torch.arange(len(steps)), persistent=False)

    def start(self, position: Tensor) -> None:
        streams = len(position)
        self.keep(
            past=filled(position, self.window),
            pending=position.new_zeros(streams, self.horizon + 1, len(LEADS), self.dim, SPECTRA),
            rounds=self.leads.new_zeros(streams, self.horizon + 1),
            losses=position.new_zeros(streams, len(LEADS), self.dim, SPECTRA),
            usual=position.new_zeros(streams, len(LEADS), self.dim, 1),
            blend=position.new_zeros(streams, self.dim, self.window, self.horizon),
            ahead=filled(position, self.horizon),
        )

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        span, beat = self.sampling.span, self.ticks + self.sampling.phase
        if some(due := (span > 0) & ((beat % self._round_ticks < span) | (self.ticks < self.stride))):
            relative = (pushed(self.past, position) - position.unsqueeze(1)).mT
            table, seen = self._filters()
            for cohort in cohorts(table, among=due & (seen > 0)):
                with self.only(cohort, self) as rows:
                    self._reweigh(relative[rows])
        if not KERNEL.took_tick(self, position=position):
            self._filter_in_torch(position)

    def _filter_in_torch(self, position: Tensor) -> None:
        past, here = pushed(self.past, position), position.unsqueeze(1)
        self.keep(past=past, ahead=here + ((past - here).mT.unsqueeze(2) @ self.blend).squeeze(2).mT)

    def forecast(self) -> Tensor:
        return self.ahead

    @property
    def _round_ticks(self) -> PerStream:
        """Rounds are dear, and can be rarer once the weights have settled."""
        return self.stride * (1 + (self.ticks * self.dt >= WARM_UP))

    def _filters(self) -> tuple[PerStream, PerStream]:
        """Which table suits each stream's sensor, and how many of its velocities have been seen."""
        table = np.abs(np.log(np.divide.outer(self.sampling.interval, self.intervals))).argmin(-1)
        seen = (self.reaches[table] <= np.expand_dims(self.ticks, -1)).sum(-1)
        # As Python numbers, if they agree: torch.compile takes a NumPy scalar for an array.
        return agreed(table.reshape(-1)), agreed(seen.reshape(-1))

    def _reweigh(self, relative: Tensor) -> None:
        """One round, on the past (streams, dim, ticks) less the present position."""
        index, seen = self._filters()
        most = int(np.max(seen))
        table, ticks = cast(FilterTable, self.tables[int(index)]), spread(self.ticks, self.rounds)
        innovations = relative @ table.velocities @ table.whitening[:, :most].flatten(1)
        innovations = innovations.unflatten(2, (most, SPECTRA))
        if differs(seen):
            innovations = innovations * (
                torch.arange(most, device=relative.device).unsqueeze(1) < spread(seen, innovations)
            )
        # The motion's size is unknown, so each spectrum is taken at the size that makes it likeliest.
        surprise = (self.alike @ (innovations * innovations).sum(2) + TINY**2).log()
        behind = (
            table.log_spreads[seen - 1].unsqueeze(-2) + spread(seen / 2, surprise) * surprise
        ) * self.evidence
        trust = spread(clipped(self.ticks * self.dt / WARM_UP, high=1), behind)
        behind = behind + trust * self._scores(relative, ticks)
        weights = (behind.amin(2, keepdim=True) - behind).clamp(min=-MOST_BEHIND).softmax(2)
        moves = (innovations.unsqueeze(1) * table.scored_gains[:, :, :most]).sum(3)
        self.keep(
            pending=pushed(self.pending, moves),
            rounds=pushed(self.rounds, (0 * self.rounds[:, :1] + ticks).squeeze(1)),
            blend=table.velocities @ table.blend(weights, seen).unflatten(2, (self.size, self.horizon)),
        )

    def _scores(self, relative: Tensor, ticks: Any) -> Tensor:
        """Each filter's log losses (streams, dim, spectra), with the forecasts that have fallen due."""
        latest = ticks - self.lead_ticks
        due = ((self.rounds.unsqueeze(1) <= latest.unsqueeze(-1)).sum(2) - 1).clamp(min=0)
        issued, streams = self.rounds.gather(1, due), torch.arange(len(due), device=due.device).unsqueeze(1)
        then, later = (
            (each - ticks).clamp(1 - self.window, 0) - 1 for each in (issued, issued + self.lead_ticks)
        )
        moved = (relative[streams, :, later] - relative[streams, :, then]).unsqueeze(-1)
        is_due = (issued > 0) & (issued <= latest)
        misses = (self.pending[streams, due, self.leads] - moved) * is_due[..., None, None]
        squares, elapsed = misses * misses + TINY**2, self.dt * clipped(self._round_ticks, self.sampling.span)
        share = spread(running_share(elapsed / UNIT_MEMORY, self.ticks // self.stride), squares)
        usual = self.usual.lerp(squares.mean(3, keepdim=True), share)
        # Over the usual error, and not its square: a calm spell counts for something, but for less.
        losses = torch.addcmul(
            squares * usual.rsqrt(), (spread(elapsed, squares) * self.rates).exp(), self.losses
        )
        self.keep(losses=losses, usual=usual)
        return (self.powers * (self.sharing @ losses).log()).sum(1)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if state_dict.pop(prefix + "issued", None) is not None:
            # Format 1 scored other spectra. Its window of readings is enough to score these.
            past, ticks = (
                state_dict[prefix + "past"].to(self._anchor),
                int(state_dict[prefix + "_extra_state"][1]),
            )
            self._forget()
            for position in past[:, -ticks:].unbind(1):
                self.advance(position, None)
            self.keep(rounds=self.rounds + (ticks - self.ticks) * (self.rounds > 0))
            state_dict |= {prefix + name: getattr(self, name) for name in self._kept}
        if (rounds := state_dict.get(prefix + "rounds")) is not None:  # once shared by the streams
            state_dict[prefix + "rounds"] = rounds.expand(len(state_dict[prefix + "past"]), -1)
        super()._load_from_state_dict(state_dict, prefix, *args)
