"""The Tracker's controller in flight: the MPC, whose commands are proposals to the guardian."""

import math
from typing import Any

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.controller import Controller
from saloc_torch.control.vehicles.crazyflie import DroneModel
from saloc_torch.flight.cockpit import Cockpit
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.messages import Drone
from saloc_torch.flight.guardian.setpoint_limits import SetpointLimits


class Follower(Controller):
    """The controller of the cockpit's drone number `index`. It gives the command that was truly sent.

    The guardian compensates the delay and learns the model, since it must be able to fly without us.
    """

    def __init__(
        self, cockpit: Cockpit, index: int, drone: Drone, solver: str, envelope: Envelope, learn: bool
    ) -> None:
        super().__init__(drone.problem, 1, solver, learn_model=learn)
        self._cockpit, self._index, self._drone, self._envelope = cockpit, index, drone, envelope

    def model(self, row: int = 0) -> DroneModel:
        return self._cockpit.view.drones[self._index].model

    def command(self, times: Any, states: Array, target: Array, radius: Any = None, **more: Any) -> Array:
        cockpit, command = self._cockpit, None
        self._note_conditions(times + np.zeros(1), None)
        if not math.isfinite(states.sum()):
            self._mpc.failures += 1
        elif not math.isfinite(np.abs(target).max()):
            cockpit.doubt("The forecast is not finite.")
        else:
            (command,) = self._solve(states, target, radius, more.get("seen"), more.get("bodies"))
            if self.causes:
                cockpit.doubt(f"The {self._drone.name}'s solver is failing.")
        return cockpit.propose(self._index, command)[None]

    def _solve(self, states: Array, *forecasts: Any) -> Array:
        view, problem = self._cockpit.view.drones[self._index], self.problem
        (reference,), around = self._aim(view.state_when_due[None], *forecasts)
        reference = self._envelope.confined(reference, states[0, :3], problem.step, *view.room)
        limits = SetpointLimits(view.state, view.model, problem, self._envelope)
        if not self._learns:
            return self._mpc.command(view.measured[None], reference[None], around, bounds=limits.for_plan())
        reference = limits.within_reach(reference, view.lead)
        return self._solve_ahead(
            states, reference[None], around, view.lead, None, limits.for_plan(), view.model
        )
