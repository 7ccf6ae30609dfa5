"""The closed loop's four parts in flight, each under the supervisor."""

import math
from collections.abc import Sequence

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.flight.follower import Follower
from saloc_torch.flight.guardian.ending import EndFlight
from saloc_torch.flight.guardian.supervisor import Supervisor
from saloc_torch.flight.sources import RealTarget
from saloc_torch.flight.worker import Worker
from saloc_torch.forecasting.forecasters import Forecaster, PlanReader
from saloc_torch.sightings import Forecast, Sample, standing
from saloc_torch.simulation.interfaces import Sighting, Target

UNKNOWN = np.full(6, np.nan)
LONGEST_LAG = 0.3  # seconds that the loop may trail the clock
LONGEST_WARM_UP = 10.0


class FlownPlant:
    """The pursuer. Applying a command waits for the next tick on the clock."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._pilot = supervisor, supervisor.pilots[0]

    def state(self) -> Array:
        return self._pilot.state

    def true_state(self) -> Array:
        """The drone's own estimate, brought to the instant at which this tick was due."""
        supervisor = self._supervisor
        state = self._pilot.state_at(supervisor.now).copy()
        state[:3] -= state[3:6] * (supervisor.now - supervisor.due)
        return state

    def apply(self, command: Array) -> None:
        supervisor = self._supervisor
        self._pilot.send(command)
        supervisor.tick(catch_up=True)
        if supervisor.now - supervisor.due > LONGEST_LAG:
            supervisor.doubt("The loop cannot keep up with the clock.")


class VirtualTarget:
    """A simulated target. Its scenario may be a user's code."""

    def __init__(self, target: Target, longest_bridge: float, worker: Worker, supervisor: Supervisor) -> None:
        self._target, self._longest_bridge = target, longest_bridge
        self._worker, self._supervisor = worker, supervisor
        self._seen = 0.0

    def sense(self, time: float, pursuer: Array) -> Sighting:
        supervisor = self._supervisor
        sighting = self._worker.call(lambda: self._target.sense(time, pursuer.copy()))
        if sighting is None:
            supervisor.doubt("The scenario has stalled.")
            return Sighting([], UNKNOWN, standing(pursuer[:3], supervisor.pilots[0].problem.horizon))
        self._seen = time if sighting.samples else self._seen
        if time - self._seen > self._longest_bridge:
            supervisor.doubt("The target is lost.", supervisor.limits.target_patience)
        return sighting


class OffsetTarget:
    """The point `offset` above a real target. With a `follower`, we fly that target along a `script`."""

    def __init__(
        self,
        target: RealTarget,
        offset: float,
        supervisor: Supervisor,
        flown: tuple[Follower, Target] | None = None,
    ) -> None:
        self._target, self._supervisor, self._flown = target, supervisor, flown
        self._shift = np.array([0, 0, offset, 0, 0, 0])

    def sense(self, time: float, pursuer: Array) -> Sighting:
        target, due, plan = self._target, self._supervisor.due, None
        if self._flown:
            follower, script = self._flown
            plan = script.sense(time, pursuer - np.append(self._shift, np.zeros(3))).plan
            assert plan is not None
            follower.pilot.send(follower.command(time, follower.pilot.state, Forecast(plan)))
            plan = plan + self._shift
        arrived = [target.unseen.popleft() for _ in range(len(target.unseen))]
        samples = [Sample(time + (at - due), position + self._shift[:3]) for at, position in arrived]
        motion = target.motion(due)
        truth = UNKNOWN if motion is None or target.is_lost(due) else motion + self._shift
        return Sighting(samples if time else samples[-1:], truth, plan)


class GuardedForecaster:
    """Runs a forecaster on a worker, and has the drone hold while it gives no usable forecast."""

    def __init__(self, forecaster: Forecaster, worker: Worker, supervisor: Supervisor) -> None:
        self._forecaster, self._worker, self._supervisor = forecaster, worker, supervisor
        self._horizon, state = supervisor.pilots[0].problem.horizon, supervisor.pilots[0].state
        self._waiting: Sequence[Sample] = []
        if isinstance(forecaster, PlanReader):
            forecaster.plan = standing(state[:3], self._horizon)
        # Warms the worker, and shows which parts this method's forecasts have.
        blank = worker.call(lambda: forecaster.forecast(0.0, [], state), LONGEST_WARM_UP)
        if blank is None:
            raise EndFlight("The forecast has stalled.")
        self._blank = blank._replace(status="tracking")

    def forecast(self, time: float, samples: Sequence[Sample], pursuer: Array | None) -> Forecast:
        assert pursuer is not None
        self._waiting, forecast = [*self._waiting, *samples], None
        if not self._worker.busy:
            samples, self._waiting = self._waiting, []
            forecast = self._worker.call(lambda: self._forecaster.forecast(time, samples, pursuer.copy()))
        if forecast is None:
            self._supervisor.doubt("The forecast has stalled.")
            return self._blank._replace(reference=standing(pursuer[:3], self._horizon))
        if not math.isfinite(np.abs(forecast.reference).max()):
            self._supervisor.doubt("The forecast is not finite.")
        return forecast
