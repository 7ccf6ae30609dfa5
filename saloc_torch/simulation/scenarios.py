"""What a target drone is told to do."""

import bisect
import math
import random
from collections.abc import Sequence
from typing import Any

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.methods.plugins import Registry, accepted, check_options, copied, make
from saloc_torch.methods.recipes import Recipe, resolve_scenario

HEIGHT = 1.0
SPEED = 0.5
PAPER_SCENARIOS = ("lemniscate", "sinusoid", "star", "random-walk", "adversarial")
HARDWARE_SCENARIOS = ("lemniscate-adversarial", "star-lissajous", "letters")


class Scenario:
    """Gives the target's own MPC its reference. All randomness must come from `seed`."""

    def __init__(self, *, seed: int = 0) -> None:
        self.seed = seed

    def start(self) -> Array:
        """The target's first position (3,)."""
        return np.array([0.0, 0.0, HEIGHT])

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        """Positions and velocities (len(times), 6), given where both drones (3,) are at `times[0]`."""
        raise NotImplementedError(f"{type(self).__name__} must define reference(times, target, pursuer).")


class Curve(Scenario):
    """A scenario that is a path in time. A subclass writes `path`."""

    def path(self, times: Array) -> Array:
        """Positions (len(times), 3)."""
        raise NotImplementedError(f"{type(self).__name__} must define path(times).")

    def start(self) -> Array:
        return self.path(np.zeros(1))[0]

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        instant = 1e-5
        both = self.path(np.concatenate((times, times + instant)))
        now, later = both[: len(times)], both[len(times) :]
        return np.concatenate((now, (later - now) / instant), axis=1)


def _level(x: Array, y: Array) -> Array:
    positions = np.empty((len(x), 3))
    positions[:, 0], positions[:, 1], positions[:, 2] = x, y, HEIGHT
    return positions


class Lemniscate(Curve):
    def path(self, times: Array) -> Array:
        return _level(np.sin(0.5 * times), 1 + 0.5 * np.sin(times))


class Sinusoid(Curve):
    def path(self, times: Array) -> Array:
        return _level(0.2 * times, -np.sin(times))


class Lissajous(Curve):
    def path(self, times: Array) -> Array:
        return _level(np.sin(0.6 * times), np.sin(0.4 * times))


