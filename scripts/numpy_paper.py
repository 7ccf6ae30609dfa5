"""The paper's method the paper's way: a NumPy loop over predictors and learners.

The benchmark times it, and the tests hold the batched bank to it.
"""

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.predictors.rff.bank import RFF


class LoopPredictor:
    """One member of an RFF bank, with the same random features."""

    def __init__(self, bank: RFF, member: int) -> None:
        self.history, self.chained = int(bank.histories[member]), bank.chained
        self.horizon, self.step, self.radius = bank.horizon, bank.step, bank.weight_radius
        self.eta, sigma = float(bank.log_eta[member].exp()), float(bank.log_sigma[member].exp())
        features = int(bank.feature_scale[member].count_nonzero())
        self.scale = features**-0.5
        first = (bank.history - self.history) * bank.dim
        self.w, self.b = [], []
        for j in range(self.horizon):
            last = (bank.history + j * self.chained) * bank.dim
            self.w.append(sigma * bank.frequencies[member, j, first:last, :features].double().numpy())
            self.b.append(bank.phases[member, j, 0, :features].double().numpy())
        self.alpha = np.zeros((self.horizon, features, bank.dim))

    def features(self, j: int, positions: Array) -> Array:
        return self.scale * np.cos(positions.ravel() @ self.w[j] + self.b[j])

    def learn(self, seen: Array) -> None:
        """`seen` holds positions one step apart, newest last."""
        velocity = (seen[-1] - seen[-2]) / self.step
        for j, alpha in enumerate(self.alpha):
            features = self.features(j, seen[-1 - j - self.history : -1 if self.chained else -1 - j])
            alpha -= np.outer(features, 2 * self.eta * (features @ alpha - velocity))
            alpha *= self.radius / np.maximum(np.linalg.norm(alpha, axis=1, keepdims=True), self.radius)

    def forecast(self, seen: Array) -> Array:
        path = np.empty((self.history + self.horizon, seen.shape[1]))
        path[: self.history] = seen[-self.history :]
        for j, alpha in enumerate(self.alpha):
            newest = self.history + j
            velocity = self.features(j, path[: newest if self.chained else self.history]) @ alpha
            path[newest] = path[newest - 1] + self.step * velocity
        return path[self.history :]

    def refit_error(self, seen: Array) -> float:
        miss = self.forecast(seen[: -self.horizon]) - seen[-self.horizon :]
        miss[1:] = miss[1:] - miss[:-1]
        return float(np.sqrt((miss * miss).sum() / self.horizon))


class LoopPaper:
    """Every predictor learns, is scored and forecasts, as in the bank; Hedge draws one."""

    def __init__(self, bank: RFF) -> None:
        self.predictors = [LoopPredictor(bank, member) for member in range(len(bank.histories))]
        self.stride, self.dt = bank.stride, bank.dt
        self.past = np.zeros(((bank.history + bank.horizon - 1) * bank.stride + 1, bank.dim))
        self.ticks, self.chosen = 0, 0
        self.errors: list[list[float]] = []
        self.scores = np.zeros(len(self.predictors))
        self.probabilities = np.full(len(self.predictors), 1 / len(self.predictors))
        self.random = np.random.default_rng(0)

    @property
    def seen(self) -> Array:
        return np.ascontiguousarray(self.past[:: self.stride])

    def update(self, position: Array) -> None:
        self.past[:-1] = self.past[1:] if self.ticks else position
        self.past[-1] = position
        seen = self.seen
        for predictor in self.predictors:
            predictor.learn(seen)
        self.errors.append([predictor.refit_error(seen) for predictor in self.predictors])
        self.forecasts = [predictor.forecast(seen) for predictor in self.predictors]
        self.ticks += 1
        if int(self.ticks * self.dt / 0.25 + 1e-9) > int((self.ticks - 1) * self.dt / 0.25 + 1e-9):
            self.scores = 0.98 * self.scores + np.exp(-4 * np.mean(self.errors, axis=0))
            odds = np.exp(0.2 * (self.scores - self.scores.max()))
            self.probabilities = odds / odds.sum()
            self.chosen = self.random.choice(len(odds), p=self.probabilities)
            self.errors.clear()

    def predict(self) -> Array:
        return self.forecasts[self.chosen]
