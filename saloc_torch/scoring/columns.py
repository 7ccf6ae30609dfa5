"""The columns of a run's tables, as functions of its log.

| entry of the log | for each row |
| --- | --- |
| `state`, `truth` | the pursuer's true state; the target's position and velocity, NaN where not known |
| `command`, `rest` | what was sent; if effort counts from a learned hover, that |
| `reference`, `radius`, `waiting`, `pool`, `logged` | the forecast, if the controller makes one |
| `failures`, `violation`, `predict_ms`, `control_ms` | how the step went |
| `shadow` | the state and command that the shadow pursuer had a horizon ago |
| `scene` | the obstacles, which all rows share |
| `others`, `encounters` | the other bodies, and what the logbook makes of them |
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from saloc_torch.control.follow import Follow
from saloc_torch.control.namespace import wrapped
from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.scene import Scene
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.scoring.log import Columns, Entries, Layout, Log
from saloc_torch.scoring.metrics import Table

MOTION = ("x", "y", "z", "vx", "vy", "vz")


def prediction_error(forecast: Array, truth: Array) -> Array:
    """The RMS over the horizon of the distance between forecast positions (..., horizon, 3) and true ones."""
    miss = forecast - truth
    return np.sqrt(np.einsum("...ij,...ij->...", miss, miss) / truth.shape[-2])


def place_and_error(
    problem: MPCProblem, state: Array, truth: Array, follows: Sequence[Follow] = ()
) -> tuple[Array, Array]:
    """The wanted position and velocity (..., 6) beside the `truth`, and the pursuer's distance from it.

    `follows` has each tick's, where a Tracker's user has changed the problem's.
    """
    place, dim = problem.follow.place(state, truth[..., None, :])[..., 0, :].copy(), problem.pursuer.dim
    for tick, follow in enumerate(follows):
        place[tick] = follow.place(state[tick], truth[tick, :, None])[:, 0]
    return place, _norm(state[..., :dim] - place[..., :dim])


def cost(problem: MPCProblem, state: Array, place: Array, command: Array) -> Array:
    """The problem's cost, for any leading dimensions."""
    if place.size == len(MOTION):  # plain floats are several times faster than arrays of one
        return np.full(
            place.shape[:-1], problem.cost(*(part.ravel().tolist() for part in (state, place, command)))
        )
    return np.asarray(problem.cost(state.T, place.T, command.T)).T  # type: ignore[arg-type]


def shadow_scores(
    problem: MPCProblem, nodes: Array, truth: Array, follows: Sequence[Follow] = ()
) -> tuple[Array, Array]:
    """The cost and the tracking error of what `Shadow.step` gave, for the truth that it then followed."""
    state, command = nodes[..., : len(problem.pursuer.states)], nodes[..., len(problem.pursuer.states) :]
    place, error = place_and_error(problem, state, truth, follows)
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
    place, error = place_and_error(problem, log["state"], log["truth"], log.follows)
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
    columns = _named(
        "wanted", MOTION[: vehicle.dim], place_and_error(log.problem, state, truth, log.follows)[0]
    )
    columns["separation"] = apart = _norm(state[..., : vehicle.dim] - truth[..., : vehicle.dim])
    if follow.keep_away:
        columns["too_near"] = np.where(
            np.isnan(apart), np.nan, apart < [[each.keep_away] for each in log.follows or [follow]]
        )
    if follow.face:
        bearing = np.arctan2(truth[..., 1] - state[..., 1], truth[..., 0] - state[..., 0])
        columns["facing_error"] = abs(wrapped(bearing - state[..., vehicle.states.index("yaw")]))
    return columns


def sight(log: Log) -> Columns:
    """Whether the camera has the target. `found_after` is the length of a loss, at the tick that ends it."""
    if not (camera := log.problem.camera):
        return {}
    states, places, times = log["state"], log["truth"][..., :3], log["t"].reshape(len(log.ticks), -1)
    in_view = np.array(
        [
            camera.sees(log.problem.pursuer, state, place, *_blockers(tick))
            for tick, state, place in zip(log.ticks, states, places, strict=True)
        ]
    )
    unseen = ~in_view & np.isfinite(states.sum(2) + places.sum(2))
    last_seen = np.maximum.accumulate(np.where(unseen, log.kept.get("last seen", -TICK), times))
    unseen_for, log.kept["last seen"] = times - last_seen, last_seen[-1]
    before = log.before("unseen for", unseen_for)
    return {
        "in_view": np.where(in_view | unseen, in_view, np.nan),
        "losses": log.so_far("losses", unseen & (unseen_for < 1.5 * TICK)),
        "unseen_for": unseen_for,
        "found_after": np.where(in_view & (before > 0), before, np.nan),
    }


