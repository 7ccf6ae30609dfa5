"""What a target drone is told to do."""

import functools
import itertools
import math
import random
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.control.namespace import Values, bearing, direction, length, namespace
from saloc_torch.core.arrays import Array
from saloc_torch.errors import MAX_DURATION, SalocError, check_seed, check_within, unknown_name
from saloc_torch.methods.plugins import Registry, accepted, check_options, copied, make
from saloc_torch.methods.recipes import Recipe, resolve_scenario
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.reader import read_track, track_from_array
from saloc_torch.tracks.track import Track

HEIGHT = 1.0
SPEED = 0.5
SPEEDS, SIZES, INTERVALS = (0.001, 20), (0.01, 1000), (0.1, MAX_DURATION)  # the ranges of the options
ROUNDING = 1e-9  # seconds by which a tick may fall short of the instant that it stands for
HEIGHT_HELD = 0.05  # metres to which the target drone keeps its height
PAPER_SCENARIOS = ("lemniscate", "sinusoid", "star", "random-walk", "adversarial")
HARDWARE_SCENARIOS = ("lemniscate-adversarial", "star-lissajous", "letters")


class Scenario:
    """Gives the target's own MPC its reference. A subclass writes `reference`, and may react.

    Args:
        seed: the run's. All the scenario's randomness must come from it.

    >>> class Shy(Scenario):
    ...     def reference(self, times, target, pursuer):
    ...         return np.tile([*(2 * target[:3] - pursuer[:3]), 0, 0, 0], (len(times), 1))
    >>> Shy(seed=1).reference(np.zeros(1), np.array([0, 0, 1]), np.array([-1, 0, 1]))
    array([[1, 0, 1, 0, 0, 0]])
    """

    def __init__(self, *, seed: int = 0) -> None:
        self.seed = seed

    def start(self) -> Array:
        """The target's first position (3,)."""
        return np.array([0.0, 0.0, HEIGHT])

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        """Positions and velocities (len(times), 6), given where both drones (3,) are at `times[0]`."""
        raise NotImplementedError(f"{type(self).__name__} must define reference(times, target, pursuer).")


class Curve(Scenario):
    """A scenario that is a path in time. A subclass writes `path`.

    Args:
        seed: the run's, for a path that is drawn at random.

    >>> class Line(Curve):
    ...     def path(self, times):
    ...         return np.outer(times, [0.5, 0, 0]) + [0, 0, 1]
    >>> Line().reference(np.array([2.0]), np.zeros(3), np.zeros(3)).round(3)
    array([[1. , 0. , 1. , 0.5, 0. , 0. ]])
    """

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


class Figure(Curve):
    """A level curve, at `size` times its usual size, and at a mean `speed` in m/s if not at its usual one."""

    def __init__(self, *, speed: float | None = None, size: float = 1.0, seed: int = 0) -> None:
        super().__init__(seed=seed)
        check_within(*SIZES, size=size)
        self._size, self._pace = size, 1 / size
        if speed is not None:
            check_within(*SPEEDS, speed=speed)
            self._pace *= speed / self.usual_speed()

    def usual_path(self, times: Array) -> tuple[Array, Array]:
        """x and y, at the usual size and speed."""
        raise NotImplementedError

    def usual_speed(self) -> float:
        laps = 20 * math.pi  # a whole number of each formula's periods
        return float(np.hypot(*np.diff(self.usual_path(np.linspace(0, laps, 10_000)))).sum() / laps)

    def path(self, times: Array) -> Array:
        x, y = self.usual_path(self._pace * times)
        return _level(self._size * x, self._size * y)


class Lemniscate(Figure):
    def usual_path(self, times: Array) -> tuple[Array, Array]:
        return np.sin(0.5 * times), 1 + 0.5 * np.sin(times)


class Sinusoid(Figure):
    def usual_path(self, times: Array) -> tuple[Array, Array]:
        return 0.2 * times, -np.sin(times)


class Lissajous(Figure):
    def usual_path(self, times: Array) -> tuple[Array, Array]:
        return np.sin(0.6 * times), np.sin(0.4 * times)


