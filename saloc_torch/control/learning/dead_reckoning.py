"""Where a drone will be when a command reaches it, from a late measurement and the commands since."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.learning.model_error import ModelError
from saloc_torch.control.vehicles.crazyflie import DroneModel, hover_command, rk4

LONGEST_STEP = 0.05  # seconds; RK4 is stable on the shortest attitude lag that is learned
LONGEST_GAP = 0.15  # seconds between two measurements that are still learned from
LONGEST_REPLAY = 0.6  # seconds of commands that are flown again for each prediction
KEPT_COMMANDS = 256
BIAS_MEMORY = 0.25  # seconds over which a reported velocity is compared with the change of position


class CommandLog:
    """The latest commands, with the times from which they act. Before the first, `rest` does."""

    def __init__(self, rest: Sequence[float]) -> None:
        self._commands = deque([(-math.inf, list(rest))], maxlen=KEPT_COMMANDS)

    def add(self, time: float, command: Array) -> Array:
        self._commands.append((max(time, self._commands[-1][0]), command.tolist()))
        return command

    def acting(self, start: float, end: float) -> list[tuple[float, list[float]]]:
        """Each command that acts between two times, in order, with for how long."""
        spans = []
        for time, command in reversed(self._commands):
            if (begin := max(time, start)) < end:
                spans.append((end - begin, command))
                end = begin
            if time <= start:
                break
        if start < end:
            spans.append((end - start, self._commands[0][1]))
        return spans[::-1]


class Reckoner:
    """Learns the model from measurements, and predicts with it. Times are those at the drone.

    Unless it is `turning`, the yaw is taken to stay as it was measured.
    """

    def __init__(self, prior: DroneModel, turning: bool = False) -> None:
        self.relearn(prior)
        self._commands, self._turning = CommandLog(hover_command(prior.parameters)), turning
        self._measurement = self._anchor = (-math.inf, np.zeros(9))
        self._velocity_bias = np.zeros(3)

    @property
    def model(self) -> DroneModel:
        return self._error.model

    def relearn(self, prior: DroneModel) -> None:
        """Forget what was learned, and start from this model."""
        self._error = ModelError(prior)

    def commanded(self, time: float, command: Array) -> None:
        """A command (4,) acts from `time` on."""
        self._commands.add(time, command)

    def measured(self, time: float, state: Array, learn: bool = True) -> None:
        """A state (9,) was true at `time`. Learn only from free flight, not from the ground."""
        earlier, before = self._measurement
        state, dt = state.copy(), time - earlier
        state[3:6] -= self._velocity_bias
        self._measurement = self._anchor = (time, state)
        if learn and 0 < dt < LONGEST_GAP and math.isfinite(state.sum() + before.sum()):
            # The Crazyflie's filter knows of no drag, and so reports more speed than its positions show.
            self._velocity_bias += (
                dt * (before[3:6] + state[3:6]) / 2 - state[:3] + before[:3]
            ) / BIAS_MEMORY
            spans, commands = zip(*self._commands.acting(earlier, time), strict=True)
            self._error.learn(before, state, np.dot(spans, commands) / dt, dt)

    def state_at(self, time: float) -> Array:
        """The state (9,) at `time`. With no new measurement this goes on as dead reckoning."""
        if time - self._anchor[0] > LONGEST_REPLAY:
            self._anchor = (time - LONGEST_REPLAY / 2, self._flown_to(time - LONGEST_REPLAY / 2))
        return self._flown_to(time)

    def _flown_to(self, time: float) -> Array:
        start, state, parameters = self._anchor[0], self._anchor[1].tolist(), self.model.parameters
        for span, (roll, pitch, yaw, thrust) in self._commands.acting(start, time):
            steps = math.ceil(span / LONGEST_STEP)
            for _ in range(steps):
                turn = math.remainder(yaw - state[8], math.tau) if self._turning else 0.0
                state = rk4(state, (roll, pitch, state[8] + turn, thrust), parameters, span / steps)
        return np.array(state)
