"""The columns of a run's tables, as functions of its log.

| entry of the log | for each row |
| --- | --- |
| `state`, `truth` | the pursuer's true state; the target's position and velocity, NaN where not known |
| `command`, `rest` | what was sent; if effort counts from a learned hover, that |
| `reference`, `radius`, `waiting`, `pool` | the forecast; none of them for a controller that makes none |
| `failures`, `violation`, `predict_ms`, `control_ms` | how the step went |
| `shadow` | the state and command that the shadow pursuer had a horizon ago |
| `scene` | the obstacles, which all rows share |
"""

import math
from collections.abc import Sequence

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.namespace import wrapped
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.scene import Scene
from saloc_torch.scoring.log import Columns, Layout, Log
from saloc_torch.scoring.metrics import Table

MOTION = ("x", "y", "z", "vx", "vy", "vz")


def prediction_error(forecast: Array, truth: Array) -> Array:
    """The RMS over the horizon of the distance between forecast positions (..., horizon, 3) and true ones."""
    miss = forecast - truth
    return np.sqrt(np.einsum("...ij,...ij->...", miss, miss) / truth.shape[-2])


def place_and_error(problem: MPCProblem, state: Array, truth: Array) -> tuple[Array, Array]:
    """The wanted position and velocity (..., 6) beside the `truth`, and the pursuer's distance from it."""
    place, dim = problem.follow.place(state, truth[..., None, :])[..., 0, :], problem.pursuer.dim
    return place, _norm(state[..., :dim] - place[..., :dim])


def cost(problem: MPCProblem, state: Array, place: Array, command: Array) -> Array:
    """The problem's cost, for any leading dimensions."""
    return np.asarray(problem.cost(state.T, place.T, command.T)).T  # type: ignore[arg-type]


def shadow_scores(problem: MPCProblem, nodes: Array, truth: Array) -> tuple[Array, Array]:
    """The cost and the tracking error of what `Shadow.step` gave, for the truth that it then followed."""
    state, command = nodes[..., : len(problem.pursuer.states)], nodes[..., len(problem.pursuer.states) :]
    place, error = place_and_error(problem, state, truth)
    return cost(problem, state, place, command), error


def motion(log: Log) -> Columns:
    vehicle = log.problem.pursuer
    columns = _named("pursuer", vehicle.states, log["state"]) | _named("target", MOTION, log["truth"])
    columns |= _named("command", vehicle.commands, log["command"])
    if "reference" in log:
        positions = log["reference"][..., :3]
        sound = np.isfinite(positions.sum((2, 3)))  # so that a fault at any step shows in the table
        columns |= _named("forecast", MOTION[:3], np.where(sound[..., None], positions[:, :, -1], np.nan))
    return columns


def tracking(log: Log) -> Columns:
    """Effort is a command's distance from rest, and jitter that from the last one, in the vehicle's units."""
    problem, vehicle = log.problem, log.problem.pursuer
    place, error = place_and_error(problem, log["state"], log["truth"])
    effort = (_charged(log) - vehicle.rest_command()) / vehicle.command_units()
    return {
        "tracking_error": error,
        "cost": cost(problem, log["state"], place, _charged(log)),
        "solver_failures": log["failures"],
        "effort": _norm(effort),
        "jitter": _norm(effort - log.before("effort", effort)),
    }


def following(log: Log) -> Columns:
    follow, vehicle, state, truth = log.problem.follow, log.problem.pursuer, log["state"], log["truth"]
    if not follow.is_set:
        return {}
    columns = _named("wanted", MOTION[: vehicle.dim], place_and_error(log.problem, state, truth)[0])
    columns["separation"] = apart = _norm(state[..., : vehicle.dim] - truth[..., : vehicle.dim])
    if follow.keep_away:
        columns["too_near"] = np.where(np.isnan(apart), np.nan, apart < follow.keep_away)
    if follow.face:
        bearing = np.arctan2(truth[..., 1] - state[..., 1], truth[..., 0] - state[..., 0])
        columns["facing_error"] = abs(wrapped(bearing - state[..., vehicle.states.index("yaw")]))
    return columns


