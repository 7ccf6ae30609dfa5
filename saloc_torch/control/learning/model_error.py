"""Learning how each of R pursuers differs from its model, while it moves, and the trim that cancels that.

The cost charges for any effort, so an MPC that only knew of a wind would rather trail its target than lean
into it. So plans are made about a trim: the state and command (R, n + m) that balance what was learned.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from saloc_torch.control.namespace import chosen, wrapped
from saloc_torch.control.vehicles.base import Vehicle, evaluate
from saloc_torch.control.vehicles.crazyflie import GRAVITY, DroneModel
from saloc_torch.control.vehicles.tracing import compiled
from saloc_torch.core.arrays import Array

WINDOW = 0.1  # seconds over which a change of velocity is measured; shorter ones drown in noise
FORCE_MEMORY, LAG_MEMORY, PUSH_MEMORY = 3.0, 10.0, 1.5  # seconds
BIAS_MEMORY = 0.25  # seconds over which a reported velocity is compared with the change of position
FORCE_RIDGE, LAG_RIDGE = 0.3, 0.05
THRUST_GAINS, DRAGS, LAGS, MAX_PUSH = (0.4, 2.5), (0.0, 1.5), (0.04, 0.3), 2.0  # what is believed at all
LEAST_LAG = 0.4  # MPC steps; RK4 is unstable on less than 0.36
LARGEST_SURPRISE = 0.5  # in a state's own unit; one that is further from its prediction has jumped
NUDGE = 1e-6

Held = Sequence[tuple[Array, Any]]
"""Commands (R, m) in order, each after the seconds (R,) for which it acted."""


class Learner:
    """The model of each row. By itself it learns nothing."""

    longest_gap = 0.0
    """Seconds between two states that are still learned from."""

    def __init__(self, prior: Vehicle, rows: int) -> None:
        self.prior, self.parameters = prior, np.tile(np.array(prior.parameter_values), (rows, 1))
        self.push: Array | None = None
        """What is added to the derivative of each state, (R, n)."""
        self.version = 0
        """Goes up whenever `parameters` change."""

    def model(self, row: int) -> Vehicle:
        return self.prior

    def corrected(self, states: Array) -> Array:
        """Measured states, without the bias that was learned."""
        return states

    def learn(self, rows: Array, before: Array, after: Array, held: Held, dt: Array) -> None:
        """For the rows of a mask, take two states (R, n) of free motion that are `dt` (R,) apart."""

    def planned(self, step: float) -> Array:
        """The parameters (R, p) to plan with, about the trim."""
        return self.parameters

    def trim(self, states: Array, reference: Array, times: Array) -> tuple[Array | None, Array]:
        """The trim at these states, and the reference (R, len(times), 6) to follow about it."""
        return None, reference

    def reset(self, rows: Array) -> None:
        self.parameters[rows] = self.prior.parameter_values
        self.version += 1


class PushLearner(Learner):
    """For any vehicle: a disturbance observer, which takes the model's error for a steady push."""

    longest_gap = 0.6
    push: Array

    def __init__(self, prior: Vehicle, rows: int) -> None:
        super().__init__(prior, rows)
        self.push, self._yaw = np.zeros((rows, len(prior.states))), np.array(prior.states) == "yaw"
        self._posed = self._yaw | (np.arange(len(prior.states)) < prior.dim)
        self._free = np.append(~self._posed, np.ones(len(prior.commands), bool))

    def learn(self, rows: Array, before: Array, after: Array, held: Held, dt: Array) -> None:
        for spans, commands in held:
            for _ in range(steps := math.ceil(spans.max() / WINDOW)):
                before = self.prior.step_batch(before, commands, spans / steps, self.parameters, self.push)
        surprise = np.where(self._yaw, wrapped(after - before), after - before)
        self.push += chosen(rows & (abs(surprise).max(1) < LARGEST_SURPRISE), surprise / PUSH_MEMORY, 0.0)

    def trim(self, states: Array, reference: Array, times: Array) -> tuple[Array, Array]:
        vehicle, push, (rows, size) = self.prior, self.push.copy(), states.shape
        if (
            vehicle.nonholonomic
        ):  # it cannot lean sideways, so it follows a reference that drifts the other way
            drift = np.pad(push[:, None, : vehicle.dim], ((0, 0), (0, 0), (0, 3 - vehicle.dim)))
            reference = reference - np.concatenate(np.broadcast_arrays(times[:, None] * drift, drift), -1)
            push[:, : vehicle.dim] = 0
        rest = np.hstack(
            (
                np.where(np.isfinite(states) & self._posed, states, 0),
                np.tile(vehicle.rest_command(), (rows, 1)),
            )
        )
        nudges = NUDGE * np.vstack((0 * self._free, np.eye(len(self._free))[self._free]))
        nodes = (rest[:, None] + nudges).reshape(-1, len(self._free))
        slopes = evaluate(compiled(vehicle.equations[0]), nodes, self.parameters[0]).reshape(rows, -1, size)
        effects, trim = np.nan_to_num(slopes[:, 1:] - slopes[:, :1]) / NUDGE, np.zeros_like(rest)
        trim[:, self._free] = -(push[:, None] @ np.linalg.pinv(effects, 1e-4))[:, 0]
        return trim, reference

    def reset(self, rows: Array) -> None:
        self.push[rows] = 0