class Polygon(Figure):
    """Goes round `corners` at a constant speed."""

    corners: Sequence[tuple[float, float]]

    def __init__(self, *, speed: float = SPEED, size: float = 1.0, seed: int = 0) -> None:
        super().__init__(speed=speed, size=size, seed=seed)
        self._x, self._y = np.array([*self.corners, self.corners[0]]).T
        self._arrivals = np.append(0, np.hypot(np.diff(self._x), np.diff(self._y)).cumsum()) / SPEED

    def usual_speed(self) -> float:
        return SPEED

    def usual_path(self, times: Array) -> tuple[Array, Array]:
        lap_times = times % self._arrivals[-1]
        return np.interp(lap_times, self._arrivals, self._x), np.interp(lap_times, self._arrivals, self._y)


class Star(Polygon):
    corners = tuple((-math.sin(0.8 * math.pi * k), math.cos(0.8 * math.pi * k)) for k in range(5))


class Letters(Polygon):
    """Writes UM, and retraces it back to the start."""

    _u = ((-1.1, 0.5), (-1.1, -0.25), (-0.9, -0.5), (-0.5, -0.5), (-0.3, -0.25), (-0.3, 0.5))
    _m = ((0.1, -0.5), (0.1, 0.5), (0.6, -0.1), (1.1, 0.5), (1.1, -0.5))
    corners = (*_u, *_m, *(_u + _m)[-2:0:-1])


@functools.lru_cache(4096)
def _draw(seed: int, leg: int) -> float:
    """A number from −1 to 1 that is new for each leg of a flight."""
    return random.Random(f"{seed}/{leg}").uniform(-1, 1)


def _straight(x: float, y: float, speed: float, heading: float, leads: Array) -> Array:
    """The reference of a level flight from (x, y), at `leads` seconds from there."""
    vx, vy = speed * math.cos(heading), speed * math.sin(heading)
    return np.array([x, y, HEIGHT, vx, vy, 0]) + leads[:, None] * np.array([vx, vy, 0, 0, 0, 0])


class RandomWalk(Scenario):
    """Follows a point that moves at `speed`, and takes a new heading every `turn_every` seconds.

    The target does not know the next heading.
    """

    def __init__(self, *, speed: float = SPEED, turn_every: float = 1.0, seed: int = 0) -> None:
        super().__init__(seed=seed)
        check_within(*SPEEDS, speed=speed)
        check_within(*INTERVALS, turn_every=turn_every)
        self._speed, self._turn_every = speed, turn_every
        self._leg, self._x, self._y, self._heading = 0, 0.0, 0.0, math.pi * _draw(seed, 0)

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        while times[0] + ROUNDING >= (self._leg + 1) * self._turn_every:
            self._x += self._speed * self._turn_every * math.cos(self._heading)
            self._y += self._speed * self._turn_every * math.sin(self._heading)
            self._leg += 1
            self._heading = math.pi * _draw(self.seed, self._leg)
        return _straight(self._x, self._y, self._speed, self._heading, times - self._leg * self._turn_every)


