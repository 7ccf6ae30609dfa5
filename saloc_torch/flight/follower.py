"""The controller in flight: the MPC, inside limits that no reference can override."""

import math

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.learning.mpc import TrimmedMPC
from saloc_torch.control.problem import Solver
from saloc_torch.control.vehicles.crazyflie import DroneModel, hover_command
from saloc_torch.flight.guardian.autopilot import Waypoint, steer
from saloc_torch.flight.guardian.manoeuvres import CRUISE
from saloc_torch.flight.guardian.pilot import Pilot
from saloc_torch.flight.guardian.supervisor import Supervisor
from saloc_torch.sightings import Forecast

STILL = 0.05  # m/s; a slower climb of the other drone is taken for noise


class Follower:
    """The `Steering` of one pilot, that stays above the other drone if `side` is 1, and below it if −1."""

    def __init__(
        self, pilot: Pilot, solver: Solver, supervisor: Supervisor, learn: bool, side: float
    ) -> None:
        self.pilot, self.solver, self._supervisor = pilot, solver, supervisor
        self._mpc = TrimmedMPC(solver, pilot.problem) if learn else None
        self._side = side
        self._leads = pilot.problem.step * np.arange(pilot.problem.horizon + 1)
        corners = pilot.envelope.low, pilot.envelope.high
        self._fence = [np.tile(corner, (len(self._leads), 1)) for corner in corners]

    @property
    def model(self) -> DroneModel:
        return self.pilot.reckoner.model

    def idle(self, time: float) -> Array:
        return np.array(hover_command(self.model.parameters))

    def command(self, time: float, state: Array, forecast: Forecast) -> Array:
        pilot, supervisor, envelope = self.pilot, self._supervisor, self.pilot.envelope
        low, high = self._room()
        if not supervisor.holding:
            failures = self.solver.failures
            command = self._solve(
                state, envelope.confined(forecast.reference, state[:3], pilot.problem.step, low, high)
            )
            if self.solver.failures > failures or not math.isfinite(command.sum()):
                supervisor.doubt(f"The {pilot.name}'s solver is failing.")
        if supervisor.holding:
            waypoint = pilot.carry_on()
            return pilot.moving(waypoint.velocity_towards(waypoint.position.clip(low[-1], high[-1]), CRUISE))
        pilot.waypoint = None
        if pilot.airborne and envelope.must_brake(state):
            stop = Waypoint(np.append(state[:3].clip(low[0], high[0]), np.zeros(3)), envelope.braking)
            return steer(state, stop, pilot.reckoner.model, pilot.problem.max_tilt)
        return command

    def _solve(self, state: Array, reference: Array) -> Array:
        pilot, supervisor = self.pilot, self._supervisor
        if self._mpc is None:
            return self.solver.command(pilot.reading.state, reference)
        lead = supervisor.now - supervisor.due + pilot.link.latency
        return self._mpc.command(state, reference, pilot.reckoner.model, lead)

    def _room(self) -> tuple[Array, Array]:
        """The lowest and highest positions (horizon + 1, 3) that the reference may take."""
        pilot, side, envelope = self.pilot, self._side, self.pilot.envelope
        if pilot.airborne and not envelope.encloses(pilot.reading.state[:3]):
            self._supervisor.end(f"The {pilot.name} left the fence.")
        low, high = self._fence
        if not side or pilot.other is None:
            return low, high
        closing = side * pilot.other[5] if side * pilot.other[5] > STILL else 0.0
        nearest = pilot.other[2] + side * (envelope.gap + closing * self._leads)
        if pilot.airborne and (nearest[0] > high[0, 2] if side > 0 else nearest[0] < low[0, 2]):
            self._supervisor.end("The target leaves no room within the fence.")
        bound = (low if side > 0 else high).copy()
        bound[:, 2] = nearest.clip(envelope.low[2], envelope.high[2])
        return (bound, high) if side > 0 else (low, bound)
