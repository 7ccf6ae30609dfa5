"""What steers simulated pursuers: a predictor with the MPC, or a controller or policy of the user's."""

import math
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from saloc_torch.control.controller import Controller
from saloc_torch.control.namespace import wrapped
from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Forecast
from saloc_torch.errors import SalocError
from saloc_torch.methods.plugins import accepted
from saloc_torch.scoring.log import Entries
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.sensing.inbox import numbers
from saloc_torch.sensing.roster import Roster, to_avoid
from saloc_torch.simulation.crowds import Crowd
from saloc_torch.simulation.scenarios import HEIGHT
from saloc_torch.simulation.teams import Squad
from saloc_torch.simulation.world import Senses

Observation = dict[str, Array]


class Agent(Protocol):
    @property
    def failures(self) -> Mapping[int, Exception]:
        """The rows that it cannot steer any more, and why."""

    def act(self, senses: Senses, plans: Callable[[], Array]) -> Entries:
        """A tick's entries of the log, with the `command`. Only `optimal` may ask for `plans`."""


class MPCAgent:
    """The step of a Tracker, for a batch. With no forecaster, it is the method `optimal`."""

    squad: Squad | None = None
    """Its rows' part in their teams."""

    def __init__(self, forecaster: Forecaster | None, controller: Controller) -> None:
        self.forecaster, self._controller = forecaster, controller
        self._learner: Forecaster | Roster | None = forecaster

    @property
    def failures(self) -> Mapping[int, Exception]:
        return self.forecaster.failures if self.forecaster else {}

    def act(self, senses: Senses, plans: Callable[[], Array]) -> Entries:
        times, states, sightings = senses[:3]
        controller, started = self._controller, perf_counter()
        if self.squad:
            self.squad.listen(senses, self._learner)
        forecast, bodies = self._foresee(senses, plans)
        forecasted = perf_counter()
        for arrived in sightings:
            controller.observe(arrived.times, arrived.positions)
        sides = None
        if self.squad:
            bodies, sides = self.squad.steer(controller.problem, states, forecast, bodies)
        commands, _ = controller.pursue(times, states, forecast, bodies, ~np.isnan(states[:, 0]), sides)
        if self.squad:
            self.squad.share(senses, controller, self._learner)
        share = np.full(len(times), 1e3 / len(times))
        return {
            "reference": forecast.reference,
            "radius": forecast.radius,
            "pool": forecast.pool,
            "logged": forecast.logged,
            "waiting": forecast.status == "waiting",
            "command": commands,
            "failures": controller.failures.copy(),
            "violation": controller.violation.copy(),
            "predict_ms": share * (forecasted - started),
            "control_ms": share * (perf_counter() - forecasted),
        }

    def _foresee(self, senses: Senses, plans: Callable[[], Array]) -> tuple[Forecast, Bodies | None]:
        times = senses.times
        if not self.forecaster:
            return Forecast(plans(), status=np.full(len(times), "tracking", object), age=0 * times), None
        self.forecaster.with_pool = True
        for arrived in senses.sightings:
            self.forecaster.observe(*arrived)
        return self.forecaster.forecast(times, self._controller.problem.pursuer.in_space(senses.states)), None


class AvoidingAgent(MPCAgent):
    """One pursuer among bodies, which it forecasts as a Tracker does. `optimal` is told their future."""

    def __init__(self, forecaster: Forecaster | None, controller: Controller, crowd: Crowd) -> None:
        super().__init__(forecaster, controller)
        self._roster, self._crowd = forecaster and Roster(forecaster, HEIGHT), crowd
        self._learner = self._roster

    @property
    def target_row(self) -> int:
        """Among the predictor's streams."""
        return (self._roster and self._roster.target_row) or 0

    def _foresee(self, senses: Senses, plans: Callable[[], Array]) -> tuple[Forecast, Bodies | None]:
        problem, roster, time = self._controller.problem, self._roster, float(senses.times[0])
        if not roster:
            others = self._crowd.at(np.rint((time + problem.times) / TICK).astype(int))
            return super()._foresee(senses, plans)[0], to_avoid(others, problem.avoid)
        pursuer, roster.forecaster.with_pool = problem.pursuer.in_space(senses.states[0]), True
        roster.add(senses.of_target(0) + senses.others[0], pursuer)
        own = roster.forecast(time, pursuer, problem.avoid)
        forecast = own.as_batch()._replace(pool=own.pool and own.pool.indexed(None), logged=own.logged)
        return forecast, to_avoid(own.others, problem.avoid)