class Adversarial(Scenario):
    """Flees at `speed` · exp(−`falloff` · distance), at an angle to straight away.

    The angle is drawn every `turn_every` seconds, within ±(1 − `evasion`) · 180°. So at an evasion of 1 the
    target flies straight away from its pursuer, and at 0 in any direction.
    """

    def __init__(
        self,
        *,
        speed: float = 1.0,
        falloff: float = 0.75,
        evasion: float = 0.5,
        turn_every: float = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__(seed=seed)
        check_within(*SPEEDS, speed=speed)
        check_within(0, 100, falloff=falloff)
        check_within(0, 1, evasion=evasion)
        check_within(*INTERVALS, turn_every=turn_every)
        self._speed, self._falloff, self._turn_every = speed, falloff, turn_every
        self._spread = (1 - evasion) * math.pi

    def intent(self, time: float) -> tuple[float, float, float]:
        """What `fleeing` needs of it at this time."""
        leg = math.floor((time + ROUNDING) / self._turn_every)
        return self._speed, self._falloff, self._spread * _draw(self.seed, leg)

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        return fleeing(np.array([self.intent(times[0])]), target[None], pursuer[None], times - times[0])[0]


def fleeing(intents: Values, targets: Values, pursuers: Values, leads: Values) -> Values:
    """The references (rows, len(leads), 6) of `Adversarial` targets at (rows, 3), as arrays or tensors."""
    xp, away, (speed, falloff, angle) = namespace(targets), targets[:, :2] - pursuers[:, :2], intents.T
    velocity = (speed * xp.exp(-falloff * length(away)))[:, None] * direction(bearing(away) + angle)
    path = targets[:, None, :2] + leads[:, None] * velocity[:, None]
    level = xp.zeros_like(path[..., :1])
    return xp.concatenate((path, level + HEIGHT, level + velocity[:, None], level), -1)


class Recorded(Scenario):
    """A recording as a part of `switching`. The target does not fly it, but is put on it."""

    VELOCITY_SPAN = 0.04  # seconds each way

    def __init__(self, track: Track, name: str) -> None:
        super().__init__()
        for start, end in track.gaps:
            raise SalocError(
                f"{name} cannot be joined to others: it has a gap from {start:g} s to {end:g} s."
            )
        self.duration, self._times, self._axes = track.duration, track.times, track.true_positions.T.copy()

    def start(self) -> Array:
        return self._axes[:, 0].copy()

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        around = (times + self.VELOCITY_SPAN * np.array([[-1], [0], [1]])).clip(0, self.duration)
        before, now, after = np.stack([np.interp(around, self._times, axis) for axis in self._axes], axis=-1)
        spans = np.maximum(around[2] - around[0], ROUNDING)
        return np.concatenate((now, (after - before) / spans[:, None]), axis=1)


class Turn(NamedTuple):
    """A stretch of `switching`."""

    part: int
    start: float
    end: float
    zero: float
    """When the part would have begun, had it never paused."""


class Switching(Scenario):
    """`parts` in turn, round and round: a switch `every` so many seconds, or `at` these times.

    Each is moved to start where the target is, and one that comes back goes on from where it left off.
    """

    def __init__(
        self,
        parts: Sequence[Scenario],
        *,
        every: float | None = None,
        at: Sequence[float] | float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(seed=seed)
        if len(parts) < 2:
            raise SalocError(f"switching needs two or more parts, not {len(parts)}.")
        if (every is None) == (at is None):
            raise SalocError("switching takes either `every`, in seconds, or `at`, a list of times.")
        self._every, self._at = every, [] if at is None else np.array(at, dtype=object).ravel().tolist()
        for time in self._at if every is None else [every]:
            check_within(*INTERVALS, **{"at" if every is None else "every": time})
        if every is None and (len(self._at) < len(parts) - 1 or min(np.diff([0, *self._at])) <= 0):
            raise SalocError(f"`at` must hold {len(parts) - 1} or more rising times, not {at!r}.")
        self.parts = list(parts)
        self._left_at = [np.asarray(part.start(), dtype=float) for part in parts]
        self._turn, self._shift = next(self.turns()), np.zeros(3)

    def turns(self) -> Iterator[Turn]:
        """Each in order, perhaps without end."""
        ends = (self._every * k for k in itertools.count(1)) if self._every else (*self._at, math.inf)
        start, played = 0.0, [0.0] * len(self.parts)
        for part, end in zip(itertools.cycle(range(len(self.parts))), ends):
            yield Turn(part, start, end, start - played[part])
            start, played[part] = end, played[part] + end - start

    def start(self) -> Array:
        return self.parts[0].start()

    def reference(self, times: Array, target: Array, pursuer: Array) -> Array:
        if times[0] + ROUNDING >= self._turn.end:
            self._switch(next(turn for turn in self.turns() if times[0] + ROUNDING < turn.end), target)
        part, shift = self.parts[self._turn.part], self._shift
        reference = np.array(part.reference(times - self._turn.zero, target - shift, pursuer - shift), float)
        reference[:, :3] += shift
        return reference

    def _switch(self, turn: Turn, target: Array) -> None:
        self._left_at[self._turn.part] = target - self._shift
        self._turn, self._shift = turn, target - self._left_at[turn.part]
        if abs(self._shift[2]) < HEIGHT_HELD and not is_replayed(self):
            self._shift[2] = 0  # or the drone's own error would add up from switch to switch


def is_replayed(scenario: Scenario) -> bool:
    """Whether the last reference came from a recording, so that the target is put on it and does not fly."""
    if isinstance(scenario, Switching):
        return is_replayed(scenario.parts[scenario._turn.part])
    return isinstance(scenario, Recorded)


def switch_times(scenario: Scenario, until: float) -> list[float]:
    """When the motion switches, before `until` seconds."""
    times = []
    for turn in _turns_before(scenario, until):
        assert isinstance(scenario, Switching)
        inner = switch_times(scenario.parts[turn.part], min(turn.end, until) - turn.zero)
        times += [turn.start, *(turn.zero + time for time in inner if turn.zero + time > turn.start)]
    return times[1:]


def lasting(scenario: Scenario, until: float) -> float:
    """`until`, or the earlier time at which a recording in the scenario runs out."""
    for turn in _turns_before(scenario, until):
        assert isinstance(scenario, Switching)
        needed = min(turn.end, until) - turn.zero
        if (lasts := lasting(scenario.parts[turn.part], needed)) < needed:
            return turn.zero + lasts
    return min(until, scenario.duration) if isinstance(scenario, Recorded) else until


def _turns_before(scenario: Scenario, until: float) -> Iterator[Turn]:
    turns = scenario.turns() if isinstance(scenario, Switching) else ()
    return itertools.takewhile(lambda turn: turn.start + ROUNDING < until, turns)


def influences(scenario: Scenario) -> set[str]:
    """Which of "seed" and "pursuer" may change a scenario's reference."""
    kind = type(scenario)
    if kind is Switching:
        return set().union(*map(influences, scenario.parts))  # type: ignore[attr-defined]
    if kind.reference in (Curve.reference, Recorded.reference):
        return set() if kind.__module__ == __name__ else {"seed"}
    return {"seed"} if kind is RandomWalk else {"seed", "pursuer"}


def lemniscate_adversarial(*, speed: float | None = None, size: float = 1.0, seed: int = 0) -> Scenario:
    """`speed` is the lemniscate's, and the adversary's changes in proportion."""
    first, last = (Lemniscate(speed=speed, size=size) for _ in range(2))
    fleeing = Adversarial(speed=speed / first.usual_speed() if speed else 1.0, seed=seed)
    return Switching([first, fleeing, last], at=[30, 60])


def star_lissajous(*, speed: float | None = None, size: float = 1.0, seed: int = 0) -> Scenario:
    lissajous = Lissajous(speed=speed, size=size)
    return Switching([Star(speed=speed or SPEED, size=size), lissajous], at=45)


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
        "crowd": "saloc_torch.simulation.crowds:Square",
        "switching": f"{__name__}:Switching",
    },
)


