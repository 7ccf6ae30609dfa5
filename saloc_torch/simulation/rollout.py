"""The closed loop for a batch of targets, with gradients: predictor, MPC and plant."""

import functools
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from saloc_torch.control.differentiable.mpc import DifferentiableMPC
from saloc_torch.control.differentiable.step_map import AutogradStep, step_map, stepped
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.errors import SalocError, check_within
from saloc_torch.predictors.base import Predictor


class Pursuit(NamedTuple):
    """What happened at each tick. The sizes are the drone's."""

    states: Tensor
    """The pursuer's, before the tick's command: (streams, ticks, 9)."""
    commands: Tensor
    """(streams, ticks, 4)"""
    forecasts: Tensor
    """(streams, ticks, horizon, 3)"""
    costs: Tensor
    """e'Qe + δu'Rδu by the weights in `mpc.problem`, whatever the MPC's own have become: (streams, ticks)."""


class Rollout:
    """Pursuers that start in `state` (streams, 9). Each call to `follow` carries on where the last ended.

    The MPC is solved to convergence at every tick. `plant` is the simulated vehicle, or one for each stream;
    by default it is the one in `mpc.problem`. `latency` is, for each stream, the seconds that a command takes
    to act, in whole ticks, and `motor_lag` the time constant with which a `thrust` follows its command. The
    MPC is told of neither.
    """

    def __init__(
        self,
        predictor: Predictor,
        mpc: DifferentiableMPC,
        state: Tensor,
        plant: Vehicle | Sequence[Vehicle] | None = None,
        latency: Sequence[float] | None = None,
        motor_lag: Sequence[float] | None = None,
    ) -> None:
        problem = mpc.problem
        for key, needed in (("step", problem.step), ("horizon", problem.horizon), ("dim", 3)):
            if (found := getattr(predictor, key)) != needed:
                raise SalocError(f"{predictor.label} has {key}={found}, but the MPC needs {needed}.")
        for name, each in (("plant", plant), ("latency", latency), ("motor_lag", motor_lag)):
            if isinstance(each, Sequence) and len(each) != len(state):
                raise SalocError(f"{name} has {len(each)} entries for {len(state)} streams.")
        for seconds in latency or ():
            check_within(0, 1, latency=seconds)
        for seconds in motor_lag or ():
            check_within(0, 1, motor_lag=seconds)
        self.predictor, self.mpc, self.state = predictor, mpc, state
        self._plant = _stepping(plant or problem.pursuer, predictor.dt, state)
        self._rest = state.new_tensor(problem.pursuer.rest_command())
        self._delays = [round(seconds / predictor.dt) for seconds in latency or [0] * len(state)]
        longest = max(self._delays, default=0)
        self._sent = deque([self._rest.expand(len(state), -1)] * (longest + 1), maxlen=longest + 1)
        thrust = state.new_tensor([name == "thrust" for name in problem.pursuer.commands])
        lags = state.new_tensor(motor_lag or [0.0]).unsqueeze(1)
        self._acting, self._inertia = self._sent[0], thrust * (-predictor.dt / lags).exp()
        self._guess: Tensor | None = None

    def follow(self, observed: Tensor, truth: Tensor) -> Pursuit:
        """Chase targets seen at `observed` (streams, ticks, 3).

        Their true positions and velocities, `truth` (streams, ticks, 6), are used for the cost alone.
        """
        if (
            observed.ndim != 3
            or not observed.numel()
            or truth.shape != (len(self.state), observed.shape[1], 6)
        ):
            raise SalocError(
                f"For {len(self.state)} streams, observed must be (streams, ticks, 3) and truth "
                f"(streams, ticks, 6), not {tuple(observed.shape)} and {tuple(truth.shape)}."
            )
        with torch.autocast(observed.device.type, enabled=False):
            return self._follow(observed, truth)

    def _follow(self, observed: Tensor, truth: Tensor) -> Pursuit:
        ticks = [self._tick(position) for position in observed.unbind(1)]
        states, commands, forecasts, solved = (torch.stack(part, dim=1) for part in zip(*ticks, strict=True))
        if not solved.all():
            warnings.warn(
                "Some MPC problems were not solved; their pursuers hovered.", RuntimeWarning, stacklevel=2
            )
        places = self.mpc.problem.follow.place(states, truth.unsqueeze(2)).squeeze(2)
        costs = self.mpc.problem.cost(*(part.unbind(-1) for part in (states, places, commands)))  # type: ignore[arg-type]
        return Pursuit(states, commands, forecasts, torch.as_tensor(costs))

    def detach(self) -> None:
        """Cut the autograd graph behind the pursuers and the predictor, so that memory stays bounded."""
        self.state, self._acting = self.state.detach(), self._acting.detach()
        self._sent = deque([command.detach() for command in self._sent], maxlen=self._sent.maxlen)
        self.predictor.detach()

    def _tick(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        state, predictor, problem = self.state, self.predictor, self.mpc.problem
        predictor.update(position, problem.pursuer.in_space(state))
        forecast = predictor.predict()
        path = torch.cat((predictor.position().unsqueeze(1), forecast), dim=1)
        velocities = path.diff(dim=1) / predictor.step
        last = 2 * velocities[:, -1:] - velocities[:, -2:][:, :1]  # extrapolated, as in the closed loop
        target = torch.cat((path, torch.cat((velocities, last), dim=1)), dim=2).to(state)
        radius = predictor.radius().to(state) if problem.follow.keep_away and predictor.calibration else None
        reference = problem.follow.place(state, target)
        plan = self.mpc.solve(state, reference, self._guess, target=target, radius=radius, last=self._sent[0])
        command = torch.where(plan.converged.unsqueeze(1), plan.commands[:, 0], self._rest)
        self._sent.appendleft(command)
        arrived = torch.stack(tuple(self._sent))[self._delays, range(len(state))]
        self._acting = acting = arrived.lerp(self._acting, self._inertia)
        self._guess, self.state = plan.commands.detach(), self._plant(torch.cat((state, acting), dim=1))
        return state, command, forecast, plan.converged


def _stepping(plant: Vehicle | Sequence[Vehicle], dt: float, like: Tensor) -> Callable[[Tensor], Tensor]:
    if isinstance(plant, Vehicle):
        return step_map(plant.equations[0], plant.parameter_values, dt, like.dtype, like.device)
    if len({each.equations[0] for each in plant}) > 1:
        raise SalocError("The plants of one rollout may differ in their parameters alone.")
    parameters = like.new_tensor([each.parameter_values for each in plant]).unbind(1)
    return AutogradStep(functools.partial(stepped, plant[0].equations[0], parameters, dt), like.shape[1])
