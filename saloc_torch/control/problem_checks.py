"""Refusing a problem whose parts contradict each other."""

import math
from typing import Any

import numpy as np

from saloc_torch.control.vehicles.checks import RK4_STABLE_STEP
from saloc_torch.control.vehicles.crazyflie import GRAVITY, PAPER_MAX_THRUST, PRESETS, DroneModel
from saloc_torch.errors import SalocError, check_positive, check_within

NARROWEST_ROOM = 0.1  # metres


def check_problem(problem: Any) -> None:
    """Raise unless the `MPCProblem` can be solved as it is meant."""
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
    elif (problem.max_tilt, problem.max_thrust) != (PRESETS["paper"].max_tilt, PAPER_MAX_THRUST):
        raise SalocError(f"max_tilt and max_thrust are the crazyflie's; {name} has its command_bounds.")
    elif problem.min_thrust:
        raise SalocError(f"min_thrust is the crazyflie's; {name} has its command_bounds.")
    if not problem.is_drone and problem.model != DroneModel():
        raise SalocError(f"model is the crazyflie's; give the parameters of {name} with the vehicle.")
    if follow.height and vehicle.dim == 2:
        raise SalocError(f"{name} has no z, so it cannot follow at a height.")
    if follow.face and "yaw" not in vehicle.states:
        raise SalocError(f"{name} has no state named yaw, so it cannot face the target.")
    limits = {key: getattr(problem, key) for key in ("leash", "soften_at", "max_speed")}
    check_positive(**{key: limit for key, limit in limits.items() if limit is not None})
    if problem.max_speed and not vehicle.speed_states:
        raise SalocError(f"max_speed needs states for the velocity or the speed, and {name} has none.")
    if problem.walls_low is not None or problem.walls_high is not None:
        _check_walls(problem)


def _check_drone(problem: Any, model: DroneModel) -> None:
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
    if problem.preset != "paper" and given == PRESETS["paper"][:2]:
        raise SalocError(
            f"The preset {problem.preset} cannot act, since the paper's state_weights and command_weights "
            "are both given beside it, as in a saved run. Remove them, and max_tilt and change_weight."
        )


def _check_walls(problem: Any) -> None:
    low, high, dim = problem.walls_low, problem.walls_high, problem.pursuer.dim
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
