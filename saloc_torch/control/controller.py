"""The controller: from the states of R pursuers and forecasts of their targets to their commands."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from saloc_torch.control.constraints import Surroundings
from saloc_torch.control.delay import DelayCompensator
from saloc_torch.control.namespace import Values, chosen, namespace
from saloc_torch.control.noise import NoiseMeter
from saloc_torch.control.obstacles import Bodies, as_obstacles
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.real_time import RealTimeMPC
from saloc_torch.control.search import Search
from saloc_torch.control.vehicles.base import Vehicle, evaluate
from saloc_torch.control.vehicles.tracing import compiled
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Forecast
from saloc_torch.errors import SalocError

LONG_HOLD = 1.2  # MPC steps between commands, beyond which a plan must know that they are held
SHORT_HOLD = 0.06  # seconds; to hold one this long does no harm, however short the steps
LONGEST_HOLD = 0.7  # horizons between commands, beyond which a plan cannot see its first one corrected
KEPT_INTERVALS = 5
NO_PAUSE = 0.14  # seconds; the pace of a loop is watched closely only once two commands are this far apart


class Controller:
    """The MPC for a batch of independent pursuers, with delay compensation and model learning.

    Args:
        problem: the model, cost and constraints, which all rows share.
        rows: R, the number of pursuers.
        solver: `acados` or `torch`, for one real-time iteration a tick on arrays. Or a `DifferentiableMPC`,
            which solves to convergence on tensors, with gradients.
        latency: seconds from the time of a state until the command for it acts. They are compensated.
        learn_model: learn the drone's mass, drag, wind and attitude lag, or a steady push on another vehicle.

    >>> controller, target = Controller(MPCProblem(), rows=2), np.tile([1.0, 0, 0, 0, 0, 0], (2, 11, 1))
    >>> commands = controller.command(0.0, np.array([[0.0] * 9, [np.nan] * 9]), target)
    >>> (commands[:, 1] > 0).tolist(), controller.causes
    ([True, False], {1: 'The state is not finite.'})
    """

    def __init__(
        self,
        problem: MPCProblem,
        rows: int = 1,
        solver: Any = "acados",
        latency: float = 0.0,
        learn_model: bool = False,
    ) -> None:
        self.rows, self._latency, self._learns = rows, latency, learn_model
        self._on_arrays = isinstance(solver, str)
        if self._on_arrays:
            self._mpc: Any = RealTimeMPC(problem, rows, solver)
        elif learn_model:
            raise SalocError(
                "learn_model needs the solver acados or torch: gradients do not pass through it."
            )
        else:
            from saloc_torch.control.differentiable.converged import ConvergedMPC

            self._mpc = ConvergedMPC(solver, rows)
        self._delay = DelayCompensator(problem.pursuer, problem.turns, rows, learn_model)
        self._meter, self._measured, self._search = NoiseMeter(rows), False, Search(rows)
        self._last_times, self._recent = np.full(rows, np.nan), np.full((rows, KEPT_INTERVALS), np.nan)
        self._shapes = (rows, len(problem.state_weights)), (rows, problem.horizon + 1, 6)
        self._planned_version, self._warned = -1, set[str]()
        self._obstacles = Bodies.placed(problem.obstacles or (), None, problem.times)

    def observe(self, times: Any, positions: Array) -> None:
        """Take the targets' sightings (R, 3), or NaN for none, to measure their noise for `soften_at`."""
        if self.problem.soften_at:
            self._meter.add(times + np.zeros(self.rows), positions)
            self._measured = True

    def pursue(
        self,
        times: Array,
        states: Array,
        forecast: Forecast,
        bodies: Bodies | None = None,
        active: Any = None,
        sides: Array | None = None,
    ) -> tuple[Array, np.ndarray]:
        """`command` on a forecaster's forecast, whatever its status. Gives each row's status too."""
        aim, seen = self._search.aim(times, states, forecast, self.problem, self._obstacles, bodies)
        if sides is not None:
            sides = chosen(np.isin(aim.status, ("waiting", "searching"), invert=True), sides, np.nan)
        commands = self.command(
            times, states, aim.reference, aim.radius, seen=seen, bodies=bodies, active=active, sides=sides
        )
        return commands, aim.status

    def command(
        self,
        times: Any,
        states: Values,
        target: Values,
        radius: Values = None,
        *,
        seen: Values = None,
        bodies: Bodies | None = None,
        bounds: Sequence[Any] | None = None,
        active: Array | None = None,
        sides: Array | None = None,
    ) -> Values:
        """The commands (R, m). A row whose input is not finite, or whose solve fails, gets the idle command.

        Args:
            times: a float or (R,). They rise, but need not be even.
            states: (R, n), at those times.
            target: its positions and velocities (R, horizon + 1, 6) from then on. `follow` is applied.
            radius: the uncertainty (R, horizon) of its positions after the first.
            seen: which rows (R,) have a target. For the others, `target` is a place to stay at.
            bodies: what else to keep clear of, if the problem has `avoid`.
            bounds: the lowest and highest commands, each broadcast to (R, horizon, m), within the problem's.
            active: which rows (R,) to solve. The others idle, and are left as they were.
            sides: where (R, horizon + 1, 2) to be from the target, in the plane. NaN leaves it to `follow`.
        """
        if (states.shape, target.shape) != self._shapes:
            raise SalocError(
                f"The controller takes states and targets of the shapes {self._shapes}, "
                f"not {tuple(states.shape)} and {tuple(target.shape)}."
            )
        times, lost = times + np.zeros(self.rows), None
        self._note_holds(self._note_conditions(times, active), active)
        if self._on_arrays and not math.isfinite(np.vdot(states, states)):  # such a row keeps its plan
            known = np.isfinite(states).all(1)
            states, lost = chosen(known, states, np.nan), ~known if active is None else active & ~known
            active = known if active is None else active & known
        reference, around = self._aim(states, target, radius, seen, bodies)
        if sides is not None:
            placed, moves = reference.copy(), np.gradient(sides, self.problem.step, axis=1)
            placed[..., :2], placed[..., 3:5] = target[..., :2] + sides, target[..., 3:5] + moves
            reference = chosen(
                np.isfinite(sides[:, 0, 0]) & (True if seen is None else seen), placed, reference
            )
        if not (self._latency or self._learns):
            commands = self._mpc.command(states, reference, around, active, bounds)
        else:
            self._delay.measured(times, states, True if active is None else active)
            ahead = self._delay.state_at(times + self._latency)
            commands = self._solve_ahead(ahead, reference, around, self._latency, active, bounds)
            self._delay.commanded(times + self._latency, commands)
        if lost is not None:
            self._mpc.failures = self._mpc.failures + lost
            self._mpc.causes |= dict.fromkeys(np.flatnonzero(lost).tolist(), "The state is not finite.")
        return commands

    def warm_up(self, states: Array, target: Array) -> None:
        """Make a first plan, which is slow, at a time when that does no harm."""
        self._mpc.command(states, target, Surroundings(obstacles=self._obstacles))

    def _aim(
        self, states: Values, target: Values, radius: Values, seen: Values, bodies: Bodies | None
    ) -> tuple[Values, Surroundings]:
        """The wanted path, and all else that the plan must heed."""
        problem = self._mpc.problem
        if bodies is not None and not (problem.avoid if bodies.distances is None else problem.is_constrained):
            raise SalocError("To keep clear of bodies, the problem needs the setting avoid.")
        bodies = bodies if bodies and bodies.paths.shape[1] else None
        if not problem.follow.is_set:
            return target, Surroundings(None, None, None, bodies, self._obstacles)
        with np.errstate(all="ignore"):
            reference = chosen(seen, self._places(states, target), target)
        radius = radius if problem.follow.keep_away or problem.camera else None
        return reference, Surroundings(target, radius, seen, bodies, self._obstacles)

    def _places(self, states: Values, target: Values) -> Values:
        """The wanted path. To dodge or to see, a pursuer may go round its target, as its last plan did."""
        problem = self._mpc.problem
        if not (problem.avoid or problem.camera) or (plan := self._mpc.plan()) is None:
            return problem.follow.place(states, target)
        now = states[:, None, :2] - target[:, :1, :2]
        sides = states[:, None, :2] + (plan[..., :2] - plan[:, :1, :2]) - target[..., :2]
        sides = namespace(now).where((sides * now).sum(-1)[..., None] > 0, sides, now)  # never through it
        return problem.follow.place(target[..., :2] + sides, target[:, :, None])[:, :, 0]

    def _solve_ahead(
        self,
        states: Values,
        reference: Values,
        around: Surroundings,
        lead: float,
        active: Array | None = None,
        bounds: Any = None,
        model: Vehicle | None = None,
    ) -> Values:
        """The commands for the states that the pursuers will have `lead` seconds after the forecasts begin.

        A drone's `model` that was learned elsewhere stands in for this controller's own.
        """
        learner: Any = self._delay.learner
        problem, trim = self._mpc.problem, None
        if model is not None:
            learner.assume(0, model)
        with np.errstate(all="ignore"):
            if lead:
                reference = _later(reference, lead, problem.step)
                around = _later_all(around, lead, problem.step)
            if self._on_arrays:
                if learner.version != self._planned_version:
                    self._mpc.set_parameters(learner.planned(problem.step))
                    self._planned_version = learner.version
                trim, reference = learner.trim(states, reference, problem.times)
        return self._mpc.command(states, reference, around, active, bounds, trim)

    def _note_conditions(self, times: Array, active: Array | None) -> Array:
        """Tell the MPC how noisy the sightings are and how long ago its last commands were, and give that."""
        mpc, intervals = self._mpc, times - self._last_times
        self._last_times = chosen(active, times, self._last_times)
        if self._measured:
            mpc.noise, self._measured = self._meter.noise(), False
        if mpc.problem.change_weight:
            mpc.intervals = np.where(intervals == intervals, intervals, TICK)
        return intervals

    def _note_holds(self, intervals: Array, active: Array | None) -> None:
        """Tell the MPC for how long its commands are held, if that is longer than one of its steps."""
        long = max(LONG_HOLD * self._mpc.problem.step, SHORT_HOLD)
        recent = np.concatenate((intervals[:, None], self._recent[:, :-1]), 1)
        self._recent = recent = chosen(active, recent, self._recent)
        self._mpc.holds = None
        if np.count_nonzero(recent > min(long, NO_PAUSE)):
            # The second longest, so that one pause means nothing. Until there is a second, the first must do.
            ranked = -np.sort(-recent)
            holds = np.where(np.isnan(ranked[:, 1]), ranked[:, 0], ranked[:, 1])
            if (holds > long).any():
                self._mpc.holds = np.where(holds > long, holds, 0.0)
            self._warn_if_slow(np.nan_to_num(ranked[:, -2]).max())

    def _warn_if_slow(self, interval: float) -> None:
        """Say once what a loop whose commands are mostly this far apart is too slow for."""
        longest, gap = LONGEST_HOLD * self.problem.times[-1], self._delay.learner.longest_gap
        if interval > longest + 1e-6 and "hold" not in self._warned:
            self._warned.add("hold")
            message = (
                f"Commands are asked for at {1 / interval:.2g} Hz, and below {1 / longest:.2g} Hz the MPC "
                "cannot steer well. Ask more often, or lengthen mpc.horizon."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=6)
        if self._learns and interval >= gap and "learn" not in self._warned:
            self._warned.add("learn")
            message = f"The model is not being learned: that takes states less than {gap} s apart."
            warnings.warn(message, RuntimeWarning, stacklevel=6)

    @property
    def problem(self) -> MPCProblem:
        """It may be replaced at any tick, by one with the same vehicle, horizon and step."""
        return self._mpc.problem

    @problem.setter
    def problem(self, problem: MPCProblem) -> None:
        old = self.problem
        if (problem.pursuer, problem.horizon, problem.step) != (old.pursuer, old.horizon, old.step):
            raise SalocError(
                "A controller keeps its vehicle, horizon and step: make a new one to change them."
            )
        self._mpc.set_problem(problem)
        self._delay.turning = problem.turns
        if problem.obstacles != old.obstacles:
            self._obstacles = Bodies.placed(problem.obstacles or (), None, problem.times)

    def set_obstacles(
        self, obstacles: Sequence[Any], velocities: Array | None = None, ages: Array | None = None
    ) -> None:
        """Keep out of these from now on. The arguments are those of a `Scene`."""
        if not self.problem.is_constrained:
            raise SalocError(
                "The controller was made without obstacles: give it some, or obstacles=[], at first."
            )
        self._obstacles = Bodies.placed(as_obstacles(obstacles), velocities, self.problem.times, ages)

    @property
    def latency(self) -> float:
        """The seconds that are compensated: a plan begins that long after its state."""
        return self._latency

    @property
    def noise(self) -> Array:
        """The noise (R,) on the sightings in m, at the last command. Assign it in place of `observe`."""
        return self._mpc.noise

    @noise.setter
    def noise(self, noise: Any) -> None:
        self._mpc.noise = noise + np.zeros(self.rows)

    @property
    def failures(self) -> Values:
        """How many commands (R,) were the idle one, for one of the `causes`."""
        return self._mpc.failures

    @property
    def causes(self) -> dict[int, str]:
        """Why each row that failed at the last call did."""
        return self._mpc.causes

    @property
    def violation(self) -> Values:
        """By how much (R,) the last state or plan broke a constraint, in m or m/s."""
        return self._mpc.violation

    def plan(self) -> Values:
        """The states (R, horizon + 1, n) that the last solve intends."""
        return self._mpc.plan()

    def model(self, row: int = 0) -> Vehicle:
        """A row's vehicle, as learned so far."""
        return self._delay.learner.model(row)

    @property
    def parameters(self) -> Array:
        """The vehicles' parameters (R, p), as learned so far."""
        return self._delay.learner.parameters.copy()

    @property
    def rest(self) -> Array:
        """The commands (R, m) that keep those vehicles still."""
        return evaluate(
            compiled(self.problem.pursuer.equations[1]), np.zeros((self.rows, 1)), self.parameters
        )

    def reset(self, rows: Array | None = None) -> None:
        """Have the rows of a mask (R,), or all, begin as those of a new controller do."""
        rows = np.ones(self.rows, bool) if rows is None else np.asarray(rows, bool)
        for part in (self._mpc, self._delay, self._meter, self._search):
            part.reset(rows)
        self._last_times, self._recent[rows] = np.where(rows, np.nan, self._last_times), np.nan
        self._mpc.noise = np.where(rows, 0.0, self._mpc.noise)

    def detach(self) -> None:
        """On tensors, cut the autograd graph behind all that is kept."""
        if not self._on_arrays:
            self._mpc.detach()
            self._delay.detach()


def _later(path: Values, lead: float, step: float) -> Values:
    """Positions and velocities (R, n, 6), a `step` apart, as they will be a short `lead` later."""
    xp, velocities = namespace(path), path[..., 3:]
    following = xp.concatenate((velocities[:, 1:], velocities[:, -1:]), 1)
    return xp.concatenate(
        (path[..., :3] + lead * velocities, velocities + lead / step * (following - velocities)), -1
    )


def _later_all(around: Surroundings, lead: float, step: float) -> Surroundings:
    def moved(bodies: Bodies | None) -> Bodies | None:
        if bodies is None:
            return None
        steps = bodies.paths[:, :, 1:] - bodies.paths[:, :, :-1]
        steps = namespace(steps).concatenate((steps, steps[:, :, -1:]), 2)
        return bodies._replace(paths=bodies.paths + lead / step * steps)

    target = None if around.target is None else _later(around.target, lead, step)
    return around._replace(target=target, bodies=moved(around.bodies), obstacles=moved(around.obstacles))
