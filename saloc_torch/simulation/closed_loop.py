"""observation → forecast → MPC → command → plant → record, once a tick."""

import math
from dataclasses import dataclass
from time import perf_counter

from saloc_torch.control.problem import Controller, MPCProblem
from saloc_torch.forecasting.forecasters import Forecaster
from saloc_torch.scoring.metrics import Record
from saloc_torch.scoring.scorer import Scorer
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.sightings import TICK
from saloc_torch.simulation.interfaces import Plant, Target

MOTION = ("x", "y", "z", "vx", "vy", "vz")
TRACE_COLUMNS = (
    "t",
    *(f"pursuer_{name}" for name in (*MOTION, "roll", "pitch", "yaw")),
    *(f"target_{name}" for name in MOTION),
    *(f"command_{name}" for name in ("roll", "pitch", "yaw", "thrust")),
    *(f"forecast_{name}" for name in MOTION[:3]),
    "tracking_error",
    "cost",
    "solver_failures",
)


@dataclass(frozen=True)
class ClosedLoop:
    """The same loop in simulation and in flight; the plant sets its pace."""

    plant: Plant
    target: Target
    forecaster: Forecaster
    controller: Controller
    shadow: Shadow
    problem: MPCProblem

    def run(self, duration: float, record: Record) -> None:
        """Track for `duration` seconds, then for one more horizon, unrecorded, to score the last ticks."""
        scorer = Scorer(self.problem, record, self.shadow)
        ticks = max(1, round(duration / TICK))
        for tick in range(ticks + scorer.delay):
            time = round(tick * TICK, 9)
            state, true_state = self.plant.state(), self.plant.true_state()
            sighting = self.target.sense(time, true_state)
            started = perf_counter()
            forecast = self.forecaster.forecast(time, sighting, state)
            forecasted = perf_counter()
            command = self.controller.command(state, forecast.reference)
            solved = perf_counter()
            self.plant.apply(command)

            pursuer, target, applied = true_state.tolist(), sighting.truth.tolist(), command.tolist()
            cost = self.problem.cost(pursuer, target, applied)
            if tick < ticks:
                distance, furthest = math.dist(pursuer[:3], target[:3]), forecast.reference[-1, :3].tolist()
                values = (
                    time,
                    *pursuer,
                    *target,
                    *applied,
                    *furthest,
                    distance,
                    cost,
                    self.controller.failures,
                )
                record("trace", dict(zip(TRACE_COLUMNS, values, strict=True)))
                predict_ms, control_ms = 1e3 * (forecasted - started), 1e3 * (solved - forecasted)
                record("timing", {"t": time, "predict_ms": predict_ms, "control_ms": control_ms})
            scorer.add(time, sighting.truth, forecast, cost)