def resolve(scenario: Any) -> Recipe:
    """The recipe of whatever may stand for a scenario, a track included."""
    return resolve_scenario(scenario, SCENARIOS.locations())


def make_scenario(choice: Any, seed: int = 0, reading: TrackOptions | None = None) -> Scenario:
    """The scenario of a recipe, or of what resolves to one. A user's object is copied, and keeps its seed.

    `reading` is for the files among its parts.
    """
    recipe = choice if isinstance(choice, Recipe) else resolve(choice)
    options = {key: value for key, value in recipe.options.items() if key != "label"}
    if isinstance(recipe.given, Scenario):
        for option in options:
            raise SalocError(f"{recipe.name} is made already, so it takes no {option!r}.")
        return copied(recipe.given)
    maker = recipe.given or SCENARIOS.find(recipe.name)
    if recipe.name == "switching" and (parts := options.get("parts")):
        check_seed(seed := options.get("seed", seed))
        seeds = np.random.SeedSequence(seed).generate_state(len(parts)).tolist()
        options["parts"] = [
            _part(*each, reading or TrackOptions()) for each in zip(parts, seeds, strict=True)
        ]
    options = (accepted(maker, {"seed": seed}, ["seed"]) if recipe.given else {"seed": seed}) | copied(
        options
    )
    check_options(recipe.name, maker, options)
    scenario = make(recipe.name, maker, options)
    if not isinstance(scenario, Scenario):
        raise SalocError(f"{recipe.name} made a {type(scenario).__name__}, not a saloc_torch.Scenario.")
    return copied(scenario) if recipe.given and not isinstance(maker, type) else scenario


def _part(recipe: Recipe, seed: int, reading: TrackOptions) -> Scenario:
    track = track_of(recipe, reading)
    return Recorded(track, recipe.label) if track else make_scenario(recipe, seed, reading)


def track_of(scenario: Recipe, options: TrackOptions) -> Track | None:
    """The recorded motion that a recipe stands for, if it does."""
    given = scenario.given
    if scenario.kind in ("name", "class") or isinstance(given, Scenario) or callable(given):
        return None
    for option in scenario.options.keys() - {"label"}:
        raise unknown_name("track option", option, ["label"])
    if scenario.kind == "track":
        return read_track(scenario.name, options)
    if isinstance(given, Track):
        return given
    if not (hasattr(given, "__array__") or isinstance(given, list | tuple)):
        raise SalocError(
            "A scenario is a name, a file, a Scenario, a Track or rows of t, x, y(, z); "
            f"not a {type(given).__name__}."
        )
    return track_from_array(given)