class DroneLearner(Learner):
    """Fits the drone's mass, drag, horizontal push and attitude lag by recursive least squares:

        Δv/Δt + g·e₃ = R·e₃·f/mass − drag·v + push,      ψ_command − ψ = lag · Δψ/Δt.

    A thrust bias or a vertical wind shows as mass. Without motion that reveals it, a value keeps its prior.
    """

    longest_gap = 0.15
    prior: DroneModel

    def __init__(self, prior: DroneModel, rows: int) -> None:
        super().__init__(prior, rows)
        self._forces = _Regression(rows, 4, FORCE_MEMORY, FORCE_RIDGE)
        self._lag = _Regression(rows, 1, LAG_MEMORY, LAG_RIDGE)
        # Over this window: the integrals of lift, velocity and tilt error; the change of state; the time.
        self._sums, self._bias = np.zeros((rows, 18)), np.zeros((rows, 9))
        self._models = dict.fromkeys(range(rows), prior)

    def model(self, row: int) -> DroneModel:
        if row not in self._models:
            mass, lag, drag, x, y, z = self.parameters[row].tolist()
            self._models[row] = replace(self.prior, mass=mass, attitude_lag=lag, drag=drag, push=(x, y, z))
        return self._models[row]

    def assume(self, row: int, model: DroneModel) -> None:
        """Take this for a row's model, which was learned elsewhere."""
        if model != self.model(row):
            self.parameters[row], self._models[row], self.version = model.parameters, model, self.version + 1

    def corrected(self, states: Array) -> Array:
        return states - self._bias

    def learn(self, rows: Array, before: Array, after: Array, held: Held, dt: Array) -> None:
        dt, change = dt[:, None], after - before
        mean, impulse = (before + after) / 2, sum(spans[:, None] * commands for spans, commands in held)
        assert isinstance(impulse, np.ndarray)
        lift = thrust_direction(mean[:, 6], mean[:, 7], after[:, 8]).T * (impulse[:, 3:] / self.prior.mass)
        terms = np.concatenate((lift, dt * mean[:, 3:6], impulse[:, :2] - dt * mean[:, 6:8], change, dt), 1)
        terms[~rows] = 0
        self._sums += terms
        # The Crazyflie's filter knows of no drag, and so reports more speed than its positions show.
        self._bias[:, 3:6] += (terms[:, 3:6] - terms[:, 8:11]) / BIAS_MEMORY
        (due,) = (self._sums[:, -1] > WINDOW - 1e-3).nonzero()
        if len(due):
            self._fit(due, self._sums[due, :-1] / self._sums[due, -1:])
            self._sums[due] = 0

    def _fit(self, rows: Array, means: Array) -> None:
        prior, (lift, velocity, tilt_error, _, acceleration, tilt_rate, _) = (
            self.prior,
            np.split(means, (3, 6, 8, 11, 14, 16), 1),
        )
        unexplained = acceleration - (lift - (0, 0, GRAVITY) - prior.drag * velocity + prior.push)
        inputs = np.empty((len(rows), 3, 4))
        inputs[..., 0], inputs[..., 1], inputs[..., 2:] = lift, -velocity, np.eye(3, 2)
        self._forces.add(rows, inputs, unexplained)
        self._lag.add(rows, tilt_rate[..., None], tilt_error - prior.attitude_lag * tilt_rate)
        # At a steady speed only the sum of drag and push shows, so the push takes what the drag may not.
        forces = self._forces.weights(rows, 1, np.subtract(DRAGS, prior.drag))
        lag = self._lag.weights(rows, 0, np.subtract(LAGS, prior.attitude_lag))
        self.parameters[rows, 0] = prior.mass / (1 + forces[:, 0]).clip(*THRUST_GAINS)
        self.parameters[rows, 1] = prior.attitude_lag + lag[:, 0]
        self.parameters[rows, 2] = prior.drag + forces[:, 1]
        self.parameters[rows, 3:5] = (forces[:, 2:] + prior.push[:2]).clip(-MAX_PUSH, MAX_PUSH)
        self._models, self.version = {}, self.version + 1

    def planned(self, step: float) -> Array:
        parameters = self.parameters * (1, 1, 0, 0, 0, 1)
        parameters[:, 1] = np.maximum(parameters[:, 1], LEAST_LAG * step)
        return parameters

    def trim(self, states: Array, reference: Array, times: Array) -> tuple[Array, Array]:
        parameters, trim = self.parameters, np.zeros((len(states), 13))
        balance = parameters[:, 2:3] * states[:, 3:6] - parameters[:, 3:] + (0, 0, GRAVITY)
        trim[:, 6], trim[:, 7] = trim[:, 9], trim[:, 10] = tilt_towards(balance.T, states[:, 8])
        trim[:, 12] = parameters[:, 0] * (np.sqrt(np.vecdot(balance, balance)) - GRAVITY + parameters[:, 5])
        return trim, reference

    def reset(self, rows: Array) -> None:
        super().reset(rows)
        self._sums[rows] = self._bias[rows] = self._forces.moments[rows] = self._lag.moments[rows] = 0
        self._models = {}


