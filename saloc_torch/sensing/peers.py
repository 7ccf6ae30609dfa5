"""What the bodies in one scene teach about each other.

A predictor's stream knows only its own past, which for a passer-by is a few seconds. So each body gets a
second forecast, from one model that all of them train. Its forecast is the blend of the two that has done
best for it, and one radius is calibrated for all.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from saloc_torch.core.arrays import Array

PROCESS_NOISES = np.array([0.14, 0.035, 0.55])  # m/s in a second: a walker's, a steadier one and a livelier
FIRST_NOISE, LEAST_NOISE = 0.04, 0.002  # metres
POOLED_SAMPLES, NOISE_SAMPLES = 20, 200  # that the others' noise counts for, and that a body's own does
FIRST_SPEED, STILL, PACE, SWERVE, UNSURE = 1.0, 0.3, 1.25, 0.3, 0.3  # m/s
HABIT = 4.0  # seconds over which a body's usual velocity is taken

# Another body counts by a Gaussian of its distance (REACH, in m) and of its velocity's (LIKENESS, in m/s).
# A DOUBT is the weight of knowing nothing.
ENTRANCES, ENTRANCE_REACH, ENTRANCE_DOUBT = 256, 1.5, 0.2
WAYS, WAY_EVERY, WAY_REACH, WAY_LIKENESS, WAY_DOUBT = 1024, 5, 0.9, 0.25, 1.0
COMPANY_REACHES, COMPANY_LIKENESS, COMPANY_DOUBT = np.array([1.0, 5.0]), 0.3, 0.3

# The weights of `_features` before anything is learned, which suit walkers: a row for each of the `_powers`.
PRIOR = 0.01 * np.transpose(
    [
        [5, 7, 17, 8, -51, -2, -27, 8, -1, -1, 2, -9, -3, 27, 1, 7],
        [15, 16, -14, -2, -49, 14, -26, 20, 40, 23, 25, 2, -25, 32, -9, 27],
        [0] * 16,
    ]
)
RIDGES = 400 * np.eye(PRIOR.size)
MEMORY = 300.0  # seconds
SHARE_DOUBT, SHARE_MEMORY = 2.0, 8.0  # forecasts, and bodies; seconds
FINE_NOISE = 0.01  # metres; with less, a new stream's own forecast is good from its start
DECISIVENESS = 1.7  # a little of a far worse forecast does much harm, so shares near 0 or 1 are rounded
UNREST = 0.3  # of the livelier filter's squared distance from a forecast, which adds to that one's variance
FIRST_LOG_FACTOR, LOG_FACTOR_RANGE = 0.15, 4.0
CALIBRATION_RATES, SETTLING = (1.0, 0.3), 10.0  # per second, at first and after so many seconds
NOISE_WEIGHT = 0.8  # where errors have long tails, noise widens a quantile by less than a Gaussian's


class Peers:
    """Kalman filters for each row, corrected by one regression on how all the rows went on.

    The regression sees a body's own motion, that of its companions, and how others went on from its place.
    It learns once a `step`. The first row has been followed for long if it is `established`.
    """

    def __init__(self, step: float, horizon: int, rows: int, established: bool = False) -> None:
        self._step, self._leads = step, step * np.arange(horizon + 1)
        self._rows = self._blank(rows)
        self._rows["evidence"][:1] = 5 * SHARE_DOUBT * established
        self._noise = 1e-3 * np.array([FIRST_NOISE**2, 1.0])  # a sum of variances, and their count
        self._entrances = np.empty((0, 6))  # a first position, and the velocity over the next horizon
        self._ways = np.empty((0, 9))  # a position, the velocity there, and that over the next horizon
        self._moments = np.zeros((2, PRIOR.size, PRIOR.size + 1))  # Σ x·[x, y]', level and then vertical
        self._weights = np.stack([PRIOR] * 3)
        self._log_factor = np.full(horizon + 1, FIRST_LOG_FACTOR)
        self._issue_times, self._rounds = np.full(horizon + 1, -math.inf), 0

    def _blank(self, count: int) -> dict[str, Array]:
        slots, filters = len(self._leads), len(PROCESS_NOISES)
        known = {
            "states": (2, filters, 3),  # positions and velocities
            "covariances": (3, filters),  # of the position, between the two, and of the velocity
            "last": (2, 3),  # the newest sample, and the velocity from the one before
            "interval": (),
            "noise": (2,),
            "evidence": (2,),  # its own path's share, as a fraction
            "habit": (3,),
            "hints": (3, 3),
            # For each of the last rounds:
            "issued": (slots, slots, 10),  # the pooled path, the row's own, their blend, its radius
            "features": (slots, 3, len(PRIOR)),
            "starts": (slots, 2, 3),
        }
        unknown = {"time": (), "born": (), "labelled": (), "offset": (3,), "sampled": (slots,)}
        return {
            **{name: np.zeros((count, *shape)) for name, shape in known.items()},
            **{name: np.full((count, *shape), np.nan) for name, shape in unknown.items()},
        }

    @property
    def has_moved(self) -> np.ndarray:
        """Which rows have had more than one sample."""
        return self._rows["time"] > self._rows["born"]

    def select(self, rows: Sequence[int], new: int = 0) -> None:
        """Keep these rows, and add `new` ones."""
        blank, rows = self._blank(new), list(rows)
        self._rows = {name: np.concatenate((each[rows], blank[name])) for name, each in self._rows.items()}

    def add(self, rows: np.ndarray, times: Array, positions: Array, offsets: Array) -> None:
        """Filter one more sample of each of these rows. One whose offset changes has jumped."""
        own = self._rows
        if (new := (offsets != own["offset"][rows]).any(1)).any():
            own["offset"][rows] = offsets
            self._enter(rows[new], times[new], positions[new])
            rows, times, positions = rows[~new], times[~new], positions[~new]
        interval = times - own["time"][rows]
        assumed = self._variances()
        self._measure_noise(rows, interval, positions)
        own["covariances"] *= (self._variances() / assumed)[:, None, None]  # at first, it is a guess
        dt, noise = interval[:, None], self._variances()[rows, None]
        spread, cross, speed = own["covariances"][rows].swapaxes(0, 1)
        drift = PROCESS_NOISES**2 * dt
        spread, cross = _variance_after(dt, spread, cross, speed, drift), cross + dt * (speed + drift / 2)
        gains, states = np.stack((spread, cross), 1) / (spread + noise)[:, None], own["states"][rows]
        states[:, 0] += dt[..., None] * states[:, 1]
        own["states"][rows] = states + gains[..., None] * (positions[:, None] - states[:, 0])[:, None]
        after = gains[:, 0] * noise, gains[:, 1] * noise, speed + drift - gains[:, 1] * cross
        own["covariances"][rows], own["time"][rows] = np.stack(after, 1), times
        share = dt / (times - own["born"][rows] - dt[:, 0] / 2).clip(dt[:, 0], HABIT + dt[:, 0])[:, None]
        own["habit"][rows] += share * (own["states"][rows, 1, 0] - own["habit"][rows])

    def blend(
        self, time: float, paths: Array, radii: Array, risk: float, flat: np.ndarray
    ) -> tuple[Array, Array]:
        """Better ones for the predictor's `paths` (rows, horizon + 1, 3) from `time` on, and their `radii`.

        A body may be outside its radius for a share `risk` of the time. `flat` (rows,) are seen in 2-D.
        """
        own, is_round = self._rows, time >= self._issue_times.max() + self._step - 1e-6
        if is_round:
            self._learn(risk, flat)
            own["hints"] = self._hints()
        features, starts = self._features(), own["states"][:, :, 0]
        ages = np.maximum(time - own["time"], 0)[:, None] + self._leads
        leads = np.minimum(ages, 2 * self._leads[-1])
        corrections = self._powers(leads) @ (features[:, :, None] @ self._weights)[:, :, 0].mT
        corrections[flat, :, 2] = 0
        pooled = starts[:, :1] + leads[..., None] * starts[:, 1:] + corrections
        share = self._shares()[:, None]
        blended = pooled + share[..., None] * (paths - pooled)
        spread, cross, speed = own["covariances"][:, :, :1].swapaxes(0, 1)
        variances = _variance_after(ages, spread, cross, speed, PROCESS_NOISES[0] ** 2 * ages)
        livelier = own["states"][:, :1, 2] + leads[..., None] * own["states"][:, 1:, 2] - pooled
        still = np.exp(-np.vecdot(starts[:, 1:], starts[:, 1:]) / STILL**2)
        variances = variances * (1 - still / 2) + UNREST * np.vecdot(livelier, livelier)
        radius = np.sqrt(chdtri(2, risk) * variances) * np.exp(self._log_factor)
        radius[:, 1:] += share**2 * (radii - radius[:, 1:])
        if is_round:
            slot, self._rounds = self._rounds % len(self._leads), self._rounds + 1
            own["issued"][:, slot] = np.concatenate((pooled, paths, blended, radius[..., None]), 2)
            own["features"][:, slot], own["starts"][:, slot] = features, starts
            own["sampled"][:, slot], self._issue_times[slot] = own["time"], time
        unseen = np.isnan(own["time"])
        blended[unseen], radius[unseen, 1:] = paths[unseen], radii[unseen]
        return blended, radius[:, 1:]

    def _enter(self, rows: np.ndarray, times: Array, positions: Array) -> None:
        """A newcomer is expected to move as those did who came in where it does."""
        own, (places, velocities) = self._rows, np.split(self._entrances, 2, axis=1)
        weights = np.exp(_likeness(positions, places, ENTRANCE_REACH**2))
        total = weights.sum(1) + ENTRANCE_DOUBT
        mean = weights @ velocities / total[:, None] * [1, 1, 0]
        squares = (weights @ np.square(velocities).sum(1) / 2 + ENTRANCE_DOUBT * FIRST_SPEED**2) / total
        variance = squares - np.square(mean).sum(1) / 2
        own["states"][rows] = np.stack((positions, mean), 1)[:, :, None]
        own["covariances"][rows] = np.stack((self._variances()[rows], 0 * variance, variance), 1)[..., None]
        own["last"][rows, 0], own["interval"][rows], own["sampled"][rows] = positions, 0, np.nan
        own["hints"][rows], own["habit"][rows] = 0, mean
        own["time"][rows] = own["born"][rows] = own["labelled"][rows] = times

    def _measure_noise(self, rows: np.ndarray, interval: Array, positions: Array) -> None:
        """By the change of velocity from sample to sample, which is mostly noise."""
        own = self._rows
        (last, before), earlier = own["last"][rows].swapaxes(0, 1), own["interval"][rows]
        velocity = (positions - last) / interval[:, None]
        gain = (interval * earlier) ** 2 / (interval**2 + earlier**2 + (interval + earlier) ** 2)
        found = np.stack((gain * np.square(velocity - before)[:, :2].sum(1) / 2, earlier > 0), 1)
        own["noise"][rows] += found - own["noise"][rows] / NOISE_SAMPLES
        self._noise = self._noise * (1 - 0.2 / NOISE_SAMPLES) ** len(rows) + found.sum(0)
        own["last"][rows], own["interval"][rows] = np.stack((positions, velocity), 1), interval

    def _variances(self) -> Array:
        """Of each row's noise."""
        total, count = (self._rows["noise"] + POOLED_SAMPLES * self._noise / self._noise[1]).T
        return total / count + LEAST_NOISE**2

    def _shares(self) -> Array:
        """Of each row's own path in its blend. A newcomer's goes by the others', and by its noise."""
        gained, moved = self._rows["evidence"].T
        total = moved + SHARE_DOUBT
        fine = np.exp(-self._variances() / FINE_NOISE**2) * self.has_moved
        expected = ((gained / total).clip(0, 1).sum() + SHARE_DOUBT * fine) / (
            np.sum(moved / total) + SHARE_DOUBT
        )
        return (0.5 + DECISIVENESS * ((gained + SHARE_DOUBT * expected) / total - 0.5)).clip(0, 1)

    def _hints(self) -> Array:
        """Changes of velocity (rows, 3, 3): to that of earlier passers, of companions, and of the flow."""
        places, velocities = self._rows["states"][:, :, 0].swapaxes(0, 1)
        doubt, (theirs, before, after) = self._rows["covariances"][:, 2, :1], np.split(self._ways, 3, axis=1)
        near = _likeness(places, theirs, WAY_REACH**2)
        near += _likeness(velocities, before, WAY_LIKENESS**2 + doubt)
        near = np.exp(near.clip(min=-30))  # numbers that underflow are slow
        total = near.sum(1, keepdims=True)
        way = (near @ after - total * velocities) / (total + WAY_DOUBT)
        both = doubt + doubt.T + 1e-12
        near = _likeness(places, places, 1.0) / COMPANY_REACHES[:, None, None] ** 2
        near += _likeness(velocities, velocities, COMPANY_LIKENESS**2 + both)
        near = np.exp(near.clip(min=-30)) * 2 * doubt / both
        near *= ~np.isnan(self._rows["time"]) & ~np.eye(len(both), dtype=bool)
        total = near.sum(2, keepdims=True)
        company = (near @ velocities - total * velocities) / (total + COMPANY_DOUBT)
        return np.stack((way, *company), 1)

    def _features(self) -> Array:
        """Vectors (rows, 3, features) that turn with the body, so that one model serves all directions."""
        own = self._rows
        (place, *places), (velocity, *velocities) = own["states"].transpose(1, 2, 0, 3)
        (steadier, livelier), (way, near, far) = velocities - velocity, own["hints"].swapaxes(0, 1)
        speed, swerve = (np.sqrt(np.vecdot(each, each))[:, None] for each in (velocity, steadier))
        still, heading = np.exp(-np.square(speed / STILL)), velocity / (speed + STILL / 4)
        doubt = own["covariances"][:, 2, :1]
        new = doubt / (doubt + UNSURE**2)
        parts = (
            *(*(places - place), steadier, livelier),  # how the filters disagree
            *(steadier * swerve / (swerve + SWERVE), own["habit"] - velocity),  # whether a swerve will last
            *(still * velocity, still * steadier),  # one who stands only seems to move
            *(way, near, far),
            *(np.vecdot(each, heading)[:, None] * heading for each in (livelier, far)),  # pace, not course
            *(new * near, new * velocity, np.sqrt(new) * (1 - still**0.25) * (PACE - speed) * heading),
        )
        return np.stack(parts, 2)

    def _powers(self, leads: Array) -> Array:
        """How a correction may depend on the lead. Beyond the horizon, it goes on in a line."""
        leads = leads / self._leads[-1]
        return np.stack((np.ones_like(leads), leads, leads * np.minimum(leads, 1)), -1)

    def _learn(self, risk: float, flat: np.ndarray) -> None:
        """Check the forecasts of the last rounds against each row's newest sample."""
        own, horizon = self._rows, len(self._leads) - 1
        newest = own["time"][:, None]
        steps = (newest - self._issue_times) / self._step
        fresh = (newest > own["labelled"][:, None]) & (newest > own["sampled"])
        own["labelled"] = own["time"].copy()
        rows, slots = np.nonzero(fresh & (steps > 0) & (steps < horizon + 1e-6))
        if not len(rows):
            return
        steps, truth, noise = steps[rows, slots], own["last"][rows, 0], self._variances()[rows]
        before = np.minimum(steps.astype(int), horizon - 1)
        earlier, later = own["issued"][rows, slots, before], own["issued"][rows, slots, before + 1]
        issued = earlier + (steps - before)[:, None] * (later - earlier)
        pooled, alone, blended = truth - issued[:, :9].reshape(-1, 3, 3).swapaxes(0, 1)
        bounds = issued[:, 9] ** 2 + NOISE_WEIGHT * chdtri([3, 2], risk)[flat[rows].astype(int)] * noise
        self._calibrate(rows, steps, np.vecdot(blended, blended) > bounds, risk)
        self._weigh(rows, pooled, alone)

        leads, starts = own["time"][rows] - own["sampled"][rows, slots], own["starts"][rows, slots]
        moves = truth - starts[:, 0]
        # A sample counts over its error, as befits a mean distance; and less if its body is unlike the rest.
        weights = (1 - self._shares()[rows]) / np.sqrt(np.vecdot(pooled, pooled) + 2 * noise + 0.02**2)
        self._fit(own["features"][rows, slots], leads, moves - leads[:, None] * starts[:, 1], weights)

        ripe, velocities = steps > 0.9 * horizon + 1e-6, moves / leads[:, None]
        entrances = ripe & (own["sampled"][rows, slots] == own["born"][rows])
        ways = ripe & ((rows + self._rounds) % WAY_EVERY == 0)
        went = np.hstack((starts.reshape(-1, 6), velocities))
        self._entrances = np.vstack((self._entrances, went[entrances][:, [0, 1, 2, 6, 7, 8]]))[-ENTRANCES:]
        self._ways = np.vstack((self._ways, went[ways]))[-WAYS:]

    def _calibrate(self, rows: np.ndarray, steps: Array, missed: np.ndarray, risk: float) -> None:
        """Adaptive conformal prediction. A check counts for the leads about its own."""
        nearness = np.exp(-np.square(steps[:, None] - np.arange(len(self._leads))) / 8)
        nearness *= 1 - self._shares()[rows, None] ** 2  # a row's own radius says nothing of this one
        rate = np.interp(self._rounds * self._step, (0, SETTLING), CALIBRATION_RATES) / math.sqrt(risk)
        change = rate * self._step * (missed - risk) @ nearness / (nearness.sum(0) + 10)
        self._log_factor = (self._log_factor + change).clip(-LOG_FACTOR_RANGE, LOG_FACTOR_RANGE)

    def _weigh(self, rows: np.ndarray, pooled: Array, alone: Array) -> None:
        """Least squares for each row's share. Errors count over their size, so that short leads do too."""
        evidence, apart = self._rows["evidence"], pooled - alone
        sizes = np.vecdot(pooled, pooled) + np.vecdot(alone, alone) + 1e-12
        evidence *= math.exp(-self._step / SHARE_MEMORY)
        found = np.stack((np.vecdot(apart, pooled), np.vecdot(apart, apart)), 1)
        np.add.at(evidence, rows, found / sizes[:, None])

    def _fit(self, features: Array, leads: Array, residuals: Array, weights: Array) -> None:
        inputs = (features[..., None] * self._powers(leads)[:, None, None]).reshape(len(leads), 3, -1)
        samples = np.concatenate((inputs, residuals[..., None]), 2) * np.sqrt(weights)[:, None, None]
        self._moments *= math.exp(-self._step / MEMORY)
        level, vertical = np.vstack(samples[:, :2].swapaxes(0, 1)), samples[:, 2]
        for moments, part in zip(self._moments, (level, vertical), strict=True):
            moments += part[:, :-1].T @ part
        gram, cross = self._moments[..., :-1], self._moments[..., -1:]
        fitted = np.linalg.solve(gram + RIDGES, cross + RIDGES @ PRIOR.reshape(-1, 1))
        self._weights = fitted[[0, 0, 1]].reshape(3, *PRIOR.shape)


def _variance_after(dt: Array, spread: Array, cross: Array, speed: Array, drift: Array) -> Array:
    """Of a filter's position, from its covariances and the `drift` that its velocity's gains meanwhile."""
    return spread + dt * (2 * cross + dt * (speed + drift / 3))


def _likeness(these: Array, those: Array, variance: Array | float) -> Array:
    """The logarithm (n, m) of a Gaussian kernel between vectors (n, 3) and (m, 3)."""
    these, those = these - these[:1], those - these[:1]  # squares of map coordinates are too coarse
    return (these @ those.T - np.vecdot(these, these)[:, None] / 2 - np.vecdot(those, those) / 2) / variance
