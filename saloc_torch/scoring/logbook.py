"""Turns each tick of a pursuit into the rows of a run's tables."""

import math
from typing import NamedTuple

from saloc_torch.arrays import Array
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import DroneModel, hover_command
from saloc_torch.scoring.metrics import Record
from saloc_torch.scoring.scorer import Scorer
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.sightings import Forecast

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


class Decision(NamedTuple):
    """What a Tracker made of one moment."""

    forecast: Forecast
    command: Array
    model: DroneModel
    failures: int
    predict_ms: float
    control_ms: float


class Logbook:
    """Writes `trace` and `timing` at once, and `scores` and `experts` a horizon later.

    With `learned`, effort counts from the hover of the model that was learned: a real drone's mass is not
    known, and one that is heavier than it was said to be should not be charged for staying up.
    """

    def __init__(self, problem: MPCProblem, record: Record, shadow: Shadow, learned: bool = False) -> None:
        self._problem, self._record, self._learned = problem, record, learned
        self._scorer = Scorer(problem, record, shadow)
        self.delay = self._scorer.delay

    def add(self, time: float, state: Array, truth: Array, decision: Decision, traced: bool = True) -> None:
        """Take a tick, with the target's `truth` (6,). One that is not `traced` only scores earlier ones."""
        pursuer, target, command = state.tolist(), truth.tolist(), decision.command.tolist()
        cost = self._problem.cost(pursuer, target, self._charged(command, decision.model))
        if traced:
            furthest, distance = (
                decision.forecast.reference[-1, :3].tolist(),
                math.dist(pursuer[:3], target[:3]),
            )
            values = (time, *pursuer, *target, *command, *furthest, distance, cost, decision.failures)
            self._record("trace", dict(zip(TRACE_COLUMNS, values, strict=True)))
            self._record(
                "timing", {"t": time, "predict_ms": decision.predict_ms, "control_ms": decision.control_ms}
            )
        self._scorer.add(time, truth, decision.forecast, state, cost)

    def _charged(self, command: list[float], model: DroneModel) -> list[float]:
        if not self._learned:
            return command
        hovers = hover_command(model.parameters), hover_command(self._problem.model.parameters)
        return [value - own + nominal for value, own, nominal in zip(command, *hovers, strict=True)]
