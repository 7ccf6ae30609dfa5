"""Delay compensation: where a pursuer will be when a command acts, from its state and the commands since."""

import math
from collections import deque
from typing import Any

import numpy as np

from saloc_torch.control.learning.model_error import DroneLearner, Held, Learner, PushLearner
from saloc_torch.control.namespace import Values, chosen, like, namespace, wrapped
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.control.vehicles.crazyflie import DroneModel
from saloc_torch.core.arrays import Array

LONGEST_STEP = 0.05  # seconds; RK4 is stable on the shortest attitude lag that is learned
SHORTEST_STEP = 0.0101  # seconds within which commands are averaged, so that a fast loop costs no more
LONGEST_REPLAY = 0.6  # seconds of commands that are flown again for each prediction
KEPT_COMMANDS = 256


class DelayCompensator:
    """Predicts R pursuers' states with their models, and learns those from the states that were measured.

    Times (R,) are those at the pursuers. With one row, a time may be a float, and nothing has a batch.
    Unless a drone is `turning`, its yaw is taken to stay as it was measured.
    """

    def __init__(self, prior: Vehicle, turning: bool = False, rows: int = 1, learns: bool = True) -> None:
        self.turning, self._rows, self._learns = turning, rows, learns
        self._yaw = np.array(prior.commands) == "yaw"
        self._rest = np.tile(np.array(prior.rest_command(), float), (rows, 1))
        self._commands: deque[Values] = deque([self._rest], maxlen=KEPT_COMMANDS)
        self._times = np.full((KEPT_COMMANDS + 1, rows), -math.inf)
        """From when each command acts, newest first, after a row for the end of the newest."""
        self._times[0] = math.inf
        self._measurement = self._anchor = np.full(rows, -math.inf), np.zeros((rows, len(prior.states)))
        self.relearn(prior)

    @property
    def model(self) -> Any:
        """The first row's vehicle, as learned so far."""
        return self.learner.model(0)

    def relearn(self, prior: Vehicle) -> None:
        """Forget what was learned, and start from this model."""
        self._is_drone = type(prior) is DroneModel
        kind: Any = DroneLearner if self._is_drone else PushLearner if self._learns else Learner
        self.learner: Learner = kind(prior, self._rows)

    def commanded(self, times: Any, commands: Values) -> None:
        """Commands (R, m) act from `times` on."""
        commands, log, starts = commands.reshape(self._rows, -1) + 0.0, self._commands, self._times
        times = np.maximum(times, starts[1])
        if self._can_merge(times):
            share = like(commands, ((times - starts[1]) / (times - starts[2]))[:, None])
            last, log[0] = log[0], commands
            log[1] = log[1] + share * (last - log[1])
        else:
            log.appendleft(commands)
            starts[2:-1] = starts[1:-2]
        starts[1] = times

    def measured(self, times: Any, states: Values, learn: Any = True) -> None:
        """States (R, n) were true at `times`. `learn` is a bool or a mask (R,), for motion that was free."""
        times, states, (earlier, before) = (
            times + np.zeros(self._rows),
            states.reshape(self._rows, -1),
            self._measurement,
        )
        if self._learns:
            states, dt = self.learner.corrected(states + 0.0), times - earlier
            with np.errstate(all="ignore"):
                rows = (
                    learn & (dt > 0) & (dt < self.learner.longest_gap) & np.isfinite((states + before).sum(1))
                )
                if np.count_nonzero(rows):
                    self.learner.learn(
                        rows, before, states, self._held(np.where(rows, earlier, times), times), dt
                    )
        self._measurement = self._anchor = times, states

    def assume(self, times: Any, states: Values) -> None:
        """Predict from these states (R, n), which were not measured, and so teach nothing."""
        self._anchor = times + np.zeros(self._rows), states.reshape(self._rows, -1)

    def state_at(self, times: Any) -> Values:
        """The states (R, n) at `times`. With no new measurement, this goes on as dead reckoning."""
        if np.count_nonzero(old := times - self._anchor[0] > LONGEST_REPLAY):
            later = np.where(old, times - LONGEST_REPLAY / 2, self._anchor[0])
            self._anchor = later, self._flown_to(later)
        return self._flown_to(times) if np.ndim(times) else self._flown_to(times)[0].copy()

    def reset(self, rows: Array) -> None:
        """Have the rows of a mask forget their commands, their states and what they have learned."""
        self._times[1:, rows] = self._measurement[0][rows] = -math.inf
        self._commands[0] = chosen(~rows, self._commands[0], like(self._commands[0], self._rest))
        self.learner.reset(rows)

    def detach(self) -> None:
        """Cut the autograd graph behind the commands."""
        cut = (each.detach() if hasattr(each, "detach") else each for each in self._commands)
        self._commands = deque(cut, maxlen=KEPT_COMMANDS)
        self._measurement = self._anchor = self._measurement[0], np.zeros(self._measurement[1].shape)

    def _can_merge(self, times: Array) -> bool:
        """Whether the last two commands were brief, with no wrap of yaw between them."""
        if not (times - self._times[2]).max() <= SHORTEST_STEP or (times == self._times[2]).any():
            return False
        return bool((abs(self._commands[0] - self._commands[1])[:, self._yaw] < math.pi).all())

    def _held(self, start: Array, end: Any) -> Held:
        edges = np.minimum(np.maximum(self._times, start), end)
        spans = edges[:-1] - edges[1:]
        return [(spans[age], self._commands[age]) for age in np.flatnonzero(spans.any(1))[::-1].tolist()]

    def _flown_to(self, times: Any) -> Values:
        (start, states), learner = self._anchor, self.learner
        if not np.count_nonzero(times > start):
            return states
        for spans, commands in self._held(start, times):
            if isinstance(commands, np.ndarray):
                commands = like(states, commands)
            for _ in range(steps := math.ceil(spans.max() / LONGEST_STEP)):
                if self._is_drone:
                    yaw = (
                        states[:, 8:] + wrapped(commands[:, 2:3] - states[:, 8:])
                        if self.turning
                        else states[:, 8:]
                    )
                    commands = namespace(states).concatenate((commands[:, :2], yaw, commands[:, 3:]), 1)
                states = learner.prior.step_batch(
                    states, commands, spans / steps, like(states, learner.parameters), learner.push
                )
        return states
