"""Any network as an online expert."""

from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor, nn

from saloc_torch.errors import MAX_HISTORY, SalocError, check_count, check_positive, check_within
from saloc_torch.predictors.base import Common
from saloc_torch.predictors.clocks import PerStream, clipped, some, spread
from saloc_torch.predictors.history import filled, pushed
from saloc_torch.predictors.inputs import Choice, Inputs
from saloc_torch.predictors.neural.descent import NetworkLearner
from saloc_torch.predictors.neural.optimizers import OptimizerSpec

LONGEST_MEMORY = 3600.0  # seconds


class NeuralExpert(NetworkLearner):
    """Trains a network, one step a tick, to say how the target's velocity will change.

    The network maps (batch, history, dim), the mean velocities over the last steps, oldest first, to
    (batch, horizon, dim) or (batch, horizon·dim): the mean velocity over each coming step, less the newest
    one. Both are in units of the history's RMS speed, so one learning rate suits slow and fast targets,
    wherever they are. An output of zero forecasts constant velocity.

    A batch holds the histories of 1 to `horizon` steps ago and `replay` older ones, and the loss is the mean
    squared error of their outputs that have come due. Then w ← Π(w − η·clip(∇loss)), for each stream apart.

    Args:
        network: an nn.Module, or a list of same-shaped ones: a bank, which updates as one batch.
        history: number of velocities that the network sees.
        inputs: what it sees in their place, as (batch, k). They are as for `RFF`, of `history` + 1 positions.
        learning_rate: η, one for all networks or one for each.
        weight_radius: how far Π lets the weights move from the initial ones.
        max_gradient: the norm to which a gradient is clipped.
        optimizer: takes the step in place of plain SGD: a torch optimiser's class, its name, or a mapping
            with `name` and options. Gradients through the run treat its steps as constants.
        replay: number of older histories in a batch. Without them a network mostly fits the last second.
        memory: the seconds over which they are spread.
        least_speed: the floor, in m/s, of the unit of speed.
        common: the options of every `Predictor`, such as `dt`, `horizon` and `seed`.

    >>> from torch import nn
    >>> expert = NeuralExpert(nn.Sequential(nn.Flatten(), nn.Linear(10 * 3, 10 * 3)))
    >>> expert.update(torch.zeros(3))
    >>> expert.predict().shape
    torch.Size([10, 3])
    """

    path: Tensor  # (streams, ticks, dim)
    pursuer: Tensor  # the same, for `inputs`
    windows: Tensor  # (batch, history + horizon + 1): where in `path` each history and its future lie
    first_due: Tensor  # (batch, horizon, 1): the tick from which each output has a label

    def __init__(
        self,
        network: nn.Module | Sequence[nn.Module],
        *,
        history: int = 10,
        inputs: Choice | None = None,
        learning_rate: float | Sequence[float] = 0.05,
        weight_radius: float = 30.0,
        max_gradient: float = 1.0,
        optimizer: OptimizerSpec | None = None,
        replay: int = 32,
        memory: float = 30.0,
        least_speed: float = 0.2,
        **common: Unpack[Common],
    ) -> None:
        check_count(MAX_HISTORY, history=history)
        if replay != 0:
            check_count(MAX_HISTORY, replay=replay)
        check_within(0, LONGEST_MEMORY, memory=memory)
        check_positive(least_speed=least_speed)
        super().__init__(
            list(network) if isinstance(network, Sequence) else [network],
            learning_rate=learning_rate,
            weight_radius=weight_radius,
            max_gradient=max_gradient,
            optimizer=optimizer,
            **common,
        )
        self.history, self.least_speed = history, least_speed
        self._inputs = None if inputs is None else Inputs(inputs, history + 1, self.dim)
        self.reads_context |= self._inputs is not None
        ages = [self.stride * (k + 1) for k in range(self.horizon)]
        ages += [ages[-1] + round(memory / self.dt * (k + 1) / replay) for k in range(replay)]
        self._path_length = ages[-1] + history * self.stride + 1
        age = torch.tensor(ages).unsqueeze(1)
        offsets = self.stride * torch.arange(-history, self.horizon + 1) - age
        self.register_buffer("windows", offsets.clamp(max=0) + self._path_length - 1, persistent=False)
        # A history must hold a whole step of true motion, or its label would teach a start from rest.
        first_due = torch.where(offsets[:, history + 1 :] <= 0, age + self.stride, torch.iinfo(age.dtype).max)
        self.register_buffer("first_due", first_due.unsqueeze(-1), persistent=False)
        self._check_network()

    @property
    def member_names(self) -> Sequence[str]:
        count = len(self.log_learning_rate)
        return [self.label] if count == 1 else [f"{self.label}-{index + 1}" for index in range(count)]

    def start(self, position: Tensor) -> None:
        super().start(position)
        self.keep(path=filled(position, self._path_length))
        if self._inputs:
            self.keep(pursuer=self.path.clone())

    def branches(self) -> tuple[PerStream, ...]:
        return (clipped(self.ticks - 2 * self.stride, -1, 1),)

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        self.keep(path=pushed(self.path, position))
        if self._inputs:
            self.keep(pursuer=pushed(self.pursuer, self._inputs.pursuer_at(position, context)))
        if some(self.ticks < 2 * self.stride):
            return
        velocities = self.path[:, self.windows].diff(dim=2) / self.step
        past, future = velocities.split_with_sizes((self.history, self.horizon), dim=2)
        unit, due = self._unit(past), (self.first_due <= spread(self.ticks, future)).to(past.dtype)
        changes = (future - past[:, :, -1:]) / unit
        shares = (due / due.sum((-3, -2), keepdim=True)).unsqueeze(-4)
        seen = self._seen(self.windows[:, : self.history + 1]) if self._inputs else past / unit
        self.descend(seen, changes, shares, first=some(self.ticks == 2 * self.stride))

    def loss(self, weights: Tensor, *data: Tensor) -> Tensor:
        past, changes, due = data
        return ((self._changes(weights, past) - changes.unsqueeze(1)).square() * due).sum()

    def member_forecasts(self) -> Tensor:
        newest = slice(-1 - self.history * self.stride, None, self.stride)
        past = self.path[:, None, newest].diff(dim=2) / self.step
        unit = self._unit(past)
        seen = self._seen(newest).unsqueeze(1) if self._inputs else past / unit
        changes = self._changes(self.network_weights(), seen).squeeze(2)
        velocities = past[:, :, -1:].addcmul(changes, unit)
        return self.path[:, None, -1:].add(velocities.cumsum(2), alpha=self.step)

    def _seen(self, ticks: Tensor | slice) -> Tensor:
        assert self._inputs
        return self._inputs(self.path[:, ticks], self.pursuer[:, ticks])

    def _unit(self, past: Tensor) -> Tensor:
        return (past.square().sum((2, 3), keepdim=True) / self.history + self.least_speed**2).sqrt()

    def _changes(self, weights: Tensor, past: Tensor) -> Tensor:
        outputs = self.networks(weights, past)
        return outputs.reshape(*outputs.shape[:3], self.horizon, self.dim)

    def _check_network(self) -> None:
        given = (2, self._inputs.size) if self._inputs else (2, self.history, self.dim)
        axes, wanted = (
            "(batch, inputs)" if self._inputs else "(batch, history, dim)",
            (2, self.horizon, self.dim),
        )
        try:
            found = tuple(self.networks.try_out(torch.zeros(given)).shape)
        except Exception as error:
            reason = str(error).partition("\n")[0]
            raise SalocError(f"The network must map {axes} = {given} to a tensor, but: {reason}") from error
        if found not in (wanted, (2, self.horizon * self.dim)):
            raise SalocError(f"The network must return (batch, horizon, dim) = {wanted}, not {found}.")
