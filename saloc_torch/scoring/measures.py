"""What is measured of a pursuer at one tick, beside its cost."""

import math

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.scene import Scene
from saloc_torch.scoring.metrics import Row


def place_and_error(problem: MPCProblem, state: Array, truth: Array) -> tuple[list[float], float]:
    """The wanted position and velocity beside a target's `truth` (6,), and the pursuer's distance from it."""
    place, dim = problem.follow.place(state, truth[None])[0].tolist(), problem.pursuer.dim
    return place, math.dist(state[:dim].tolist(), place[:dim])


def of_following(problem: MPCProblem, state: Array, truth: Array, place: list[float]) -> Row:
    """Those of the columns about `follow` that the problem calls for."""
    follow, vehicle, row = problem.follow, problem.pursuer, {}
    if follow.is_set:
        row = {f"wanted_{axis}": value for axis, value in zip("xyz"[: vehicle.dim], place, strict=False)}
        row["separation"] = apart = math.dist(state[: vehicle.dim], truth[: vehicle.dim])
    if follow.keep_away:
        row["too_near"] = math.nan if math.isnan(apart) else float(apart < follow.keep_away)
    if follow.face:
        turn = math.atan2(truth[1] - state[1], truth[0] - state[0]) - state[vehicle.states.index("yaw")]
        row["facing_error"] = abs((turn + math.pi) % math.tau - math.pi)
    return row


def clearance(problem: MPCProblem, state: Array, scene: Scene) -> float:
    """The distance to the nearest obstacle or wall, which is negative beyond it; NaN if there is none."""
    dim, position = problem.pursuer.dim, problem.pursuer.in_space(state)[:3].tolist()
    gaps = [math.dist(position[: len(each.at)], each.at) - each.radius for each in scene.obstacles]
    if problem.walls_low and problem.walls_high:
        gaps += [
            *np.subtract(position, problem.walls_low)[:dim],
            *np.subtract(problem.walls_high, position)[:dim],
        ]
    return min(gaps, default=math.nan)
