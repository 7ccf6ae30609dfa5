"""From a flight's settings to its target."""

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.experiments.fly_settings import FlySettings
from saloc_torch.experiments.parts import make_target
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.preflight import check_path
from saloc_torch.flight.sources import PositionSource
from saloc_torch.methods.plugins import Registry, Spec, check_options, make, split_spec
from saloc_torch.methods.recipes import Recipe
from saloc_torch.simulation.scenarios import Scenario, make_scenario
from saloc_torch.simulation.targets import SimulatedTarget

SOURCES = Registry("source", "saloc_torch.sources", {})
REHEARSAL_STEP = 0.1  # seconds


def make_source(spec: Spec) -> PositionSource:
    name, options = split_spec(spec)
    if ":" not in name and name not in SOURCES.locations():
        raise SalocError(f"A source is given as file.py:Class or package.module:Class, not {name!r}.")
    maker = SOURCES.find(name)
    check_options(name, maker, options)
    return make(name, maker, options)


def scripted_target(scenario: Recipe, settings: FlySettings, envelope: Envelope) -> SimulatedTarget:
    """The scenario or track file, if it fits the fence, along with a pursuer above a second drone."""
    scripted = make_target(scenario, settings.seed, settings)
    end = scripted.duration + settings.mpc.horizon * settings.mpc.step
    if track := scripted.track:
        times, positions = track.times[track.times <= end], track.positions[track.times <= end]
    else:
        times = np.arange(0, end, REHEARSAL_STEP)
        positions = _rehearsed(make_scenario(scenario, settings.seed, settings.track), times)
    name = scenario.label
    check_path(name, times, positions, envelope)
    if height := settings.height_above(is_real=bool(settings.target_uri)):
        check_path(f"A pursuer over {name}", times, positions + np.array([0, 0, height]), envelope)
    if settings.target_uri and (obstacle := envelope.obstacle_on(*positions)):
        raise SalocError(f"The second drone would fly {name} into the obstacle at {obstacle.at}.")
    return scripted


def _rehearsed(scenario: Scenario, times: Array) -> Array:
    """Where a scenario leads a perfect target. One that reacts is chased closely, so its path is a guess."""
    path = [np.asarray(scenario.start(), dtype=float)]
    for time in times[:-1]:
        pursuer = path[max(0, len(path) - 4)]
        path.append(scenario.reference(np.array([time, time + REHEARSAL_STEP]), path[-1], pursuer)[1, :3])
    return np.array(path)
