"""sightings → Tracker → command → plant → logbook, once a tick."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from saloc_torch.arrays import Array
from saloc_torch.forecasting.forecasters import PlanReader
from saloc_torch.scoring.logbook import LiveLogbook
from saloc_torch.sightings import TICK, Sample
from saloc_torch.simulation.interfaces import Plant, Target
from saloc_torch.tracker import Tracker


class Question(NamedTuple):
    """What a tick is about to ask of its forecaster."""

    time: float
    samples: Sequence[Sample]
    pursuer: Array


@dataclass(frozen=True)
class ClosedLoop:
    """The same loop in simulation and in flight; the plant sets its pace."""

    plant: Plant
    target: Target
    tracker: Tracker
    plan_reader: PlanReader | None = None
    """The tracker's forecaster, if its method is `optimal`."""

    def run(self, duration: float, logbook: LiveLogbook) -> None:
        """Track for `duration` seconds, then for one more horizon, unrecorded, to score the last ticks."""
        for _ in self.questions(duration, logbook):
            pass

    def questions(self, duration: float, logbook: LiveLogbook) -> Iterator[Question]:
        """`run`, which pauses before each forecast, so that several loops can be answered at once."""
        ticks, in_space = max(1, round(duration / TICK)), self.tracker.problem.pursuer.in_space
        for tick in range(ticks + logbook.delay):
            time = round(tick * TICK, 9)
            state, true_state = self.plant.state(), self.plant.true_state()
            sighting = self.target.sense(time, in_space(true_state))
            if self.plan_reader:
                self.plan_reader.plan = sighting.plan
            for sample in sighting.samples:
                self.tracker.observe(sample.time, sample.position)
            yield Question(time, sighting.samples, in_space(state))
            decision = self.tracker.decide(time, state)
            self.plant.apply(decision.command)
            logbook.add(time, true_state, sighting.truth, decision, traced=tick < ticks)
        logbook.flush()
