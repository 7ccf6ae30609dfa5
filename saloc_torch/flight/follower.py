"""The Tracker's controller in flight: the MPC, whose commands are proposals to the guardian."""

import math

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.learning.mpc import TrimmedMPC
from saloc_torch.control.problem import Solver
from saloc_torch.control.steering import aim
from saloc_torch.control.vehicles.crazyflie import DroneModel
from saloc_torch.flight.cockpit import Cockpit
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.messages import Drone
from saloc_torch.flight.guardian.setpoint_limits import SetpointLimits
from saloc_torch.sightings import Forecast


class Follower:
    """The `Steering` of the cockpit's drone number `index`. It gives the command that was truly sent."""

    def __init__(
        self, cockpit: Cockpit, index: int, drone: Drone, solver: Solver, envelope: Envelope, learn: bool
    ) -> None:
        self._cockpit, self._index, self._drone, self._envelope = cockpit, index, drone, envelope
        self.solver = solver
        self._mpc = TrimmedMPC(solver, drone.problem) if learn else None

    @property
    def model(self) -> DroneModel:
        return self._cockpit.view.drones[self._index].model

    def idle(self, time: float) -> Array:
        return self._cockpit.propose(self._index, None)

    def command(self, time: float, state: Array, forecast: Forecast) -> Array:
        cockpit, failures = self._cockpit, self.solver.failures
        if not math.isfinite(np.abs(forecast.reference).max()):
            cockpit.doubt("The forecast is not finite.")
            return self.idle(time)
        command = self._solve(state, forecast)
        if self.solver.failures > failures:
            cockpit.doubt(f"The {self._drone.name}'s solver is failing.")
        return cockpit.propose(self._index, command)

    def _solve(self, state: Array, forecast: Forecast) -> Array:
        view, problem = self._cockpit.view.drones[self._index], self._drone.problem
        reference, *target = aim(problem, view.state_when_due, forecast)
        reference = self._envelope.confined(reference, state[:3], problem.step, *view.room)
        limits = SetpointLimits(view.state, view.model, problem, self._envelope)
        if self._mpc is None:
            self.solver.set_bounds(*limits.for_plan())
            return self.solver.command(view.measured, reference, *target)
        reference = limits.within_reach(reference, view.lead)
        return self._mpc.command(state, reference, view.model, view.lead, *target, bounds=limits.for_plan())
