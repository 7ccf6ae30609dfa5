"""The tracking problem that every solver solves.

    minimise  step · Σₖ (eₖ'Q eₖ + δuₖ'R δuₖ) + e_N'Q e_N,   k = 0 … N−1,

over commands within their bounds, where e is the state less the reference (whose attitude is level) and δu
is the command less the hover command. States follow the model by one RK4 step per horizon step. With a
`change_weight` w, step · w·|u₀ − the last command|² is added, in the vehicle's units of effort. `goal` says
what a vehicle that turns is pulled towards, and `constraints` what is added for obstacles and limits.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.follow import Follow
from saloc_torch.control.namespace import namespace
from saloc_torch.control.obstacles import Obstacle, as_obstacles
from saloc_torch.control.problem_checks import check_problem
from saloc_torch.control.vehicles.base import POSITION, VELOCITY, Vehicle
from saloc_torch.control.vehicles.checks import check_vehicle
from saloc_torch.control.vehicles.crazyflie import PAPER_MAX_THRUST, PRESETS, DroneModel, Preset
from saloc_torch.control.vehicles.registry import make_vehicle
from saloc_torch.errors import MAX_HORIZON, SalocError, check_count, check_positive, unknown_name

PAPER = PRESETS["paper"]
FACING_WEIGHT = 500.0  # position weights on a yaw command that faces the target, lest it turn to gain speed
OWN_SETTING = {"exclude": True}
"""Marks a field that settings give beside `mpc`, and not inside it."""


@dataclass(frozen=True)
class MPCProblem:
    """The model, cost and bounds of the MPC. The defaults are the paper's.

    What is not given follows the preset and the vehicle, through `replace` too.
    """

    model: DroneModel = field(default_factory=DroneModel)
    horizon: int = 10
    """Number of steps, N."""
    step: float = 0.1
    """Length of a step in s."""
    state_weights: tuple[float, ...] = PAPER.state_weights
    """The diagonal of Q. Unless given, it follows the preset and the vehicle."""
    command_weights: tuple[float, ...] = PAPER.command_weights
    """The diagonal of R. Unless given, it follows the preset, the vehicle and the mass."""
    max_tilt: float = PAPER.max_tilt
    """Largest commanded roll and pitch in rad. Unless given, it follows the preset."""
    max_thrust: float = PAPER_MAX_THRUST
    """Largest thrust in N."""
    preset: Literal["paper", "agile"] = "paper"
    """The weights and tilt to start from: agile tracks several times closer, with more effort."""
    change_weight: float = PAPER.change_weight
    """The weight on a command's change since the last tick, which calms it. Unless given, the preset's."""
    leash: float | None = PAPER.leash
    """The furthest in m that the MPC is shown its reference. Hard weights need that, or they trade height
    for speed when the target is far. Unless given, the preset's."""
    soften_at: float | None = PAPER.soften_at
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
    # The very objects that stand for "not given": at first the defaults, then what was filled in for them.
    _filled: InitVar[Any] = PAPER

    def __post_init__(self, _filled: Any) -> None:
        check_count(MAX_HORIZON, horizon=self.horizon)
        check_positive(step=self.step)
        if self.preset not in PRESETS:
            raise unknown_name("preset", self.preset, PRESETS)
        self._convert()
        if self.vehicle is not None:
            check_vehicle(self.vehicle, self.step)
        unset = {name for name in PAPER._fields if getattr(self, name) is getattr(_filled, name)}
        states, commands = map(list, self.pursuer.weights(self.preset))
        if self.follow.face and "yaw" in self.pursuer.commands:
            commands[self.pursuer.commands.index("yaw")] = FACING_WEIGHT * states[0]
        preset = PRESETS[self.preset if isinstance(self.pursuer, DroneModel) else "paper"]
        limits = (None if value is None else value + 0.0 for value in preset[2:])  # each a new object
        filled = Preset(tuple(map(float, states)), tuple(map(float, commands)), *limits)  # type: ignore[arg-type]
        vars(self)["_filled"] = filled
        vars(self).update({name: getattr(filled, name) for name in unset})
        check_problem(self)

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
        if isinstance(self.follow, Mapping):
            for key in self.follow.keys() - vars(Follow()).keys():
                raise unknown_name("follow setting", key, vars(Follow()))
            values["follow"] = Follow(**self.follow)
        if not isinstance(self.follow, Follow):
            raise SalocError(f"follow takes a Follow or a mapping, not {self.follow!r}.")
        if self.obstacles is not None:
            values["obstacles"] = as_obstacles(self.obstacles)
        values.update(
            {key: tuple(values[key]) for key in ("walls_low", "walls_high") if np.ndim(values[key])}
        )

    @property
    def unset(self) -> set[str]:
        """The fields that were not given, and so follow the preset and the vehicle."""
        return {
            name for name, value in vars(self)["_filled"]._asdict().items() if getattr(self, name) is value
        }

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
        return self.obstacles is not None or any((self.follow.keep_away, self.walls_low, self.max_speed))

    @functools.cached_property
    def turns(self) -> bool:
        """Whether the wanted yaw is found from the state's, so that whole turns in that mean nothing."""
        return self.follow.face or self.pursuer.nonholonomic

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


class Solver(Protocol):
    """A warm-started MPC. `RealTimeMPC` says more."""

    @property
    def failures(self) -> int:
        """How many solves have failed. Each was answered with the idle command."""

    @property
    def violation(self) -> float:
        """By how much the last plan breaks a constraint, in m or m/s; 0 if it is feasible."""

    def command(
        self, state: Array, reference: Array, target: Array | None = None, radius: Array | None = None
    ) -> Array:
        """The command for a state and reference positions and velocities (horizon + 1, 6)."""

    def set_conditions(self, interval: float, noise: float) -> None:
        """Commands are `interval` seconds apart, and sightings have this much noise in m."""

    def idle(self) -> Array:
        """The command to hover level, or to stand."""

    def plan(self) -> Array:
        """The states (horizon + 1, n) that the last solve intends."""

    def set_model(self, model: Vehicle) -> None:
        """Plan with these parameters, and about their hover command, from now on."""

    def set_bounds(self, low: Array, high: Array) -> None:
        """Narrow the problem's bounds on commands from now on: (m,), or (horizon, m) for each step."""

    def set_obstacles(self, obstacles: Sequence[Obstacle], velocities: Array | None = None) -> None:
        """Keep out of these from now on."""
