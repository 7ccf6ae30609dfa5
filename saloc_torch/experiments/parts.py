"""From settings and recipes to the parts of a simulated loop."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from saloc_torch.control.controller import Controller
from saloc_torch.errors import SalocError
from saloc_torch.experiments.run_settings import (
    DEFAULT_DURATION,
    LoopSettings,
    SensorSettings,
    SimulationSettings,
)
from saloc_torch.methods.plugins import accepted, check_options, copied, make
from saloc_torch.methods.recipes import Recipe
from saloc_torch.predictors.registry import PREDICTORS
from saloc_torch.sensing.preparation import batching, forecaster_for
from saloc_torch.simulation.agents import Agent, AvoidingAgent, MPCAgent, Policy, UsersAgent
from saloc_torch.simulation.crowds import Crowd, Square, others_in
from saloc_torch.simulation.plants import make_plant
from saloc_torch.simulation.scenarios import lasting, make_scenario, track_of
from saloc_torch.simulation.sensors import Sensor
from saloc_torch.simulation.targets import RATE, Script, SimulatedTarget, start_offset
from saloc_torch.simulation.world import Physics
from saloc_torch.team.formation import with_room

STANDING = 0.2  # metres in its first second, under which a target has no behind


def make_script(scenario: Recipe, seed: int, settings: LoopSettings) -> Script:
    """What the target of a scenario or a track does, and for how long it is followed."""
    offset, ahead = start_offset(settings.mpc.follow), settings.mpc.horizon * settings.mpc.step
    if track := track_of(scenario, settings.track):
        return Script(track, min(settings.duration or track.duration, track.duration), offset)
    flown, duration = make_scenario(scenario, seed, settings.track), settings.duration or DEFAULT_DURATION
    if (lasts := lasting(flown, duration + ahead)) < duration + ahead:
        duration = lasts - ahead
    return Script(flown, duration, offset)


def among_others(script: Script, scenario: Recipe, settings: LoopSettings) -> Script:
    """The script with the crowd of its scenario or its file, if that has one."""
    until, avoid = script.duration + settings.mpc.horizon * settings.mpc.step, settings.mpc.avoid
    if isinstance(script.motion, Square):
        return replace(script, crowd=Crowd(script.motion.others(until), until))
    if not (script.track and scenario.kind == "track" and settings.track.body):
        return script
    try:
        others = others_in(scenario.name, settings.track, script.track)
    except SalocError as error:
        if avoid:
            raise
        warnings.warn(f"The other bodies are left out. {error}", RuntimeWarning, stacklevel=2)
        return script
    # A pursuer keeps to its side of the target, so one that began in front would be pushed through the crowd.
    way = script.replay[0][:RATE][-1, :2] - script.start[:2]
    if avoid and others and (length := np.hypot(*way)) > STANDING:
        x, y = script.offset[0] * way / length
        script = replace(script, offset=(x, y, script.offset[2]))
    return replace(script, crowd=Crowd(others, until)) if others else script


def make_sensor(settings: Any) -> Sensor:
    """The sensor of these settings, which has only `noise` unless they say more."""
    faults = settings if isinstance(settings, SensorSettings) else SensorSettings()
    return Sensor(settings.noise, faults.dropout, faults.sensor_rate, faults.sensor_delay)


def make_target(scenario: Recipe, seed: int, settings: LoopSettings) -> SimulatedTarget:
    script = make_script(scenario, seed, settings)
    return SimulatedTarget(script, make_sensor(settings), seed, settings.mpc, settings.solver)


def make_physics(settings: SimulationSettings) -> Physics:
    flaws = {name: getattr(settings, name) for name in ("mass_error", "wind", "latency")}
    plant = functools.partial(make_plant, settings.plant, model=settings.mpc.pursuer, **flaws)
    return Physics(settings.mpc, settings.solver, make_sensor(settings), plant)


def make_agent(
    method: Recipe,
    seeds: Sequence[int],
    bridges: Sequence[float],
    settings: SimulationSettings,
    crowd: Crowd | None = None,
) -> Agent:
    """What steers a row for each seed. `bridges` are the longest intervals that are no gap to each sensor."""
    if (own := _users_controller(method)) is not None:
        return UsersAgent([_controller(method, own, seed, settings) for seed in seeds], settings.mpc)
    forecaster = forecaster_for(settings.mpc, method, seeds, settings.device, settings.dtype, bridges)
    latency = settings.latency if settings.learn_model or settings.compensate else 0.0
    problem = with_room(settings.mpc) if settings.team else settings.mpc
    controller = Controller(problem, len(seeds), settings.solver, latency, settings.learn_model)
    if crowd and settings.mpc.avoid:
        return AvoidingAgent(forecaster, controller, crowd)
    return MPCAgent(forecaster, controller)


def batching_of(method: Recipe, settings: SimulationSettings) -> str:
    """Which of a method's runs one agent may steer: `all`, those of one `seed`, or each `alone`."""
    return "all" if _users_controller(method) else batching(method, settings.mpc.step, settings.mpc.horizon)


def _users_controller(method: Recipe) -> Any:
    """The object or class that a method names, if that is a policy or a controller and no predictor."""
    own = PREDICTORS.find(method.name) if method.kind == "class" else method.given
    kind = own if isinstance(own, type) else type(own)
    steers = issubclass(kind, Policy) or (hasattr(kind, "command") and hasattr(kind, "observe"))
    return own if steers else None


def _controller(method: Recipe, own: Any, seed: int, settings: SimulationSettings) -> Any:
    """A copy of the user's object, or one of their class, which may take the `seed` and the `problem`."""
    options = {key: copied(value) for key, value in method.options.items() if key != "label"}
    if not isinstance(own, type):
        for option in options:
            raise SalocError(f"{method.name} is made already, so it takes no {option!r}.")
        return copied(own)
    options = accepted(own, {"seed": seed, "problem": settings.mpc}, ["seed", "problem"]) | options
    check_options(method.name, own, options)
    return make(method.name, own, options)
