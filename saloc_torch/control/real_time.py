"""The real-time iteration: one Gauss-Newton step a tick, from the last plan, for a batch of pursuers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from saloc_torch.control.constraints import Surroundings, constraints_of, limits
from saloc_torch.control.goal import Goal
from saloc_torch.control.iteration import Iteration, Solver
from saloc_torch.control.namespace import chosen, wrapped
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.regions import NEAREST, HalfSpaces, best_way, violation
from saloc_torch.control.vehicles.base import evaluate
from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.control.vehicles.tracing import compiled
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import SalocError, unknown_name

SOLVERS = ("acados", "torch")
FREE_YAW = 10.0  # rad; stands for no bound, since the yaw of a plan is kept within a turn of zero
HELD_ITERATIONS = 3  # steps of a slow loop's solve, whose last plan is long out of date
AT_BOUND = 1e-4  # N
SWING_DISTANCE = 3.0  # metres from the reference, now or after coasting, beyond which the yaw would swing
YAW_DAMPING = 20.0  # position weights for each metre beyond that
PRESSED_YAW_DAMPING = 5.0  # the same for each unit of force from a constraint


class RealTimeMPC:
    """Plans for `rows` pursuers, each from its own last plan. A row that fails starts afresh, alone."""

    def __init__(self, problem: MPCProblem, rows: int, solver: str) -> None:
        if solver not in SOLVERS:
            raise unknown_name("solver", solver, SOLVERS)
        self._kind, self._size = solver, len(problem.state_weights)
        self.failures, self.violation = np.zeros(rows, int), np.zeros(rows)
        self.causes: dict[int, str] = {}
        """Why each row that failed at the last call did."""
        self.intervals, self.noise = np.full(rows, TICK), np.zeros(rows)
        """Seconds since the last command, for `change_weight`; the sightings' noise in m, for `soften_at`."""
        self.holds: Array | None = None
        """For how many seconds (R,) each command is held, if that is longer than a step for some row."""
        self._cold, self._all = np.ones(rows, bool), np.ones(rows, bool)
        self._yaws = np.array([*problem.pursuer.states, *problem.pursuer.commands]) == "yaw"
        self._last_yaw, self._whole_turns = np.zeros((rows, 1)), np.zeros((rows, len(self._yaws)))
        self._iteration = Iteration(problem, rows, NEAREST * problem.is_constrained)
        self._start_solver(problem, self._iteration)
        names = list(problem.pursuer.states)
        swerves = {"vx", "vy"} <= set(names) and not problem.pursuer.nonholonomic
        self._motion = np.array([[0, 1], [names.index("vx"), names.index("vy")]]) if swerves else None
        self._damping = Damping(rows)
        self.set_problem(problem)
        self.set_parameters(np.array(problem.pursuer.parameter_values))

    def set_problem(self, problem: MPCProblem) -> None:
        """Solve this from now on, from the plans so far. It has the same vehicle, horizon and step."""
        last = self._iteration
        if NEAREST * problem.is_constrained > last.bounds.shape[2]:
            wider = Iteration(problem, len(self._cold), NEAREST)
            wider.nodes[:], wider.parameters[:] = last.nodes, last.parameters
            self._start_solver(problem, wider)
        if not problem.turns:
            self._iteration.nodes += self._whole_turns[:, None]
            self._last_yaw[:] = self._whole_turns[:] = 0
        self.problem, self._goal, self._constraints = problem, Goal(problem), constraints_of(problem)
        self._widest, self._narrowed = problem.bounds, True
        self._damping.set_problem(problem)

    def set_parameters(self, parameters: Array) -> None:
        """Plan with the vehicle's parameters at these values (R, p), and about their rest command."""
        self._iteration.parameters[:] = parameters
        states, rest = np.zeros_like(self._iteration.states), compiled(self.problem.pursuer.equations[1])
        self._rest = np.hstack((states, evaluate(rest, states[:, :1], parameters)))[:, None]

    def command(
        self,
        states: Array,
        reference: Array,
        around: Surroundings,
        active: Array | None = None,
        bounds: Sequence[Any] | None = None,
        trim: Array | None = None,
    ) -> Array:
        """Commands (R, m) for states (R, n) and reference positions and velocities (R, N + 1, 6).

        A row that fails gets its idle command. So does one that is not `active`, and it is left as it was.
        `bounds` narrow the problem's for this call. The plan is made about a `trim` (R, n + m).
        """
        size, active = self._size, self._all if active is None else active
        with np.errstate(all="ignore"):
            going = self._finite(states, reference, around, active)
            low, high = self._set_bounds(bounds, trim)
            if trim is not None:
                states = states - trim[:, :size]
            if self.problem.turns:
                states = self._within_a_turn(states, going)
            solved = self._solve(states, reference, around, going, trim)
            commands = self._iteration.nodes[:, 0, size:]
            if self.problem.turns:
                commands = commands + self._whole_turns[:, size:]
            if trim is not None:
                commands = commands + trim[:, size:]
        if np.count_nonzero(solved) < len(solved):
            failed = active & ~solved
            self.causes |= dict.fromkeys(np.flatnonzero(going & failed).tolist(), "The solver failed.")
            self.failures, self.violation = self.failures + failed, np.where(failed, 0.0, self.violation)
            self._start_afresh(failed)
            commands = chosen(solved, commands, self.idle())
        return np.minimum(np.maximum(commands, low), high)

    def idle(self) -> Array:
        """The commands (R, m) to hover level, or to stand. A pursuer that faces its target keeps its yaw."""
        return (self._rest[:, 0] + self._last_yaw * self._yaws)[:, self._size :].clip(*self._widest)

    def plan(self) -> Array:
        """The states (R, N + 1, n) that the last solve intends."""
        return (self._iteration.nodes + self._whole_turns[:, None])[..., : self._size]

    def reset(self, rows: Array) -> None:
        """Have the rows of a mask begin as new ones do."""
        self._start_afresh(rows)
        self._last_yaw[rows] = self._whole_turns[rows] = 0
        self.failures, self.violation = self.failures * ~rows, np.where(rows, 0.0, self.violation)

    def _start_afresh(self, rows: Array) -> None:
        self._cold |= rows
        self._iteration.nodes[rows] = self._iteration.slacks[rows] = self._damping.pressed[rows] = 0

    def _start_solver(self, problem: MPCProblem, iteration: Iteration) -> None:
        if self._kind == "acados":
            from saloc_torch.control.acados.bindings import acados_solver

            self.solver: Solver = acados_solver(problem, iteration)
        else:
            self.solver = _torch_solver(problem, iteration)
        self._iteration, self._holding = iteration, None

    def _finite(self, states: Array, reference: Array, around: Surroundings, active: Array) -> Array:
        """The active rows whose input is finite. The others' `causes` say what is not."""
        parts = {"state": states, "forecast": reference, "target": around.target, "radius": around.radius}
        self.causes = {}
        for name, part in parts.items():
            if part is not None and not math.isfinite(np.vdot(part, part)):
                finite = np.isfinite(np.square(part).reshape(len(part), -1).sum(1))
                if name == "radius" and around.seen is not None:
                    finite |= ~around.seen
                self.causes |= dict.fromkeys(
                    np.flatnonzero(active & ~finite).tolist(), f"The {name} is not finite."
                )
                active = active & finite
        return active

    def _set_bounds(self, bounds: Sequence[Any] | None, trim: Array | None) -> Sequence[Array]:
        """Bound the plan, and give the bounds on its first command."""
        if bounds is None and not self._narrowed:
            return self._widest
        iteration, given = self._iteration, np.empty((2, *self._iteration.low.shape))
        try:
            given[0], given[1] = bounds or self._widest
        except ValueError:
            raise SalocError(
                f"bounds must be a low and a high that broadcast to {given.shape[1:]}."
            ) from None
        if not (given[0] <= given[1]).all():
            raise SalocError("Each low bound on a command must be a number no greater than its high bound.")
        planned = given if bounds is None or trim is None else given - trim[:, None, self._size :]
        planned, self._narrowed = planned.clip(*self._widest), bounds is not None
        iteration.low[:], iteration.high[:] = np.where(
            np.isinf(planned), np.copysign(FREE_YAW, planned), planned
        )
        return tuple(given[:, :, 0].clip(*self._widest))

    def _within_a_turn(self, states: Array, going: Array) -> Array:
        """The states with yaws from −π to π. If one jumps by a turn, so does the plan to start from."""
        given = chosen(going, states[:, self._yaws[: self._size]], self._last_yaw)
        yaws = wrapped(given)
        jumps = ((yaws - wrapped(self._last_yaw)) / math.tau).round()
        if np.count_nonzero(jumps):
            self._iteration.nodes += (jumps * math.tau * self._yaws)[:, None]
        self._last_yaw, self._whole_turns = given, (given - yaws) * self._yaws
        return states - self._whole_turns[:, : self._size]

    def _solve(
        self, states: Array, reference: Array, around: Surroundings, going: Array, trim: Array | None
    ) -> Array:
        """Move the plans on, and say which rows now have one."""
        iteration, size = self._iteration, self._size
        if np.count_nonzero(self._cold):
            cold = self._cold & going
            iteration.nodes[cold] = np.hstack((states, self._rest[:, 0, size:]))[cold, None]
            self._cold &= ~going
        iteration.states[:] = states
        wanted, regions, breach = self._goal(states, reference, around) + self._rest, None, self.violation
        if iteration.bounds.size:
            regions, wanted, breach = limits(self._constraints, states, wanted, around)
            regions = regions if trim is None else [each.about(trim[:, :size]) for each in regions]
        for _ in range(1 if self.holds is None else HELD_ITERATIONS):
            iteration.wanted[:] = wanted
            if regions is not None:
                self._linearise(regions, around.bodies is not None)
            self._damping.apply(iteration, reference, self.intervals, self.noise)
            going = self.solver.solve(going) if self.holds is None else self._solve_held(going)
            if regions is not None:
                pressed = self._damping.review(iteration, going)
                worst = violation(regions, iteration.nodes[..., :size], breach) if pressed else breach
                self.violation = np.where(going, worst, self.violation)
        return going

    def _linearise(self, regions: Sequence[Any], among_bodies: bool) -> None:
        """Set the half-spaces about the last plans, or about a better way past bodies that those run into."""
        iteration, problem = self._iteration, self.problem
        plans = iteration.nodes[..., : self._size]
        spare, rows, *_ = HalfSpaces.about(regions, plans)
        if among_bodies and self._motion is not None and np.count_nonzero(blocked := (spare < 0).any((1, 2))):
            motion, weight = iteration.states[:, self._motion], problem.state_weights[0]
            ways = best_way(regions, plans, iteration.wanted, motion, problem.times, weight)
            plans = chosen(blocked, ways, plans)
            spare, rows, *_ = HalfSpaces.about(regions, plans)
        iteration.rows[:], iteration.bounds[:] = rows, (rows @ plans[..., None])[..., 0] - spare

    def _solve_held(self, going: Array) -> Array:
        """acados cannot tie one step's command to the next, and a loop this slow has time for torch."""
        self._holding = self._holding or _torch_solver(self.problem, self._iteration)
        return self._holding.solve(going, self.holds)


