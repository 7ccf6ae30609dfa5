"""The tracking problem that every solver solves.

    minimise  step · Σₖ (eₖ'Q eₖ + δuₖ'R δuₖ) + e_N'Q e_N,   k = 0 … N−1,

over commands within their bounds, where e is the state less the reference (whose attitude is level) and δu
is the command less the hover command. States follow the model by one RK4 step per horizon step. With a
`change_weight` w, step · w·|u₀ − the last command|² is added, in the vehicle's units of effort. `goal` says
what a vehicle that turns is pulled towards, and `constraints` what is added for obstacles and limits.
"""

import dataclasses
import enum
import functools
import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from saloc_torch.control.camera import Camera
from saloc_torch.control.follow import Follow
from saloc_torch.control.namespace import namespace
from saloc_torch.control.obstacles import Avoid, Obstacle, as_obstacles
from saloc_torch.control.vehicles.base import POSITION, VELOCITY, Vehicle
from saloc_torch.control.vehicles.checks import RK4_STABLE_STEP, check_vehicle
from saloc_torch.control.vehicles.crazyflie import GRAVITY, PAPER_MAX_THRUST, PRESETS, DroneModel
from saloc_torch.control.vehicles.registry import make_vehicle
from saloc_torch.core.arrays import Array
from saloc_torch.errors import (
    MAX_HORIZON,
    SalocError,
    check_count,
    check_positive,
    check_within,
    unknown_name,
)

PAPER = PRESETS["paper"]
FACING_WEIGHT = 500.0  # position weights on a yaw command that faces the target, lest it turn to gain speed
OWN_SETTING = {"exclude": True}
"""Marks a field that settings give beside `mpc`, and not inside it."""
NARROWEST_ROOM = 0.1  # metres


class _Unset(enum.Enum):
    PRESET = "the preset's"

    def __repr__(self) -> str:
        return self.value


UNSET: Any = _Unset.PRESET


