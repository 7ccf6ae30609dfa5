"""The closed loop for a batch of targets, with gradients: predictor, MPC and plant."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from saloc_torch.control.differentiable.mpc import DifferentiableMPC
from saloc_torch.control.differentiable.step_map import StepMap
from saloc_torch.control.vehicles.crazyflie import DroneModel, hover_command
from saloc_torch.errors import SalocError
from saloc_torch.predictors.base import Predictor


class Pursuit(NamedTuple):
    """What happened at each tick."""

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

    The MPC is solved to convergence at every tick. `plant` is the simulated drone; by default it is the model
    in `mpc.problem`.
    """

    def __init__(
        self, predictor: Predictor, mpc: DifferentiableMPC, state: Tensor, plant: DroneModel | None = None
    ) -> None:
        problem = mpc.problem
        for key, needed in (("step", problem.step), ("horizon", problem.horizon), ("dim", 3)):
            if (found := getattr(predictor, key)) != needed:
                raise SalocError(f"{predictor.label} has {key}={found}, but the MPC needs {needed}.")
        self.predictor, self.mpc, self.state = predictor, mpc, state
        self._plant = StepMap((plant or problem.model).parameters, predictor.dt, state.dtype, state.device)
        self._hover = state.new_tensor(hover_command(problem.model.parameters))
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
        ticks = [self._tick(position) for position in observed.unbind(1)]
        states, commands, forecasts, solved = (torch.stack(part, dim=1) for part in zip(*ticks, strict=True))
        if not solved.all():
            warnings.warn(
                "Some MPC problems were not solved; their pursuers hovered.", RuntimeWarning, stacklevel=2
            )
        costs = self.mpc.problem.cost(*(part.unbind(-1) for part in (states, truth, commands)))  # type: ignore[arg-type]
        return Pursuit(states, commands, forecasts, torch.as_tensor(costs))

    def detach(self) -> None:
        """Cut the autograd graph behind the pursuers and the predictor, so that memory stays bounded."""
        self.state = self.state.detach()
        self.predictor.detach()

    def _tick(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        state, predictor = self.state, self.predictor
        predictor.update(position, state)
        forecast = predictor.predict()
        path = torch.cat((predictor.position().unsqueeze(1), forecast), dim=1)
        velocities = path.diff(dim=1) / predictor.step
        last = 2 * velocities[:, -1:] - velocities[:, -2:][:, :1]  # extrapolated, as in the closed loop
        reference = torch.cat((path, torch.cat((velocities, last), dim=1)), dim=2)
        plan = self.mpc.solve(state, reference.to(state), self._guess)
        command = torch.where(plan.converged.unsqueeze(1), plan.commands[:, 0], self._hover)
        self._guess, self.state = plan.commands.detach(), self._plant(torch.cat((state, command), dim=1))
        return state, command, forecast, plan.converged
