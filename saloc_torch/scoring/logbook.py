"""Turns each tick of a pursuit into the rows of a run's tables."""

import math
from typing import NamedTuple

from saloc_torch.arrays import Array
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.scene import Scene
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.scoring import measures
from saloc_torch.scoring.metrics import Record, Row
from saloc_torch.scoring.scorer import Scorer
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.sightings import Forecast

MOTION = ("x", "y", "z", "vx", "vy", "vz")
SCENE_INTERVAL = 0.1  # seconds between two records of obstacles that move


class Decision(NamedTuple):
    """What a Tracker made of one moment."""

    forecast: Forecast
    command: Array
    model: Vehicle
    failures: int
    predict_ms: float
    control_ms: float
    violation: float = 0.0
    scene: Scene | None = None


class Logbook:
    """Writes `trace`, `timing` and `obstacles` at once, and `scores` and `experts` a horizon later.

    With `learned`, effort counts from the hover of the model that was learned: a real drone's mass is not
    known, and one that is heavier than it was said to be should not be charged for staying up.
    """

    def __init__(self, problem: MPCProblem, record: Record, shadow: Shadow, learned: bool = False) -> None:
        self._problem, self._record, self._learned = problem, record, learned
        self._scorer = Scorer(problem, record, shadow)
        self.delay, vehicle = self._scorer.delay, problem.pursuer
        self._columns = (
            "t",
            *(f"pursuer_{name}" for name in vehicle.states),
            *(f"target_{name}" for name in MOTION),
            *(f"command_{name}" for name in vehicle.commands),
            *(f"forecast_{name}" for name in MOTION[:3]),
            *("tracking_error", "cost", "solver_failures", "effort", "jitter"),
        )
        self._rest, self._units = vehicle.rest_command(), vehicle.command_units()
        self._last_effort: list[float] | None = None
        self._drawn: tuple[float, object] = (-math.inf, ())

    def add(self, time: float, state: Array, truth: Array, decision: Decision, traced: bool = True) -> None:
        """Take a tick, with the target's `truth` (6,). One that is not `traced` only scores earlier ones."""
        pursuer, command = state.tolist(), decision.command.tolist()
        charged = self._charged(command, decision.model)
        place, error = measures.place_and_error(self._problem, state, truth)
        cost = self._problem.cost(pursuer, place, charged)
        if traced:
            furthest = decision.forecast.reference[-1, :3].tolist()
            values = (time, *pursuer, *truth.tolist(), *command, *furthest, error, cost, decision.failures)
            row = dict(zip(self._columns, (*values, *self._effort(charged)), strict=True))
            row |= measures.of_following(self._problem, state, truth, place)
            self._record("trace", row | self._of_limits(time, state, decision))
            self._record(
                "timing", {"t": time, "predict_ms": decision.predict_ms, "control_ms": decision.control_ms}
            )
        self._scorer.add(time, truth, decision.forecast, state, cost, decision.scene)

    def _charged(self, command: list[float], model: Vehicle) -> list[float]:
        if not self._learned:
            return command
        rests = model.rest_command(), self._rest
        return [value - own + nominal for value, own, nominal in zip(command, *rests, strict=True)]

    def _effort(self, command: list[float]) -> tuple[float, float]:
        """How far the command is from rest, and from the last one, in the vehicle's units of effort."""
        effort = [(a - b) / unit for a, b, unit in zip(command, self._rest, self._units, strict=True)]
        last, self._last_effort = self._last_effort or effort, effort
        return math.hypot(*effort), math.dist(effort, last)

    def _of_limits(self, time: float, state: Array, decision: Decision) -> Row:
        problem, radius = self._problem, decision.forecast.radius
        row = {} if radius is None else {"forecast_radius": float(radius[-1])}
        if problem.is_constrained:
            row["violation"] = decision.violation
        if scene := decision.scene:
            row["clearance"] = measures.clearance(problem, state, scene)
            if scene.obstacles != self._drawn[1] and time > self._drawn[0] + SCENE_INTERVAL - 1e-6:
                self._drawn = time, scene.obstacles
                # A pillar has no z, and a row of NaN says that none is left.
                for at, size in [(each.at, each.radius) for each in scene.obstacles] or [((), math.nan)]:
                    centre = dict(zip("xyz", (*at, *[math.nan] * 3), strict=False))
                    self._record("obstacles", {"t": time, **centre, "obstacle_radius": size})
        return row
