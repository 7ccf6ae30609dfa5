"""From settings and recipes to the parts of a simulated loop."""

from dataclasses import dataclass

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.follow import Follow
from saloc_torch.control.solvers import make_solver
from saloc_torch.experiments.run_settings import (
    DEFAULT_DURATION,
    LoopSettings,
    SensorSettings,
    SimulationSettings,
)
from saloc_torch.forecasting.forecasters import Forecaster
from saloc_torch.methods.recipes import Recipe
from saloc_torch.sightings import BRIDGED_INTERVALS, LONGEST_BRIDGE
from saloc_torch.simulation.interfaces import Plant
from saloc_torch.simulation.plants import make_plant
from saloc_torch.simulation.scenarios import lasting, make_scenario, track_of
from saloc_torch.simulation.targets import DroneTarget, ReplayedTarget, Sensor
from saloc_torch.tracker_parts import forecaster_for
from saloc_torch.tracks.track import Track

START_OFFSET = np.array([-0.3, 0.0, 0.0])


@dataclass(frozen=True)
class SimulatedTarget:
    """A scenario or a track, ready to be followed."""

    target: DroneTarget | ReplayedTarget
    duration: float
    longest_bridge: float
    track: Track | None = None


def make_target(scenario: Recipe, seed: int, settings: LoopSettings) -> SimulatedTarget:
    """The target of a scenario or a track, and for how long to follow it."""
    sensor, problem = make_sensor(settings, settings.noise, seed), settings.mpc.for_target()
    if track := track_of(scenario, settings.track):
        duration = min(settings.duration or track.duration, track.duration)
        return SimulatedTarget(
            ReplayedTarget(track, problem, sensor), duration, longest_bridge(sensor, track), track
        )
    flown, ahead = make_scenario(scenario, seed, settings.track), problem.horizon * problem.step
    drone = DroneTarget(flown, problem, make_solver(settings.solver, problem), sensor)
    duration = settings.duration or DEFAULT_DURATION
    if (lasts := lasting(flown, duration + ahead)) < duration + ahead:
        duration = lasts - ahead
    return SimulatedTarget(drone, duration, longest_bridge(sensor))


def make_sensor(settings: object, noise: float, seed: int) -> Sensor:
    """The sensor of these settings, which is only noisy unless they say more."""
    faults = settings if isinstance(settings, SensorSettings) else SensorSettings()
    return Sensor(noise, faults.dropout, seed, faults.sensor_rate, faults.sensor_delay)


def longest_bridge(sensor: Sensor, track: Track | None = None) -> float:
    """The longest time between two of the sensor's samples that is no gap."""
    own = track.longest_bridge if track else LONGEST_BRIDGE
    return max(own, BRIDGED_INTERVALS / sensor.rate) if sensor.rate else own


def make_pursuer(target: SimulatedTarget, settings: SimulationSettings) -> Plant:
    """The simulated pursuer, at rest beside the target's start."""
    vehicle = settings.mpc.pursuer
    start = vehicle.at_rest(target.target.start + start_offset(settings.follow))
    return make_plant(settings.plant, start, vehicle, settings.mass_error, settings.wind, settings.latency)


def start_offset(follow: Follow) -> Array:
    """From a target's start to its pursuer's: the wanted place behind it, or without a distance, 0.3 m."""
    return np.array([-follow.distance or START_OFFSET[0], 0.0, follow.height])


def make_forecaster(
    method: Recipe, seed: int, settings: LoopSettings, bridge: float = LONGEST_BRIDGE
) -> Forecaster:
    """The method's forecaster for the MPC of these settings."""
    return forecaster_for(settings.mpc, method, seed, settings, bridge)