class _FromPreset:
    """A field that follows the preset unless it is given.

    `dataclasses.replace` reads each field that it was not given, and passes it on as if it had been. A None
    that was filled in would then look like one that was given, so to that one reader the field is `UNSET`.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, problem: Any, owner: type) -> Any:
        if problem is None:
            return UNSET
        values, reader = vars(problem), sys._getframe(1)
        is_copied = reader.f_globals is vars(dataclasses) and reader.f_code.co_name.endswith("replace")
        return UNSET if is_copied and self._name in values["unset"] else values[self._name]

    def __set__(self, problem: Any, value: Any) -> None:
        vars(problem)[self._name] = value


def _from_preset() -> Any:
    return _FromPreset()


@dataclass(frozen=True)
class MPCProblem:
    """The model, cost and bounds of the MPC. The defaults are the paper's.

    What is not given follows the preset and the vehicle, through `dataclasses.replace` too.

    >>> MPCProblem(preset="agile").max_tilt, MPCProblem(preset="agile", leash=None).leash
    (0.5, None)
    """

    model: DroneModel = field(default_factory=DroneModel)
    """The drone that is planned for."""
    horizon: int = 10
    """Number of steps, N."""
    step: float = 0.1
    """Length of a step in s."""
    state_weights: tuple[float, ...] = _from_preset()
    """The diagonal of Q. Unless given, it follows the preset and the vehicle."""
    command_weights: tuple[float, ...] = _from_preset()
    """The diagonal of R. Unless given, it follows the preset, the vehicle and the mass."""
    max_tilt: float = _from_preset()
    """Largest commanded roll and pitch in rad. Unless given, it follows the preset."""
    max_thrust: float = PAPER_MAX_THRUST
    """Largest thrust in N."""
    preset: Literal["paper", "agile"] = "paper"
    """The weights and tilt to start from: agile tracks several times closer, with more effort."""
    change_weight: float = _from_preset()
    """The weight on a command's change since the last tick, which calms it. Unless given, the preset's."""
    leash: float | None = _from_preset()
    """The furthest in m that the MPC is shown its reference. Hard weights need that, or they trade height
    for speed when the target is far. Unless given, the preset's."""
    soften_at: float | None = _from_preset()
    """The noise on sightings, in m, at which the weights on commands are doubled. They grow with its square,
    so that a poor sensor does not shake the pursuer. Unless given, the preset's."""
    max_speed: float | None = None
    """A speed limit in m/s."""
    walls_low: tuple[float, float, float] | None = None
    """The lowest x, y and z of the room to stay in, in m."""
    walls_high: tuple[float, float, float] | None = None
    """Its highest x, y and z."""
    vehicle: Any = field(default=None, metadata=OWN_SETTING)
    """A `Vehicle`, or its name or class, in place of the drone that `model` describes."""
    follow: Follow = field(default=Follow(), metadata=OWN_SETTING)
    """A `Follow`, or a mapping of its fields."""
    obstacles: tuple[Obstacle, ...] | None = field(default=None, metadata=OWN_SETTING)
    """`Obstacle`s, or mappings of their fields. An empty list leaves room to add some later."""
    min_thrust: float = 0.0
    """Least thrust in N. With none, a real drone stops holding its attitude."""
    avoid: Avoid | None = field(default=None, metadata=OWN_SETTING)
    """An `Avoid`, or a mapping of its fields: how far to keep from other bodies."""
    camera: Camera | None = field(default=None, metadata=OWN_SETTING)
    """A `Camera`, or a mapping of its fields, in whose image to keep the target."""

    def __post_init__(self) -> None:
        check_count(MAX_HORIZON, horizon=self.horizon)
        check_positive(step=self.step)
        if self.preset not in PRESETS:
            raise unknown_name("preset", self.preset, PRESETS)
        self._convert()
        if self.vehicle is not None:
            check_vehicle(self.vehicle, self.step)
        states, commands = map(list, self.pursuer.weights(self.preset))
        if self.faces and "yaw" in self.pursuer.commands:
            commands[self.pursuer.commands.index("yaw")] = FACING_WEIGHT * states[0]
        preset = PRESETS[self.preset if isinstance(self.pursuer, DroneModel) else "paper"]
        preset = preset._replace(
            state_weights=tuple(map(float, states)), command_weights=tuple(map(float, commands))
        )
        filled = {name: value for name, value in preset._asdict().items() if vars(self)[name] is UNSET}
        vars(self).update(filled, unset=frozenset(filled))
        _check(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "unset" not in state:  # 0.1 stored what it would have filled in, for all six fields
            filled = vars(self).pop("_filled", PAPER)._asdict().items()
            vars(self)["unset"] = frozenset(name for name, value in filled if state.get(name) == value)

    def _convert(self) -> None:
        values = vars(self)
        if self.vehicle is not None:
            values["vehicle"] = vehicle = make_vehicle(self.vehicle)
            if type(vehicle) is DroneModel:
                if DroneModel() != self.model != vehicle != DroneModel():
                    raise SalocError("Give the crazyflie's parameters once: as the vehicle, or as the model.")
                values.update(vehicle=None, model=self.model if vehicle == DroneModel() else vehicle)
        if not isinstance(self.model, DroneModel):
            raise SalocError(f"model takes a DroneModel, not {self.model!r}; give any other as vehicle.")
        values["follow"] = _setting(Follow, Follow() if self.follow is None else self.follow)
        values["avoid"] = None if self.avoid is None else _setting(Avoid, self.avoid)
        values["camera"] = None if self.camera is None else _setting(Camera, self.camera)
        if self.obstacles is not None:
            values["obstacles"] = as_obstacles(self.obstacles)
        values.update(
            {key: tuple(values[key]) for key in ("walls_low", "walls_high") if np.ndim(values[key])}
        )

    @property
    def unset(self) -> set[str]:
        """The fields that were not given, and so follow the preset and the vehicle."""
        return set(vars(self)["unset"])

    @functools.cached_property
    def pursuer(self) -> Vehicle:
        """The vehicle that is planned for."""
        return self.model if self.vehicle is None else self.vehicle

    @functools.cached_property
    def is_drone(self) -> bool:
        return self.vehicle is None

    @functools.cached_property
    def is_constrained(self) -> bool:
        """Whether more is bounded than the commands."""
        limits = self.follow.keep_away, self.avoid, self.camera, self.walls_low, self.max_speed
        return self.obstacles is not None or any(limits)

    @functools.cached_property
    def faces(self) -> bool:
        """Whether the pursuer turns towards its target."""
        return self.follow.face or bool(self.camera and self.follow.distance)

    @functools.cached_property
    def turns(self) -> bool:
        """Whether the wanted yaw is found from the state's, so that whole turns in that mean nothing."""
        return self.faces or self.pursuer.nonholonomic

    @functools.cached_property
    def times(self) -> Array:
        """Seconds from now (horizon + 1,) to each node."""
        return self.step * np.arange(self.horizon + 1, dtype=float)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest command."""
        if not isinstance(self.pursuer, DroneModel):
            low, high = np.array(self.pursuer.command_bounds, dtype=float).T.copy()
            return low, high
        tilt, yaw = self.max_tilt, math.inf if self.turns else math.pi
        return np.array([-tilt, -tilt, -yaw, self.min_thrust]), np.array([tilt, tilt, yaw, self.max_thrust])

    def softening(self, noise: Any) -> Any:
        """The factor on `command_weights` and `change_weight`, for sightings with this much noise."""
        return 1 + (noise / (self.soften_at or math.inf)) ** 2

    def for_target(self) -> "MPCProblem":
        """The problem of a drone that flies a scenario, and so moves alike whatever its pursuer must heed."""
        if not self.is_drone:
            return MPCProblem(horizon=self.horizon, step=self.step)
        if self.preset != "paper":
            return MPCProblem(self.model, self.horizon, self.step, max_thrust=self.max_thrust)
        roll, pitch, yaw, thrust = self.command_weights
        commands = roll, pitch, PAPER.command_weights[2] if self.turns else yaw, thrust
        given = self.state_weights, commands, self.max_tilt, self.max_thrust
        return MPCProblem(self.model, self.horizon, self.step, *given)

    def cost(self, state: Sequence[float], target: Sequence[float], command: Sequence[float]) -> float:
        """e'Qe + δu'Rδu at one instant, against the wanted position and velocity."""
        weights, names, rest = self._cost_terms
        wanted = dict(zip((*POSITION, *VELOCITY), target, strict=True))
        if self.pursuer.nonholonomic:
            xp = namespace(yaw := state[names.index("yaw")])
            wanted["speed"] = target[3] * xp.cos(yaw) + target[4] * xp.sin(yaw)
        goal = [wanted.get(name, usual) for name, usual in zip(names, rest, strict=True)]
        return sum(w * (a - b) * (a - b) for w, a, b in zip(weights, (*state, *command), goal, strict=True))

    @functools.cached_property
    def _cost_terms(self) -> tuple[list[float], list[str], list[float]]:
        """A yaw that turns is a means, and no part of the cost that is reported."""
        names = [*self.pursuer.states, *self.pursuer.commands]
        weights = zip(names, (*self.state_weights, *self.command_weights), strict=True)
        rest = [0.0] * len(self.state_weights) + list(self.pursuer.rest_command())
        return [0.0 if self.turns and name == "yaw" else weight for name, weight in weights], names, rest


def _setting(kind: Any, given: Any) -> Any:
    """An instance of a dataclass of settings, from one or from a mapping of its fields."""
    name, known = kind.__name__.lower(), [each.name for each in fields(kind)]
    if isinstance(given, Mapping):
        for key in given.keys() - set(known):
            raise unknown_name(f"{name} setting", key, known)
        return kind(**given)
    if not isinstance(given, kind):
        raise SalocError(
            f"{name} takes a mapping of {', '.join(known)}, or the class {kind.__name__}; not {given!r}."
        )
    return given


def _check(problem: MPCProblem) -> None:
    """Raise unless the problem can be solved as it is meant."""
    vehicle, follow = problem.pursuer, problem.follow
    name, sizes = type(vehicle).__name__, (len(vehicle.states), len(vehicle.commands))
    if (len(problem.state_weights), len(problem.command_weights)) != sizes:
        whose = "" if problem.is_drone else f", for {name}"
        raise SalocError(
            f"state_weights takes {sizes[0]} numbers and command_weights takes {sizes[1]}{whose}."
        )
    for weight in problem.state_weights:
        check_within(0, 1e9, state_weights=weight)
    for weight in problem.command_weights:
        check_positive(command_weights=weight)
    check_within(0, 1e9, change_weight=problem.change_weight)
    if isinstance(vehicle, DroneModel):
        _check_drone(problem, vehicle)
    elif (problem.max_tilt, problem.max_thrust) != (PAPER.max_tilt, PAPER_MAX_THRUST):
        raise SalocError(f"max_tilt and max_thrust are the crazyflie's; {name} has its command_bounds.")
    elif problem.min_thrust:
        raise SalocError(f"min_thrust is the crazyflie's; {name} has its command_bounds.")
    if not problem.is_drone and problem.model != DroneModel():
        raise SalocError(f"model is the crazyflie's; give the parameters of {name} with the vehicle.")
    if follow.height and vehicle.dim == 2:
        raise SalocError(f"{name} has no z, so it cannot follow at a height.")
    if follow.face and "yaw" not in vehicle.states:
        raise SalocError(f"{name} has no state named yaw, so it cannot face the target.")
    if problem.camera and "yaw" not in vehicle.states:
        raise SalocError(f"{name} has no state named yaw, so it cannot point a camera.")
    if problem.camera and not follow.is_set:
        raise SalocError(
            "A camera needs follow.distance or follow.height: from the target itself it sees nothing."
        )
    limits = {key: getattr(problem, key) for key in ("leash", "soften_at", "max_speed")}
    check_positive(**{key: limit for key, limit in limits.items() if limit is not None})
    if problem.max_speed and not vehicle.speed_states:
        raise SalocError(f"max_speed needs states for the velocity or the speed, and {name} has none.")
    if problem.walls_low is not None or problem.walls_high is not None:
        _check_walls(problem)


def _check_drone(problem: MPCProblem, model: DroneModel) -> None:
    check_positive(max_thrust=problem.max_thrust)
    check_within(0.01, 1.2, max_tilt=problem.max_tilt)
    if problem.max_thrust <= model.mass * GRAVITY:
        raise SalocError(f"max_thrust of {problem.max_thrust:g} N cannot lift {model.mass:g} kg.")
    check_within(0, 1e9, min_thrust=problem.min_thrust)
    if problem.min_thrust >= model.mass * GRAVITY:
        raise SalocError(
            f"min_thrust of {problem.min_thrust:g} N leaves {model.mass:g} kg no way down: keep it below "
            f"the weight, {model.mass * GRAVITY:.3g} N."
        )
    if problem.step >= RK4_STABLE_STEP * model.attitude_lag:
        raise SalocError(
            f"An MPC step of {problem.step:g} s is too long for RK4 on an attitude_lag of "
            f"{model.attitude_lag:g} s: keep it below {RK4_STABLE_STEP} lags."
        )
    given = tuple(problem.state_weights), tuple(problem.command_weights)
    if problem.preset != "paper" and given == PAPER[:2]:
        raise SalocError(
            f"The preset {problem.preset} cannot act, since the paper's state_weights and command_weights "
            "are both given beside it, as in a saved run. Remove them, and max_tilt and change_weight."
        )


def _check_walls(problem: MPCProblem) -> None:
    low, high, dim = problem.walls_low or (), problem.walls_high or (), problem.pursuer.dim
    if np.shape(low) != (3,) or np.shape(high) != (3,):
        raise SalocError("walls_low and walls_high are given together, each as x, y and z.")
    for axis, lowest, highest in list(zip("xyz", low, high, strict=True)):
        check_within(-1e8, 1e8, walls_low=lowest, walls_high=highest)
        if highest - lowest < NARROWEST_ROOM and axis in "xyz"[:dim]:
            raise SalocError(
                f"walls_high must be at least {NARROWEST_ROOM} m beyond walls_low, but {axis} goes from "
                f"{lowest:g} to {highest:g}."
            )
    if problem.follow.keep_away >= math.dist(low[:dim], high[:dim]):
        raise SalocError(f"keep_away of {problem.follow.keep_away:g} m does not fit between the walls.")
