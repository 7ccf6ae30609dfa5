"""Where a pursuer waits for its target, and where one with a camera looks for it."""

from dataclasses import dataclass
from typing import NamedTuple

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
CENTRING = 6.0  # a guess at the image's edge counts e to a quarter of this power less than one in its middle


class LastSeen(NamedTuple):
    """The forecast that was made from the newest sighting."""

    time: float
    reference: Array
    radius: Array | None


class Trail:
    """Guesses at where one lost target went: along its last forecast, and then on for a while."""

    def __init__(self, seen: LastSeen, problem: MPCProblem) -> None:
        time, reference, radius = seen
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
        # How much an image that is centred on one guess holds of each other.
        together = np.exp(-self._looked / SPOTTING_TIME - CENTRING * apart)
        turns = np.abs(wrapped(bearings - state[vehicle.states.index("yaw")]))
        weights = together[(together.sum(1) * np.exp(-RELUCTANCE * turns)).argmax()]
        motions = np.hstack((places, (self.places(time + problem.step) - places) / problem.step))
        return weights @ motions / weights.sum()


@dataclass
class Lookout:
    """What one pursuer remembers of its target, and where it looks or waits for it."""

    seen: LastSeen | None = None
    age: float = 0.0
    lowest: float = np.inf
    """The target's least height, below which may be the floor."""
    trail: Trail | None = None
    post: Array | None = None
    """The reference that holds it where it stopped."""

    def note(self, now: LastSeen, age: float) -> None:
        """Take the forecast of a target that is tracked. One whose age has not grown has a new sighting."""
        if self.trail or self.seen is None or age <= self.age + 1e-6:
            self.seen, self.lowest = now, min(self.lowest, now.reference[0, 2])
        self.age, self.trail, self.post = age, None, None

    def look(
        self, now: LastSeen, state: Array, problem: MPCProblem, blockers: list[Bodies | None]
    ) -> LastSeen | None:
        """The forecast of where to look for a lost target; None once `camera.search_time` is over."""
        assert problem.camera
        seen = self.seen = self.seen or now
        if now.time - seen.time > problem.camera.search_time:
            return None
        self.trail = self.trail or Trail(seen, problem)
        motion = self.trail.likeliest(now.time, state, problem, blockers)
        motion[2], motion[5] = max(motion[2], min(self.lowest, seen.reference[0, 2])), 0
        return seen._replace(reference=motion + np.outer(problem.times, [*motion[3:], 0, 0, 0]))

    def wait(self, state: Array, problem: MPCProblem) -> Array:
        if self.post is None:
            self.post = standing(problem.pursuer.in_space(state)[:3], problem.horizon)
        return self.post


class Search:
    """What each row steers by while its target is unseen.

    Before the first sighting that is its own place. With a camera, a lost target's forecast becomes a place
    to look at, and after `camera.search_time` the row stays where it is.
    """

    def __init__(self, rows: int) -> None:
        self._lookouts, self._any_waits = [Lookout() for _ in range(rows)], False

    def reset(self, rows: np.ndarray) -> None:
        for row in np.flatnonzero(rows).tolist():
            self._lookouts[row] = Lookout()

    def aim(
        self, times: Array, states: Array, forecast: Forecast, problem: MPCProblem, *blockers: Bodies | None
    ) -> tuple[Forecast, np.ndarray | None]:
        """What to steer by; and for which rows, if not all, that is a target and no place to stay at."""
        if not (problem.camera or self._any_waits or "waiting" in forecast.status.tolist()):
            return forecast, None
        reference, status = forecast.reference.copy(), forecast.status.copy()
        radius, is_target = None if forecast.radius is None else forecast.radius.copy(), status != "waiting"
        for row in np.flatnonzero(np.isfinite(states.sum(1))).tolist():
            lookout, state = self._lookouts[row], states[row]
            now = LastSeen(times[row], reference[row].copy(), None if radius is None else radius[row].copy())
            if not is_target[row]:
                reference[row] = lookout.wait(state, problem)
            elif status[row] == "tracking" or not problem.camera:
                lookout.note(now, forecast.age[row])
            elif guess := lookout.look(now, state, problem, [each and each.of(row) for each in blockers]):
                reference[row], status[row] = guess.reference, "searching"
                if radius is not None:
                    radius[row] = guess.radius
            else:
                reference[row], status[row], is_target[row] = lookout.wait(state, problem), "holding", False
        self._any_waits = any(each.post is not None for each in self._lookouts)
        return forecast._replace(reference=reference, radius=radius, status=status), is_target