class Policy:
    """A policy for the Gymnasium environment, as a method of `run` and `compare`. A subclass writes `act`.

    Args:
        act: a function from one observation to its action; or a model with Stable-Baselines3's `predict`.
        label: what reports call it.

    >>> def chase(observation):
    ...     x, y, z = observation["target"] - 0.8 * observation["state"][3:6]
    ...     return [-y, x, 0, 0.15 + z]
    >>> Policy(chase).label
    'chase'
    """

    label: str | None = None

    def __init__(self, act: Any = None, *, label: str | None = None) -> None:
        if hasattr(act, "predict"):
            vars(self)["act"] = lambda observation: act.predict(observation, deterministic=True)[0]
        elif callable(act):
            vars(self)["act"] = act
        elif act is not None or type(self).act is Policy.act:
            raise SalocError(f"A Policy takes a function, or a model with `predict`, not {act!r}.")
        self.label = label or getattr(act, "__name__", type(self if act is None else act).__name__).strip(
            "<>"
        )

    def act(self, observation: Observation) -> ArrayLike:
        """The action, from −1 to 1 in each command, for an observation of the environment."""
        raise NotImplementedError


class Spaces:
    """Observations from what is sensed, and commands from actions, for the environment and for policies."""

    def __init__(self, problem: MPCProblem, rows: int) -> None:
        self._vehicle = problem.pursuer
        # A drone that faces its target has no bound on its yaw. Its action is a heading from −π to π.
        self._heading = np.isinf(problem.bounds[0])
        self._lowest, self._highest = (np.nan_to_num(b, True, 0, math.pi, -math.pi) for b in problem.bounds)
        self._seen_at, self._newest = np.zeros(rows), np.full((rows, 3), np.nan)

    def restart(self, row: int) -> None:
        self._newest[row] = np.nan

    def observation(self, senses: Senses) -> Observation:
        for times, positions, _ in senses.sightings:
            seen = ~np.isnan(positions[:, 0])
            np.copyto(self._seen_at, times, where=seen)
            np.copyto(self._newest, positions, where=seen[:, None])
        never, here = np.isnan(self._newest[:, :1]), self._vehicle.in_space(senses.states)[:, :3]
        return {
            "state": senses.states.copy(),
            "target": np.where(never, 0.0, self._newest - here),
            "age": np.where(never, -1.0, (senses.times - self._seen_at)[:, None]),
        }

    def commands(self, actions: Array, states: Array) -> Array:
        commands = self._lowest + (actions.clip(-1, 1) + 1) / 2 * (self._highest - self._lowest)
        if self._heading.any():
            yaw = states[..., 8:9]
            commands = np.where(self._heading, yaw + wrapped(commands - yaw), commands)
        return commands

    def actions(self, commands: Array) -> Array:
        commands = np.where(self._heading, wrapped(commands), commands)
        return (2 * (commands - self._lowest) / (self._highest - self._lowest) - 1).clip(-1, 1)


class UsersAgent:
    """For each row, a `Policy`, or any object with a Tracker's `observe` and `command`.

    One whose `observe` takes a `body` is told of the others.
    Their commands are held to the MPC's bounds, so that all methods fly the same vehicle.
    """

    def __init__(self, controllers: Sequence[Any], problem: MPCProblem) -> None:
        self._controllers, self._bounds = controllers, problem.bounds
        self._spaces = Spaces(problem, len(controllers))
        self.failures: dict[int, Exception] = {}
        observe = getattr(controllers[0], "observe", None)
        self._take_bodies = bool(observe and accepted(observe, {"body": None}, ["body"]))

    def act(self, senses: Senses, plans: Callable[[], Array]) -> Entries:
        observations, rows = self._spaces.observation(senses), len(self._controllers)
        commands, took = np.full((rows, len(self._bounds[0])), np.nan), np.zeros(rows)
        for row in np.flatnonzero(~np.isnan(senses.states[:, 0])).tolist():
            started = perf_counter()
            try:
                commands[row] = self._command(row, senses, observations)
            except Exception as error:
                self.failures[row] = error
            took[row] = 1e3 * (perf_counter() - started)
        none = np.zeros(rows)
        return {
            "command": commands.clip(*self._bounds),
            "failures": none,
            "predict_ms": none,
            "control_ms": took,
        }

    def _command(self, row: int, senses: Senses, observations: Observation) -> Array:
        controller, state, shape = self._controllers[row], senses.states[row], self._bounds[0].shape
        if isinstance(controller, Policy):
            action = controller.act({name: values[row] for name, values in observations.items()})
            return self._spaces.commands(finite(action, "An action", shape), state)
        for times, positions, _ in senses.sightings:
            if not np.isnan(positions[row, 0]):
                controller.observe(float(times[row]), positions[row].copy())
        for time, position, body, _ in senses.others[row] if senses.others and self._take_bodies else ():
            controller.observe(time, position, body=body)
        return finite(controller.command(float(senses.times[row]), state.copy()), "A command", shape)


def finite(values: Any, what: str, shape: tuple[int, ...]) -> Array:
    """A user's numbers as an array of this shape."""
    if not np.isfinite(array := numbers(values, what, shape)).all():
        raise SalocError(f"{what} must be finite, not {values}.")
    return array