def _torch_solver(problem: MPCProblem, iteration: Iteration) -> Any:
    from saloc_torch.control.differentiable.solver import TorchSolver

    return TorchSolver(problem, iteration)


class Damping:
    """Sets an iteration's weights, with pulls towards the last tick's plan.

    One is the problem's own `change_weight`. The others stand for curvature that a Gauss-Newton step leaves
    out, and without which it overshoots from tick to tick: a hard pull on the drone bends the cost in yaw,
    and the speed limit bends it in velocity. None of them moves a plan that has converged.
    """

    def __init__(self, rows: int) -> None:
        self._rows, self.pressed = rows, np.zeros(0)

    def set_problem(self, problem: MPCProblem) -> None:
        self._problem, vehicle, size = problem, problem.pursuer, len(problem.state_weights)
        self._weights = np.tile([*problem.state_weights, *problem.command_weights], (problem.horizon + 1, 1))
        self._commands = np.arange(self._weights.shape[1]) >= size
        self._yaw = np.append(np.zeros(size), np.array(vehicle.commands) == "yaw")
        self._speeds = np.pad(np.isin(vehicle.states, vehicle.speed_states), (0, len(vehicle.commands))) * 1.0
        self._change = np.zeros(self._weights.shape)
        self._change[0, size:] = problem.change_weight / np.square(vehicle.command_units())
        self._coasting = np.hstack(
            (np.eye(size, 2), np.eye(size, 2) + problem.horizon * problem.step * np.eye(size, 2, -3))
        )
        self.pressed = self.pressed if self.pressed.size else np.zeros((self._rows, *self._weights.shape))
        self._damped = True
        if problem.is_drone:  # from errors in z and vz at each node, the price of a squared tilt at each step
            ahead = problem.times[:, None] - problem.times - problem.step / 2
            shares = np.append(np.diff(problem.times), 1)[:, None] * (ahead > 0) * GRAVITY
            self._lift_worth = np.stack(
                (self._weights[0, 2] * ahead * shares, self._weights[0, 5] * shares), 1
            ).reshape(-1, len(ahead))
            self._tilts = np.isin(np.arange(self._weights.shape[1]), (size, size + 1))

    def apply(self, iteration: Iteration, reference: Array, intervals: Array, noise: Array) -> None:
        """Add the pulls to the iteration's `wanted` nodes and its weights."""
        problem, weights, pulls = self._problem, self._weights, []
        softening: Any = 1.0
        if problem.soften_at:
            softening = problem.softening(noise.round(3))[:, None, None]
            weights = np.where(self._commands, softening * weights, weights)
        if problem.change_weight:
            # A change costs as its rate does, so that a faster or slower loop is as calm.
            pulls.append(
                self._change * (softening * TICK / np.maximum(intervals.round(3), 1e-3)[:, None, None])
            )
        if iteration.bounds.size and np.count_nonzero(self.pressed):
            pulls.append(self.pressed)
        if problem.is_drone:
            ends = reference[:, :: problem.horizon, :2]
            gaps = (iteration.states @ self._coasting).reshape(-1, 2, 2) - ends
            squares = np.vecdot(gaps, gaps)
            if np.count_nonzero(squares > SWING_DISTANCE**2):
                far = np.maximum(np.sqrt(squares.max(1)) - SWING_DISTANCE, 0)
                pulls.append(YAW_DAMPING * problem.state_weights[0] * far[:, None, None] * self._yaw)
        if problem.is_drone and problem.preset != "paper":
            weights = self._for_saturated_thrust(iteration, weights, pulls)
        if pulls:
            damping = sum(pulls[1:], pulls[0])
            weights = weights + damping
            iteration.wanted += (iteration.nodes - iteration.wanted) * damping / np.maximum(weights, 1e-12)
        if self._damped or weights is not self._weights:
            iteration.weights[:], self._damped = weights, weights is not self._weights

    def _for_saturated_thrust(self, iteration: Iteration, weights: Array, pulls: list[Array]) -> Array:
        """A tilt costs lift, by its square. While thrust is at a bound, that far outweighs its weight.

        At the highest thrust, a step that left this out would flip from side to side. At the lowest, the best
        plan would rock to shed lift, so there a tilt is charged what it would gain.
        """
        thrust = iteration.nodes[:, :-1, -1]
        room = np.minimum(iteration.high[..., -1] - thrust, thrust - iteration.low[..., -1])
        if not np.count_nonzero(saturated := room < AT_BOUND):
            return weights
        errors = (iteration.nodes - iteration.wanted)[..., 2:6:3].reshape(len(thrust), -1)
        worth = np.pad(saturated, ((0, 0), (0, 1))) * (errors @ self._lift_worth)
        pulls.append(np.maximum(-worth, 0)[..., None] * self._tilts)
        return weights + np.maximum(worth, 0)[..., None] * self._tilts

    def review(self, iteration: Iteration, solved: Array) -> bool:
        """Note how hard the plans press on their half-spaces, and say whether any does."""
        problem, size = self._problem, iteration.states.shape[1]
        lacking = iteration.bounds - (iteration.rows @ iteration.nodes[..., :size, None])[..., 0]
        if not np.count_nonzero(lacking > 0):
            self.pressed[solved] = 0
            return False
        lacking, squares = np.maximum(lacking, 0), iteration.rows * iteration.rows
        scales = np.sqrt(squares.sum(-1)) + 1e-12
        pressed = PRESSED_YAW_DAMPING * (lacking * scales).sum((1, 2))[:, None, None] * self._yaw
        if problem.max_speed:
            forces = (lacking * np.sqrt(squares @ self._speeds[:size])).sum(2, keepdims=True)
            pressed = pressed + forces / (2 * problem.step * problem.max_speed) * self._speeds
        self.pressed[solved] = pressed[solved]
        return True