def thrust_direction(roll: Any, pitch: Any, yaw: Any) -> Array:
    """R·e₃, (3, ...)."""
    upright, right, cos, sin = np.cos(roll), np.sin(roll), np.cos(yaw), np.sin(yaw)
    forward = upright * np.sin(pitch)
    return np.array([forward * cos + right * sin, forward * sin - right * cos, upright * np.cos(pitch)])


def tilt_towards(direction: Array, yaw: Any) -> tuple[Any, Any]:
    """The roll and pitch that point the thrust along `direction` (3, ...), at this yaw."""
    (x, y, z), cos, sin = direction, np.cos(yaw), np.sin(yaw)
    forward, right = x * cos + y * sin, x * sin - y * cos
    return np.arctan2(right, np.hypot(forward, z)), np.arctan2(forward, z)


class _Regression:
    """Discounted least squares for each row, with a ridge that is never forgotten."""

    def __init__(self, rows: int, size: int, memory: float, ridge: float) -> None:
        self.moments = np.zeros((rows, size, size + 1))
        self._forgetting, self._ridge = math.exp(-WINDOW / memory), ridge * np.eye(size)

    def add(self, rows: Array, inputs: Array, labels: Array) -> None:
        """One more window's equations, for some rows."""
        both = np.concatenate((inputs, labels[..., None]), -1)
        self.moments[rows] = self._forgetting * self.moments[rows] + inputs.swapaxes(1, 2) @ both

    def weights(self, rows: Array, bounded: int, bounds: Array) -> Array:
        """The best fit of some rows in which the weight number `bounded` is within `bounds` (2,)."""
        moments = self.moments[rows]
        inverse = np.linalg.inv(moments[..., :-1] + self._ridge)
        free = (inverse @ moments[..., -1:])[..., 0]
        excess = free[:, bounded] - (held := free[:, bounded].clip(*bounds))
        fit: Array = free - inverse[:, bounded] * (excess / inverse[:, bounded, bounded])[:, None]
        fit[:, bounded] = held
        return fit
