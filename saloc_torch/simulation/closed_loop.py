"""sightings → Tracker → command → plant → logbook, once a tick."""

from dataclasses import dataclass

from saloc_torch.forecasting.forecasters import PlanReader
from saloc_torch.scoring.logbook import Logbook
from saloc_torch.sightings import TICK
from saloc_torch.simulation.interfaces import Plant, Target
from saloc_torch.tracker import Tracker


@dataclass(frozen=True)
class ClosedLoop:
    """The same loop in simulation and in flight; the plant sets its pace."""

    plant: Plant
    target: Target
    tracker: Tracker
    plan_reader: PlanReader | None = None
    """The tracker's forecaster, if its method is `optimal`."""

    def run(self, duration: float, logbook: Logbook) -> None:
        """Track for `duration` seconds, then for one more horizon, unrecorded, to score the last ticks."""
        ticks = max(1, round(duration / TICK))
        for tick in range(ticks + logbook.delay):
            time = round(tick * TICK, 9)
            state, true_state = self.plant.state(), self.plant.true_state()
            sighting = self.target.sense(time, self.tracker.problem.pursuer.in_space(true_state))
            if self.plan_reader:
                self.plan_reader.plan = sighting.plan
            for sample in sighting.samples:
                self.tracker.observe(*sample)
            decision = self.tracker.decide(time, state)
            self.plant.apply(decision.command)
            logbook.add(time, true_state, sighting.truth, decision, traced=tick < ticks)
