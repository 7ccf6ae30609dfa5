"""Where a pursuer waits for its target, and where one with a camera looks for it."""

import numpy as np

from saloc_torch.control.namespace import wrapped
from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import Forecast, standing

GUESSES = 160
STRAYS = 0.15  # the share of them that are anywhere around, so that the pursuer looks all round in the end
LEVELNESS = 0.4  # the error of a forecast in height, over that along the ground
LEAST_ERROR = 0.2  # m, at the end of the horizon
SPOTTING_TIME = 0.4  # seconds in view that make a guess e times less likely...
LOOK_MEMORY = 2.5  # ...and seconds in which that is forgotten, since a target in view may be missed
RELUCTANCE = 0.5  # to turn: a guess that is a radian away counts e to this power less


class Trail:
    """Guesses at where one lost target went: along its last forecast, and then on for a while."""

    def __init__(self, time: float, reference: Array, radius: Array | None, problem: MPCProblem) -> None:
        self._time, self._last, self._times, self._reference = time, time, problem.times, reference
        way = float(np.linalg.norm(reference[-1, :3] - reference[0, :3]))
        error = max(LEAST_ERROR, way / 2 if radius is None else float(radius[-1]))
        draws = np.random.default_rng(0)
        self._errors = draws.normal(size=(GUESSES, 3)) * [1, 1, LEVELNESS] * error / 2
        # A target that was easy to forecast keeps its heading for longer.
        self._persistence = problem.times[-1] * (way / error + 0.1) * np.exp(draws.normal(size=(GUESSES, 1)))
        bearings = draws.uniform(0, 2 * np.pi, GUESSES)
        self._strays = np.stack((np.cos(bearings), np.sin(bearings), 0 * bearings), 1)
        self._strays *= (
            2 * (problem.follow.distance + error) * (np.arange(GUESSES) < STRAYS * GUESSES)[:, None]
        )
        self._looked = np.zeros(GUESSES)

    def places(self, time: float) -> Array:
        age, end, reference = time - self._time, self._times[-1], self._reference
        along = [np.interp(age, self._times, axis) for axis in reference[:, :3].T]
        onward = self._persistence * -np.expm1(-max(0, age - end) / self._persistence)
        spread = min(age / end, (age / end) ** 0.7)
        return along + onward * reference[-1, 3:] * [1, 1, 0] + spread * self._errors + self._strays

    def likeliest(
        self, time: float, state: Array, problem: MPCProblem, blockers: list[Bodies | None]
    ) -> Array:
        """The position and velocity (6,) of the guesses that are most worth a look from this state."""
        assert problem.camera
        places, vehicle, elapsed, self._last = self.places(time), problem.pursuer, time - self._last, time
        in_view = problem.camera.sees(vehicle, np.tile(state, (GUESSES, 1)), places, *blockers)
        self._looked += (in_view - self._looked / LOOK_MEMORY) * min(elapsed, SPOTTING_TIME)
        ways = places - vehicle.in_space(state)[:3]
        bearings = np.arctan2(ways[:, 1], ways[:, 0])
        elevations = np.arctan2(ways[:, 2], np.hypot(ways[:, 0], ways[:, 1]))
        across, upright = problem.camera.field_of_view
        apart = (wrapped(bearings - bearings[:, None]) / across) ** 2 + (
            (elevations - elevations[:, None]) / upright
        ) ** 2
        together = np.exp(
            -self._looked / SPOTTING_TIME - 6 * apart
        )  # how much one image holds of each other guess
        turns = np.abs(wrapped(bearings - state[vehicle.states.index("yaw")]))
        weights = together[(together.sum(1) * np.exp(-RELUCTANCE * turns)).argmax()]
        motions = np.hstack((places, (self.places(time + problem.step) - places) / problem.step))
        return weights @ motions / weights.sum()


class Search:
    """What each row steers by while its target is unseen.

    Before the first sighting that is its own place. With a camera, a lost target's forecast becomes a place
    to look at, and after `camera.search_time` the row stays where it is.
    """

    def __init__(self, rows: int) -> None:
        self._fresh: dict[int, tuple[float, Array, Array | None]] = {}
        self._trails: dict[int, Trail] = {}
        self._posts: dict[int, Array] = {}
        self._lowest, self._ages = np.full(rows, np.inf), np.zeros(rows)

    def reset(self, rows: np.ndarray) -> None:
        self._lowest[rows] = np.inf
        for row in np.flatnonzero(rows).tolist():
            for kept in (self._fresh, self._trails, self._posts):
                kept.pop(row, None)

    def aim(
        self, times: Array, states: Array, forecast: Forecast, problem: MPCProblem, *blockers: Bodies | None
    ) -> tuple[Forecast, np.ndarray | None]:
        """What to steer by; and for which rows, if not all, that is a target and no place to stay at."""
        if not (problem.camera or self._posts or "waiting" in forecast.status):
            return forecast, None
        reference, status, seen = (
            forecast.reference.copy(),
            forecast.status.copy(),
            forecast.status != "waiting",
        )
        radius = None if forecast.radius is None else forecast.radius.copy()
        for row in np.flatnonzero(np.isfinite(states.sum(1))).tolist():
            time, own_radius = times[row], None if radius is None else radius[row].copy()
            if status[row] == "tracking" or (seen[row] and not problem.camera):
                self._note(row, time, forecast.age[row], reference[row], own_radius)
                continue
            if seen[row] and problem.camera:
                last_seen, path, last_radius = self._fresh.setdefault(
                    row, (time, reference[row].copy(), own_radius)
                )
                if time - last_seen <= problem.camera.search_time:
                    trail = self._trails[row] = self._trails.get(row) or Trail(
                        last_seen, path, last_radius, problem
                    )
                    motion = trail.likeliest(
                        time, states[row], problem, [each and each.of(row) for each in blockers]
                    )
                    motion[2], motion[5] = max(motion[2], min(self._lowest[row], path[0, 2])), 0
                    reference[row], status[row] = motion, "searching"
                    reference[row, :, :3] += np.outer(problem.times, motion[3:])
                    if radius is not None:
                        radius[row] = last_radius
                    continue
                status[row], seen[row] = "holding", False
            here = standing(problem.pursuer.in_space(states[row])[:3], problem.horizon)
            reference[row] = self._posts.setdefault(row, here)
        return forecast._replace(reference=reference, radius=radius, status=status), seen

    def _note(self, row: int, time: float, age: float, reference: Array, radius: Array | None) -> None:
        """Keep the forecast from the newest sighting, and the least height, below which may be the floor."""
        if self._trails.pop(row, None) or row not in self._fresh or age <= self._ages[row] + 1e-6:
            self._fresh[row] = time, reference, radius
            self._lowest[row] = min(self._lowest[row], reference[0, 2])
        self._ages[row] = age
        self._posts.pop(row, None)
