"""A Tracker's settings, and the types that others share with them. Nothing here imports torch."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Field

from saloc_torch.control.camera import Camera
from saloc_torch.control.follow import Follow
from saloc_torch.control.obstacles import Avoid, Obstacle, as_obstacles
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.registry import DEFAULT_VEHICLE, describe, make_vehicle
from saloc_torch.core.settings import NO_FLAG, Settings
from saloc_torch.core.sightings import TICK
from saloc_torch.methods.recipes import Choice, resolve_vehicle

BESIDE_MPC = ("vehicle", "follow", "obstacles", "avoid", "camera")
DRONE_ONLY = ("plant", "mass_error", "wind")
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Latency = Annotated[float, Field(ge=0, le=0.5)]


class DeviceSettings(Settings):
    """Where a predictor runs."""

    device: str = "cpu"
    """The predictor's torch device, such as cuda:0."""
    dtype: Literal["float32", "float64"] = "float32"
    """The predictor's precision."""


def _without_what_follows(problem: MPCProblem, dump: Any, about: pydantic.SerializationInfo) -> Any:
    """A file holds the weights that were used. A changed copy finds those that were unset anew."""
    return {
        key: part for key, part in dump(problem).items() if not (about.round_trip and key in problem.unset)
    }


class ControlSettings(Settings):
    """The pursuer and its task. Once checked, `mpc` is the whole problem, with the others in it."""

    vehicle: Choice = DEFAULT_VEHICLE
    """The pursuer: crazyflie, unicycle, velocity, or a class as file.py:Class."""
    follow: Follow = Follow()
    obstacles: Annotated[tuple[Obstacle, ...] | None, NO_FLAG] = None
    """Pillars and spheres to keep out of, each with `at` and `radius`."""
    avoid: Avoid | None = None
    """How far to keep from other bodies."""
    camera: Camera | None = None
    """The pursuer's own camera, in whose image it keeps the target."""
    mpc: Annotated[MPCProblem, pydantic.WrapSerializer(_without_what_follows)] = Field(
        default=MPCProblem(), validate_default=True
    )

    @pydantic.field_validator("follow", mode="before")
    @classmethod
    def _none_is_the_target_itself(cls, given: Any) -> Any:
        return Follow() if given is None else given

    @pydantic.field_validator("obstacles", mode="before")
    @classmethod
    def _checked_obstacles(cls, given: Any) -> Any:
        return None if given is None else as_obstacles(given)

    @pydantic.field_validator("vehicle")
    @classmethod
    def _pinned_vehicle(cls, given: Any) -> Any:
        recipe = resolve_vehicle(given)
        return resolve_vehicle(describe(make_vehicle(given))).spec if recipe.objects else recipe.spec

    @pydantic.field_validator("mpc", mode="wrap")
    @classmethod
    def _whole_problem(cls, given: Any, check: Any, about: pydantic.ValidationInfo) -> MPCProblem:
        beside = {name: about.data.get(name) for name in BESIDE_MPC}
        beside = {
            name: part for name, part in beside.items() if part not in (None, DEFAULT_VEHICLE, Follow())
        }
        if isinstance(given, dict):
            for name in given.keys() & set(BESIDE_MPC):
                raise ValueError(f"{name} goes beside mpc, not inside it.")
            problem = check(given | beside)
        else:
            problem = replace(check(given), **beside) if beside else check(given)
        if not math.isclose(problem.step / TICK, round(problem.step / TICK)):
            raise ValueError(f"mpc.step must be a whole number of {TICK} s ticks, not {problem.step:g}.")
        return problem

    @pydantic.model_validator(mode="after")
    def _as_in_the_problem(self) -> Self:
        """What came inside an `MPCProblem` is saved beside it."""
        vars(self).update({name: getattr(self.mpc, name) for name in BESIDE_MPC[1:]})
        if self.mpc.is_drone:
            vars(self)["vehicle"] = DEFAULT_VEHICLE
            return self
        if self.vehicle == DEFAULT_VEHICLE:
            vars(self)["vehicle"] = resolve_vehicle(describe(self.mpc.vehicle)).spec
        for name, field in type(self).model_fields.items():
            if name in DRONE_ONLY and getattr(self, name) != field.default:
                raise ValueError(f"{name} is for the crazyflie alone, not {type(self.mpc.vehicle).__name__}.")
        return self


class _Method(DeviceSettings):
    method: Choice = "adaptive"
    """A method's name, a checkpoint, a YAML file, or a class as file.py:Class."""
    seed: Seed = 0
    """Seeds the predictor."""
    solver: Literal["acados", "torch"] = "acados"
    """The MPC solver. torch needs no compiler, and is slower."""


class TrackerSettings(ControlSettings, _Method):
    """A Tracker in its user's own loop."""

    learn_model: bool = False
    """Learn the drone's mass, drag, wind and attitude lag, or a steady push on any other vehicle."""
    latency: Latency = 0.0
    """Seconds from the time of a state until the command for it acts. They are compensated."""
    out: Path | None = Field(default=None, exclude=True)
    """The run folder."""
    overwrite: bool = Field(default=False, exclude=True)
    """Replace a run that is already in the folder."""
