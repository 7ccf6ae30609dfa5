"""Arm, take off, move to the start, track, land, disarm."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.learning.model_error import WINDOW, ModelError
from saloc_torch.control.problem import Solver
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.follower import Follower
from saloc_torch.flight.guardian.ending import EndFlight
from saloc_torch.flight.guardian.manoeuvres import Manoeuvre, arm, lift_off, move_to
from saloc_torch.flight.guardian.pilot import Pilot
from saloc_torch.flight.guardian.supervisor import Supervisor
from saloc_torch.flight.tracking import FlownPlant, GuardedForecaster, OffsetTarget, VirtualTarget
from saloc_torch.flight.worker import Worker, describe
from saloc_torch.forecasting.forecasters import Forecaster, PlanReader
from saloc_torch.scoring.logbook import Logbook
from saloc_torch.scoring.metrics import Record
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.sightings import standing
from saloc_torch.simulation.closed_loop import ClosedLoop
from saloc_torch.simulation.interfaces import Target
from saloc_torch.simulation.plants import at_rest
from saloc_torch.tracker import Tracker


class Script(NamedTuple):
    """A simulated target: followed as it is, or flown by a second drone."""

    target: Target
    start: Array
    longest_bridge: float


@dataclass
class Mission:
    script: Script | None
    forecaster: Forecaster
    solvers: Sequence[Solver]
    """One for each pilot."""
    shadow_solver: Solver
    offset: float
    learn_model: bool
    duration: float
    clock: Clock
    started: float | None = field(default=None, init=False)
    """When tracking began."""

    def fly(self, supervisor: Supervisor, record: Record, dry_run: bool) -> None:
        """However it ends, the drones land, and the supervisor holds the reason."""
        with contextlib.ExitStack() as workers:
            try:
                self._fly(supervisor, record, dry_run, workers)
            except EndFlight as ending:
                if str(ending) != supervisor.reason:
                    supervisor.end(str(ending))
            except BaseException as error:
                supervisor.end(describe(error))
            supervisor.land()

    def _fly(
        self, supervisor: Supervisor, record: Record, dry_run: bool, workers: contextlib.ExitStack
    ) -> None:
        def worker(name: str) -> Worker:
            return workers.enter_context(contextlib.closing(Worker(name, self.clock)))

        pursuer, problem = supervisor.pilots[0], supervisor.pilots[0].problem
        forecaster = GuardedForecaster(self.forecaster, worker("predictor"), supervisor)
        side = math.copysign(1, self.offset) if supervisor.target else 0
        followers = [
            Follower(pilot, solver, supervisor, self.learn_model, side if pilot is pursuer else 0)
            for pilot, solver in zip(supervisor.pilots, self.solvers, strict=True)
        ]
        target = self._target(supervisor, followers, worker("scenario"))
        supervisor.tick()
        self._warm_up(supervisor)
        supervisor.tick()
        if not dry_run:
            self._take_off(supervisor)
        supervisor.tick()
        self.started = supervisor.due
        supervisor.announce("Tracking.")
        tracker = Tracker.assembled(forecaster, followers[0], problem)
        plan_reader = self.forecaster if isinstance(self.forecaster, PlanReader) else None
        logbook = Logbook(problem, record, Shadow(problem, self.shadow_solver), learned=True)
        ClosedLoop(FlownPlant(supervisor), target, tracker, plan_reader).run(self.duration, logbook)

    def _target(self, supervisor: Supervisor, followers: Sequence[Follower], worker: Worker) -> Target:
        if self.script is None:
            assert supervisor.target is not None
            return OffsetTarget(supervisor.target, self.offset, supervisor)
        virtual = VirtualTarget(self.script.target, self.script.longest_bridge, worker, supervisor)
        if supervisor.target is None:
            return virtual
        return OffsetTarget(supervisor.target, self.offset, supervisor, (followers[1], virtual))

    def _starts(self, supervisor: Supervisor) -> list[Array]:
        """Where each pilot begins to track."""
        pursuer = supervisor.pilots[0]
        place = self.script.start if self.script else pursuer.other
        assert place is not None
        above = place[:3] + np.array([0, 0, self.offset if supervisor.target else 0])
        return [pursuer.envelope.inside(above), place[:3]][: len(supervisor.pilots)]

    def _warm_up(self, supervisor: Supervisor) -> None:
        """First calls are slow, so they are made on the ground."""
        starts, problem = self._starts(supervisor), supervisor.pilots[0].problem
        for solver, start in zip((self.shadow_solver, *self.solvers), (starts[0], *starts), strict=True):
            solver.command(at_rest(start), standing(start, problem.horizon))
        ModelError(problem.model).learn(np.zeros(9), np.zeros(9), np.zeros(4), WINDOW)

    def _take_off(self, supervisor: Supervisor) -> None:
        pilots = supervisor.pilots
        supervisor.announce("Arming.")
        supervisor.perform(*map(arm, pilots))
        supervisor.announce("Taking off.")
        # Two drones reach their own heights before either moves sideways, so their paths cannot cross.
        supervisor.perform(*map(_climb, pilots, self._starts(supervisor)))
        supervisor.announce("Moving to the start.")
        starts = zip(pilots, self._starts(supervisor), strict=True)
        supervisor.perform(*(move_to(pilot, start, settle=True) for pilot, start in starts))


def _climb(pilot: Pilot, start: Array) -> Manoeuvre:
    yield from lift_off(pilot)
    yield from move_to(pilot, np.append(pilot.state[:2], start[2]))