class Polygon(Curve):
    """Goes round `corners` at a constant speed."""

    corners: Sequence[tuple[float, float]]

    def __init__(self, *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        self._x, self._y = np.array([*self.corners, self.corners[0]]).T
        self._arrivals = np.append(0, np.hypot(np.diff(self._x), np.diff(self._y)).cumsum()) / SPEED

    def path(self, times: Array) -> Array:
        lap_times = times % self._arrivals[-1]
        return _level(
            np.interp(lap_times, self._arrivals, self._x), np.interp(lap_times, self._arrivals, self._y)
        )


class Star(Polygon):
    corners = tuple((-math.sin(0.8 * math.pi * k), math.cos(0.8 * math.pi * k)) for k in range(5))


class Letters(Polygon):
    """Writes UM, and retraces it back to the start."""

    _u = ((-1.1, 0.5), (-1.1, -0.25), (-0.9, -0.5), (-0.5, -0.5), (-0.3, -0.25), (-0.3, 0.5))
    _m = ((0.1, -0.5), (0.1, 0.5), (0.6, -0.1), (1.1, 0.5), (1.1, -0.5))
    corners = (*_u, *_m, *(_u + _m)[-2:0:-1])


def _draw(seed: int, second: int) -> float:
    """A number from −1 to 1 that is new each second."""
    return random.Random(f"{seed}/{second}").uniform(-1, 1)


def _straight(x: float, y: float, speed: float, heading: float, leads: Array) -> Array:
    """The reference of a level flight from (x, y), at `leads` seconds from there."""
    vx, vy = speed * math.cos(heading), speed * math.sin(heading)
    return np.array([x, y, HEIGHT, vx, vy, 0]) + leads[:, None] * np.array([vx, vy, 0, 0, 0, 0])


class RandomWalk(Scenario):
    """Follows a point that takes a new heading each second. The target does not know the next one."""

    def __init__(self, *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        self._second, self._x, self._y, self._heading = 0, 0.0, 0.0, math.pi * _draw(seed, 0)

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        while times[0] + 1e-9 >= self._second + 1:
            self._x += SPEED * math.cos(self._heading)
            self._y += SPEED * math.sin(self._heading)
            self._second += 1
            self._heading = math.pi * _draw(self.seed, self._second)
        return _straight(self._x, self._y, SPEED, self._heading, times - self._second)


class Adversarial(Scenario):
    """Flees, faster when the pursuer is near, at an angle to straight away that is new each second."""

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        x, y = target[0] - pursuer[0], target[1] - pursuer[1]
        heading = math.atan2(y, x) + math.pi / 2 * _draw(self.seed, math.floor(times[0] + 1e-9))
        return _straight(target[0], target[1], math.exp(-0.75 * math.hypot(x, y)), heading, times - times[0])


class Switching(Scenario):
    """Scenarios in turn, each with its starting time. Each is moved to start where the target is."""

    def __init__(self, phases: Sequence[tuple[float, Scenario]]) -> None:
        super().__init__()
        self.switch_times = [time for time, _ in phases]
        self._scenarios = [scenario for _, scenario in phases]
        self._phase, self._shift = 0, np.zeros(3)

    def start(self) -> Array:
        return self._scenarios[0].start()

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        phase = bisect.bisect_right(self.switch_times, times[0] + 1e-9) - 1
        scenario = self._scenarios[phase]
        if phase != self._phase:
            self._phase, self._shift = phase, (target - scenario.start()) * (1, 1, 0)
        reference = scenario.reference(
            times - self.switch_times[phase], target - self._shift, pursuer - self._shift
        )
        reference[:, :3] += self._shift
        return reference


def influences(scenario: Scenario) -> set[str]:
    """Which of "seed" and "pursuer" may change a scenario's reference."""
    kind = type(scenario)
    if kind is Switching:
        return set().union(*map(influences, scenario._scenarios))  # type: ignore[attr-defined]
    if kind.reference is Curve.reference:
        return set() if kind.__module__ == __name__ else {"seed"}
    return {"seed"} if kind is RandomWalk else {"seed", "pursuer"}


def lemniscate_adversarial(*, seed: int = 0) -> Scenario:
    return Switching([(0, Lemniscate()), (30, Adversarial(seed=seed)), (60, Lemniscate())])


def star_lissajous(*, seed: int = 0) -> Scenario:
    return Switching([(0, Star()), (45, Lissajous())])


SCENARIOS = Registry(
    "scenario",
    "saloc_torch.scenarios",
    {
        "lemniscate": f"{__name__}:Lemniscate",
        "sinusoid": f"{__name__}:Sinusoid",
        "star": f"{__name__}:Star",
        "random-walk": f"{__name__}:RandomWalk",
        "adversarial": f"{__name__}:Adversarial",
        "lissajous": f"{__name__}:Lissajous",
        "letters": f"{__name__}:Letters",
        "lemniscate-adversarial": f"{__name__}:lemniscate_adversarial",
        "star-lissajous": f"{__name__}:star_lissajous",
    },
)


def resolve(scenario: Any) -> Recipe:
    """The recipe of whatever may stand for a scenario, a track included."""
    return resolve_scenario(scenario, SCENARIOS.locations())


def make_scenario(choice: Any, seed: int = 0) -> Scenario:
    """The scenario of a recipe, or of what resolves to one. A user's object is copied, and keeps its seed."""
    recipe = choice if isinstance(choice, Recipe) else resolve(choice)
    options = {key: value for key, value in recipe.options.items() if key != "label"}
    if isinstance(recipe.given, Scenario):
        for option in options:
            raise SalocError(f"{recipe.name} is made already, so it takes no {option!r}.")
        return copied(recipe.given)
    maker = recipe.given or SCENARIOS.find(recipe.name)
    options = (accepted(maker, {"seed": seed}, ["seed"]) if recipe.given else {"seed": seed}) | copied(
        options
    )
    check_options(recipe.name, maker, options)
    scenario = make(recipe.name, maker, options)
    if not isinstance(scenario, Scenario):
        raise SalocError(f"{recipe.name} made a {type(scenario).__name__}, not a saloc_torch.Scenario.")
    return copied(scenario) if recipe.given and not isinstance(maker, type) else scenario
