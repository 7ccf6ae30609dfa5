"""One simulated run, from settings to run folder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from saloc_torch.control.learning.mpc import LearningMPC
from saloc_torch.control.solvers import make_solver
from saloc_torch.errors import unknown_name
from saloc_torch.experiments.parts import label, make_forecaster, new_folder, pinned
from saloc_torch.experiments.run_settings import DEFAULT_DURATION, LoopSettings, RunSettings
from saloc_torch.plugins import Spec, split_spec
from saloc_torch.report.recorder import Recorder
from saloc_torch.report.run_folder import Run, check_free
from saloc_torch.scoring.metrics import Row
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.sightings import LONGEST_BRIDGE, TICK
from saloc_torch.simulation.closed_loop import ClosedLoop
from saloc_torch.simulation.plants import at_rest, make_plant
from saloc_torch.simulation.scenarios import make_scenario
from saloc_torch.simulation.targets import DroneTarget, ReplayedTarget, Sensor, names_a_file
from saloc_torch.tracks.reader import read_track
from saloc_torch.tracks.track import Track

START_OFFSET = np.array([-0.3, 0.0, 0.0])


def run(settings: RunSettings | None = None, /, **changes: Any) -> Run:
    """Simulate a run and write its folder. Keywords are the flags of `saloc run`, laid over `settings`."""
    return Simulation((settings or RunSettings()).changed(**changes)).run()


@dataclass(frozen=True)
class SimulatedTarget:
    """A scenario or a track file, ready to be followed."""

    target: DroneTarget | ReplayedTarget
    duration: float
    track: Track | None = None

    @property
    def longest_bridge(self) -> float:
        return self.track.longest_bridge if self.track else LONGEST_BRIDGE


def make_target(scenario: Spec, seed: int, settings: LoopSettings, dropout: float = 0.0) -> SimulatedTarget:
    """The target of a scenario or a track file, and for how long to follow it."""
    sensor, problem = Sensor(settings.noise, dropout, seed), settings.mpc
    if names_a_file(scenario):
        file, options = split_spec(scenario)
        for option in options.keys() - {"label"}:
            raise unknown_name("track option", option, ["label"])
        track = read_track(file, settings.track)
        duration = min(settings.duration or track.duration, track.duration)
        return SimulatedTarget(ReplayedTarget(track, problem, sensor), duration, track)
    drone = DroneTarget(make_scenario(scenario, seed), problem, make_solver(settings.solver, problem), sensor)
    return SimulatedTarget(drone, settings.duration or DEFAULT_DURATION)


class Simulation:
    """Making it checks the settings and builds every part. Nothing is written until `run`."""

    def __init__(self, settings: RunSettings) -> None:
        if settings.out:
            check_free(settings.out, settings.overwrite, split_spec(settings.scenario)[0])
        self.settings = settings = settings.model_copy(
            update={"method": pinned(settings.method), "scenario": pinned(settings.scenario)}
        )
        problem = settings.mpc
        self.followed = make_target(settings.scenario, settings.seed, settings, settings.dropout)
        start = at_rest(self.followed.target.start + START_OFFSET)
        solver = make_solver(settings.solver, problem)
        self.loop = ClosedLoop(
            plant=make_plant(
                settings.plant, start, problem.model, settings.mass_error, settings.wind, settings.latency
            ),
            target=self.followed.target,
            forecaster=make_forecaster(
                settings.method, settings.seed, settings, problem, self.followed.longest_bridge
            ),
            controller=LearningMPC(solver, problem, TICK, settings.latency)
            if settings.learn_model
            else solver,
            shadow=Shadow(start, problem, make_solver(settings.solver, problem)),
            problem=problem,
        )

    def run(self, progress: Callable[[float], None] | None = None, draw: bool = True) -> Run:
        """Run the loop, telling `progress` the time reached. If it raises, the folder says why."""
        settings = self.settings
        names = {"method": label(settings.method), "scenario": label(settings.scenario)}
        about = {**names, "seed": settings.seed, "solver": settings.solver, "plant": settings.plant}
        self.folder = settings.out or new_folder(*names.values())
        recorder = Recorder(self.folder, settings, about, settings.overwrite)

        def record(table: str, row: Row) -> None:
            recorder.record(table, row)
            if progress and table == "trace":
                progress(row["t"])

        try:
            self.loop.run(self.followed.duration, record)
        except KeyboardInterrupt:
            recorder.finish("interrupted", "Stopped by a signal.", draw=draw)
            raise
        except Exception as error:
            recorder.finish("failed", f"{type(error).__name__}: {error}", draw=draw)
            raise
        return recorder.finish(draw=draw)