def _blockers(tick: Entries) -> list[Bodies | None]:
    obstacles = Bodies.placed(tick["scene"].obstacles, None, np.zeros(1)) if tick.get("scene") else None
    return [obstacles, Bodies.of_rows(tick.get("others") or ())]


def encounters(log: Log) -> Columns:
    """The distance to the nearest other body, and the near misses so far."""
    if "encounters" not in log.ticks[-1]:
        return {}
    none = np.full_like(log.ticks[-1]["encounters"], np.nan)
    found = np.array([tick.get("encounters", none) for tick in log.ticks])
    return {"nearest_body": found[..., 0], "near_misses": found[..., 1]}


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
    shadow, error = shadow_scores(problem, log.later("shadow"), truth, log.follows)
    own = cost(
        problem, log["state"], place_and_error(problem, log["state"], truth, log.follows)[0], _charged(log)
    )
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
    """An expert that is not in the pool at a tick has NaN."""
    if not (found := log.once(_pool)):
        return {}
    names, weights, losses = found
    times = np.where(log["waiting"] | np.isnan(weights).all(2), np.nan, log["t"][:, None])
    return {"t": times} | _named("weight", names, weights, "/") | _named("loss", names, losses, "/")


def expert_regret(log: Log) -> Columns:
    """The mixer's summed error less its best expert's so far. An expert counts while it is in the pool."""
    if not (found := log.once(_pool)):
        return {}
    names, _, losses = found
    gains = prediction_error(log["reference"][:, :, 1:, :3], _future_of_forecasts(log))[..., None] - losses
    against = log.kept.setdefault("against experts", {})
    earlier = np.stack([against.get(name, np.full(gains.shape[1], np.nan)) for name in names], axis=-1)
    known = np.isfinite(gains)
    totals = np.nan_to_num(earlier) + np.where(known, gains, 0).cumsum(0)
    totals[~np.maximum.accumulate(known) & np.isnan(earlier)] = np.nan
    gone = [against[name] for name in against.keys() - names]
    against.update(zip(names, totals[-1].T, strict=True))
    columns = {"expert_regret": functools.reduce(np.fmax, gone, np.fmax.reduce(totals, axis=2))}
    # A forecast enters the bound when the mixer has scored it, a horizon later.
    for name, part, ticks in (
        ("expert_regret_bound", "bound", log.later_ticks),
        ("drawn_expert", "drawn", log.ticks),
    ):
        values = [getattr(tick.get("pool"), part, None) for tick in ticks]
        if any(each is not None for each in values):
            columns[name] = _filled(values, gains.shape[1])
    return columns


def logged(log: Log) -> Columns:
    """What predictors gave to `log`, at the ticks at which any did."""
    ticks, rows = [tick.get("logged") or {} for tick in log.ticks], len(log.ticks[0]["truth"])
    names = dict.fromkeys(name for tick in ticks for name in tick)
    if not (columns := {name: _filled([tick.get(name) for tick in ticks], rows) for name in names}):
        return {}
    return {"t": np.where(np.isnan(list(columns.values())).all(0), np.nan, log["t"][:, None])} | columns


AT_ONCE: Layout = {
    "trace": [motion, tracking, following, sight, encounters, limits],
    "timing": [timing],
    "logged": [logged],
}
IN_HINDSIGHT: Layout = {"scores": [forecasting, regret, expert_regret], "experts": [experts]}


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


def _pool(log: Log) -> tuple[list[str], Array, Array] | None:
    """The names of a mixer's experts, and their weights and prediction errors (ticks, rows, experts)."""
    pools = [(index, tick["pool"]) for index, tick in enumerate(log.ticks) if tick.get("pool")]
    if not pools:
        return None
    spells = [list(spell) for _, spell in itertools.groupby(pools, lambda each: each[1].names)]
    names = list(dict.fromkeys(name for spell in spells for name in spell[0][1].names))
    future = _future_of_forecasts(log)
    weights, losses = np.full((2, *future.shape[:2], len(names)), np.nan)
    for spell in spells:
        ticks, alike = map(list, zip(*spell, strict=True))
        places = np.ix_(ticks, range(future.shape[1]), [names.index(name) for name in alike[0].names])
        weights[places] = [pool.weights for pool in alike]
        losses[places] = [
            prediction_error(pool.paths[:, :, 1:], future[tick, :, None]) for tick, pool in spell
        ]
    return names, weights, losses


def _filled(values: Sequence[Any], rows: int) -> Array:
    """(ticks, rows), with NaN for a tick that has None."""
    filled = np.full((len(values), rows), np.nan)
    for tick, each in enumerate(values):
        if each is not None:
            filled[tick] = each
    return filled


def _named(prefix: str, names: Sequence[str], values: Array, joint: str = "_") -> Columns:
    return {f"{prefix}{joint}{name}": values[..., index] for index, name in enumerate(names)}


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
