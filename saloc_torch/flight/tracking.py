"""The tracker's share of a flight: a Tracker whose pace and commands go through the guardian."""

import contextlib
import socket
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import Forecast, Sample, standing
from saloc_torch.flight.client import FlightController, GuardianClient
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.messages import EndFlight, FlightPlan, reason_for
from saloc_torch.predictors.filters.hold import Hold
from saloc_torch.scoring.logbook import LiveLogbook
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.simulation.plants import at_rest
from saloc_torch.simulation.targets import RATE, Observation
from saloc_torch.tracker import Tracker

UNKNOWN = np.full(6, np.nan)


class Target(Protocol):
    def sense(self, time: float, pursuer: Array) -> Observation:
        """Called once a tick, from time 0 on, with the pursuer's true state (9,)."""


class ScriptedTarget(NamedTuple):
    """A simulated target: followed as it is, or flown by a second drone."""

    target: Target
    longest_bridge: float
    duration: float


class Tracking:
    """Making it builds the solvers. `run` answers the guardian, from the first tick of tracking."""

    def __init__(
        self,
        plan: FlightPlan,
        connection: socket.socket,
        forecaster: Forecaster | None,
        script: ScriptedTarget | None,
        solver: str,
        learn: bool,
    ) -> None:
        self._client, self._problem = GuardianClient(connection), plan.drones[0].problem
        client, problem = self._client, self._problem
        envelope = Envelope(plan.limits, problem.max_tilt)
        self._controllers = [
            FlightController(client, index, drone, solver, envelope, learn)
            for index, drone in enumerate(plan.drones)
        ]
        self._shadow = Shadow(problem, solver)
        target: Target
        offset = 0.0 if problem.follow.is_set else plan.offset  # the MPC itself keeps the place to follow at
        if script is None:
            target = OffsetTarget(client, offset)
        else:
            target = VirtualTarget(client, script, plan.limits.target_patience)
            if len(plan.drones) > 1:
                target = OffsetTarget(client, offset, (self._controllers[1], target))
        self._target, self._is_optimal = target, forecaster is None
        forecaster = forecaster or Forecaster(Hold())
        forecaster.with_pool = True
        self._tracker = _FlownTracker.assembled(forecaster, self._controllers[0])

    def warm_up(self, starts: Sequence[Array]) -> None:
        """First calls are slow, so they are made on the ground."""
        controllers = (self._shadow.controller, *self._controllers)
        for controller, start in zip(controllers, (starts[0], *starts), strict=True):
            controller.warm_up(at_rest(start)[None], standing(start[None], self._problem.horizon))

    def run(self, duration: float) -> None:
        try:
            self._track(duration, LiveLogbook(self._problem, self._client.record, self._shadow))
        except BaseException as error:
            self._client.finish(reason_for(error))
        else:
            self._client.finish()

    def _track(self, duration: float, logbook: LiveLogbook) -> None:
        """Track for `duration` seconds, then for one more horizon, unrecorded, to score the last ticks."""
        client, ticks = self._client, max(1, round(duration * RATE))
        for tick in range(ticks + logbook.delay):
            time, state, true_state = tick / RATE, client.state(), client.true_state()
            sighting = self._target.sense(time, true_state)
            if self._is_optimal:
                self._tracker.known_plan = sighting.plan
            for sample in sighting.samples:
                self._tracker.observe(sample.time, sample.position)
            for body, samples in client.view.others.items():
                for sample in samples if tick else samples[-1:]:
                    self._tracker.observe(time + sample.time, sample.position, body)
            logbook.add(
                time, true_state, sighting.truth, self._tracker.decide(time, state), traced=tick < ticks
            )


class VirtualTarget:
    """A simulated target, which is lost when its samples stop."""

    def __init__(self, client: GuardianClient, script: ScriptedTarget, patience: float) -> None:
        self._client, self._script, self._patience = client, script, patience
        self._seen = 0.0

    def sense(self, time: float, pursuer: Array) -> Observation:
        with _errors_of("scenario"):
            sighting = self._script.target.sense(time, pursuer.copy())
        self._seen = time if sighting.samples else self._seen
        # A recording may end with the tracking, and the loop goes on for a horizon more.
        if self._seen + self._script.longest_bridge < time < self._script.duration:
            self._client.doubt("The target is lost.", self._patience)
        return sighting


class OffsetTarget:
    """The point `offset` above a real target. If it is `flown`, a controller flies it along a script."""

    def __init__(
        self, client: GuardianClient, offset: float, flown: tuple[FlightController, Target] | None = None
    ) -> None:
        self._client, self._flown = client, flown
        self._shift = np.array([0, 0, offset, 0, 0, 0])

    def sense(self, time: float, pursuer: Array) -> Observation:
        view, plan = self._client.view, None
        if self._flown:
            controller, script = self._flown
            plan = script.sense(time, pursuer - np.append(self._shift, np.zeros(3))).plan
            assert plan is not None
            controller.command(time, view.drones[1].state[None], plan[None])
            plan = plan + self._shift
        samples = [Sample(time + since, at + self._shift[:3], *rest) for since, at, *rest in view.samples]
        truth = UNKNOWN if view.target is None else view.target + self._shift
        return Observation(samples if time else samples[-1:], truth, plan)


class _FlownTracker(Tracker):
    known_plan: Array | None = None
    """The target's own, which the method `optimal` takes for its forecast."""

    def _foresee(self, *arguments: Any) -> Forecast:
        with _errors_of("predictor"):
            forecast = super()._foresee(*arguments)
        return forecast if self.known_plan is None else Forecast(self.known_plan)


@contextlib.contextmanager
def _errors_of(part: str) -> Iterator[None]:
    """Say whose an error is, where the code may be a user's."""
    try:
        yield
    except BaseException as error:
        raise EndFlight(f"The {part} raised {reason_for(error)}") from error