def limits(log: Log) -> Columns:
    """`clearance` is the distance to the nearest obstacle or wall, if any. Beyond that it is negative."""
    problem, columns = log.problem, {}
    if "radius" in log:
        columns["forecast_radius"] = log["radius"][..., -1]
    if problem.is_constrained and "violation" in log:
        columns["violation"] = log["violation"]
    if "scene" in log:
        position, dim = problem.pursuer.in_space(log["state"])[..., :3], problem.pursuer.dim
        nearest, scenes = np.full(position.shape[:2], np.nan), [tick["scene"] for tick in log.ticks]
        changes = [k for k, scene in enumerate(scenes) if not k or scene is not scenes[k - 1]]
        for ticks in map(slice, changes, [*changes[1:], None]):
            for obstacle in scenes[ticks.start].obstacles:
                nearest[ticks] = np.fmin(nearest[ticks], obstacle.clearance(position[ticks]))
        if problem.walls_low and problem.walls_high:
            room = np.minimum(position - problem.walls_low, problem.walls_high - position)
            nearest = np.fmin(nearest, room[..., :dim].min(2))
        columns["clearance"] = nearest
    return columns


def timing(log: Log) -> Columns:
    return {"predict_ms": log["predict_ms"], "control_ms": log["control_ms"]}


def forecasting(log: Log) -> Columns:
    if "reference" not in log:
        return {"prediction_error": np.full(log["truth"].shape[:2], np.nan)}
    forecast, future = log["reference"][:, :, 1:, :3], _future_of_forecasts(log)
    columns = {"prediction_error": prediction_error(forecast, future)}
    if "radius" in log:
        columns["radius"] = _norm(log["radius"]) / math.sqrt(log.problem.horizon)
        inside = (_norm(forecast - future) <= log["radius"]).mean(2)
        columns["coverage"] = np.where(np.isfinite(columns["radius"] + log.future[..., 0, 0]), inside, np.nan)
    return columns


def regret(log: Log) -> Columns:
    """A tick counts if the pursuer's state and the target's whole next horizon are known."""
    problem, truth = log.problem, log["truth"]
    shadow, error = shadow_scores(problem, log.later("shadow"), truth)
    own = cost(problem, log["state"], place_and_error(problem, log["state"], truth)[0], _charged(log))
    counted = np.isfinite(own + log.future[..., 0, 0])
    ticks = log.so_far("regret ticks", counted)
    total = np.where(ticks, log.so_far("regret", np.where(counted, own - shadow, 0)), np.nan)
    return {
        "shadow_cost": shadow,
        "shadow_tracking_error": error,
        "regret": total,
        "average_regret": total / np.maximum(ticks, 1),
    }


def experts(log: Log) -> Columns:
    """At those ticks at which the mixer gave its pool. An expert that was not in it then has NaN."""
    pools = [(index, tick["pool"]) for index, tick in enumerate(log.ticks) if tick.get("pool")]
    names = list(dict.fromkeys(name for _, pool in pools for name in pool.names))
    if not names:
        return {}
    future, place = _future_of_forecasts(log), {name: index for index, name in enumerate(names)}
    times, values = np.full(future.shape[:2], np.nan), np.full((2, *future.shape[:2], len(names)), np.nan)
    for index, pool in pools:
        members = [place[name] for name in pool.names]
        times[index] = np.where(log["waiting"][index], np.nan, log["t"][index])
        losses = prediction_error(pool.paths[:, :, 1:], future[index, :, None])
        values[0, index][:, members], values[1, index][:, members] = pool.weights, losses
    return {"t": times} | _named("weight", names, values[0], "/") | _named("loss", names, values[1], "/")


AT_ONCE: Layout = {"trace": [motion, tracking, following, limits], "timing": [timing]}
IN_HINDSIGHT: Layout = {"scores": [forecasting, regret], "experts": [experts]}


def obstacles(time: float, scene: Scene) -> Table:
    """The rows of that table. A pillar has no z, and a row of NaN says that none is left."""
    rows = [(time, *(*each.at, math.nan)[:3], each.radius) for each in scene.obstacles]
    values = np.array(rows or [(time, *[math.nan] * 4)]).T
    return dict(zip(("t", "x", "y", "z", "obstacle_radius"), values, strict=True))


def _charged(log: Log) -> Array:
    """A real drone's mass is not known, and one that is heavier than was said pays nothing for staying up."""
    if "rest" not in log:
        return log["command"]
    return log["command"] - log["rest"] + log.problem.pursuer.rest_command()


def _future_of_forecasts(log: Log) -> Array:
    """While a row waits for its first sighting, it has no forecast to score."""
    return np.where(log["waiting"][..., None, None], np.nan, log.future)


def _named(prefix: str, names: Sequence[str], values: Array, joint: str = "_") -> Columns:
    return {f"{prefix}{joint}{name}": values[..., index] for index, name in enumerate(names)}


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
