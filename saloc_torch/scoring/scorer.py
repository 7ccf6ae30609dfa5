"""Scores each tick one horizon later, when the target's true motion is known."""

import math
from collections import deque

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.scene import Scene
from saloc_torch.scoring.metrics import Record
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.sightings import TICK, Forecast


def prediction_error(forecast: Array, truth: Array) -> Array:
    """The RMS over the horizon of the distance between forecast positions (..., horizon, 3) and true ones."""
    miss = forecast - truth
    return np.sqrt((miss * miss).sum((-1, -2)) / truth.shape[-2])


class Scorer:
    """Writes the tables `scores` and `experts`. A tick whose next horizon is not all known is not scored."""

    def __init__(self, problem: MPCProblem, record: Record, shadow: Shadow | None = None) -> None:
        self._stride = round(problem.step / TICK)
        self.delay = problem.horizon * self._stride
        self._record, self._shadow = record, shadow
        self._truths = np.zeros((self.delay + 1, 6))
        self._waiting: deque[tuple[float, Forecast, Array | None, float, Scene | None]] = deque()
        self._regret, self._regret_ticks = 0.0, 0

    def add(
        self,
        time: float,
        truth: Array,
        forecast: Forecast,
        state: Array | None = None,
        cost: float = math.nan,
        scene: Scene | None = None,
    ) -> None:
        """Take this tick, and score the one that is now a horizon old."""
        self._truths[:-1], self._truths[-1] = self._truths[1:], truth
        self._waiting.append((time, forecast, state, cost, scene))
        if len(self._waiting) > self.delay:
            self._score(*self._waiting.popleft())

    def _score(
        self, time: float, forecast: Forecast, state: Array | None, cost: float, scene: Scene | None
    ) -> None:
        future = self._truths[:: self._stride]
        known = not math.isnan(self._truths.sum())
        ahead = future[1:, :3] if known else np.full_like(future[1:, :3], np.nan)
        if forecast.status == "waiting":  # there was no forecast to score
            ahead = np.full_like(ahead, np.nan)
        row = {"t": time, "prediction_error": float(prediction_error(forecast.reference[1:, :3], ahead))}
        if forecast.radius is not None:
            inside = np.linalg.norm(forecast.reference[1:, :3] - ahead, axis=1) <= forecast.radius
            row["radius"] = math.sqrt(forecast.radius.dot(forecast.radius) / len(inside))
            row["coverage"] = (
                np.count_nonzero(inside) / len(inside) if math.isfinite(row["radius"]) and known else math.nan
            )
        if self._shadow is not None and state is not None:
            row["shadow_cost"], row["shadow_tracking_error"] = self._shadow.step(future, state, scene)
            if known and math.isfinite(cost):
                self._regret += cost - row["shadow_cost"]
                self._regret_ticks += 1
            row["regret"] = self._regret if self._regret_ticks else math.nan
            row["average_regret"] = row["regret"] / max(1, self._regret_ticks)
        self._record("scores", row)
        if pool := forecast.pool:
            losses = prediction_error(pool.paths[:, 1:], ahead)
            experts = {"t": time}
            for kind, values in (("weight", pool.weights), ("loss", losses)):
                experts |= {
                    f"{kind}/{name}": value for name, value in zip(pool.names, values.tolist(), strict=True)
                }
            self._record("experts", experts)
