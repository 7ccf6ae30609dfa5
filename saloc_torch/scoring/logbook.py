"""The log of one pursuer that a Tracker steers in real time."""

import math
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.scene import Scene
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import Forecast
from saloc_torch.scoring import columns
from saloc_torch.scoring.log import Logbook
from saloc_torch.scoring.metrics import Record
from saloc_torch.scoring.shadow import Shadow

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
    problem: MPCProblem | None = None


class LiveLogbook:
    """A `Logbook` of one row, with its shadow pursuer. Effort counts from the hover that was learned."""

    def __init__(self, problem: MPCProblem, record: Record, shadow: Shadow, chunk: int = 1) -> None:
        self._record, self._shadow = record, shadow
        self._logbook = Logbook(problem, [record], columns.AT_ONCE, columns.IN_HINDSIGHT, chunk)
        self.delay, self.flush = self._logbook.delay, self._logbook.flush
        self._drawn: tuple[float, object] = (-math.inf, ())

    def add(self, time: float, state: Array, truth: Array, decision: Decision, traced: bool = True) -> None:
        """Take a tick, with the target's `truth` (6,). One that is not `traced` only scores earlier ones."""
        forecast, scene, pool = decision.forecast, decision.scene, decision.forecast.pool
        if not traced:
            self._logbook.ends = np.minimum(self._logbook.ends, time)
        elif scene and scene.obstacles != self._drawn[1] and time > self._drawn[0] + SCENE_INTERVAL - 1e-6:
            self._drawn = time, scene.obstacles
            self._record("obstacles", columns.obstacles(time, scene))
        own = {
            "state": state,
            "truth": truth,
            "command": decision.command,
            "rest": decision.model.rest_command(),
            "reference": forecast.reference,
            "radius": forecast.radius,
            "waiting": forecast.status == "waiting",
            "failures": decision.failures,
            "violation": decision.violation,
            "predict_ms": decision.predict_ms,
            "control_ms": decision.control_ms,
        }
        entries: dict[str, Any] = {
            name: np.array([value]) for name, value in own.items() if value is not None
        }
        entries["shadow"] = self._shadow.step(entries["truth"], entries["state"], scene, decision.problem)
        entries["follow"] = decision.problem and decision.problem.follow
        entries["pool"], entries["logged"] = pool and pool.indexed(None), forecast.logged
        self._logbook.add(
            entries | {"t": time, "scene": scene, "others": forecast.others and [forecast.others]}
        )
