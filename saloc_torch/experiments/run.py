"""One simulated run, from settings to run folder."""

from collections.abc import Callable
from typing import Any

from saloc_torch.control.learning.mpc import LearningMPC
from saloc_torch.control.solvers import make_solver
from saloc_torch.control.steering import PlainMPC
from saloc_torch.experiments.folders import new_folder
from saloc_torch.experiments.parts import make_forecaster, make_pursuer, make_target
from saloc_torch.experiments.run_settings import RunSettings
from saloc_torch.forecasting.forecasters import PlanReader
from saloc_torch.recipes import Recipe, resolve_method
from saloc_torch.report.recorder import Recorder
from saloc_torch.report.run_folder import Run, check_free
from saloc_torch.scoring.logbook import Logbook
from saloc_torch.scoring.metrics import Row
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.simulation import scenarios
from saloc_torch.simulation.closed_loop import ClosedLoop
from saloc_torch.tracker import Tracker


def run(settings: RunSettings | None = None, /, **changes: Any) -> Run:
    """Simulate a run and write its folder. Keywords are the flags of `saloc run`, laid over `settings`.

    `method` may also be a predictor, a class or a function that makes one; `scenario` a `Scenario`, a `Track`
    or an array of t, x, y(, z). The run works on a copy.
    """
    return Simulation((settings or RunSettings()).changed(**changes)).run()


class Simulation:
    """Making it checks the settings and builds every part. Nothing is written until `run`.

    `recipes` are the method's and the scenario's, from a caller that has resolved them already.
    """

    def __init__(self, settings: RunSettings, recipes: tuple[Recipe, Recipe] | None = None) -> None:
        method, scenario = recipes or (resolve_method(settings.method), scenarios.resolve(settings.scenario))
        if settings.out:
            check_free(settings.out, settings.overwrite, scenario.file or "")
        self.settings = settings.model_copy(update={"method": method.spec, "scenario": scenario.spec})
        self._names = {"method": method.label, "scenario": scenario.label}
        problem = settings.mpc
        self.followed = make_target(scenario, settings.seed, settings)
        plant = make_pursuer(self.followed, settings)
        forecaster = make_forecaster(method, settings.seed, settings, self.followed.longest_bridge)
        solver = make_solver(settings.solver, problem)
        steering = (
            LearningMPC(solver, problem, settings.latency)
            if settings.learn_model
            else PlainMPC(solver, problem)
        )
        tracker = Tracker.assembled(forecaster, steering, problem)
        self.loop = ClosedLoop(
            plant, self.followed.target, tracker, forecaster if isinstance(forecaster, PlanReader) else None
        )
        self._shadow = Shadow(problem, make_solver(settings.solver, problem))

    def run(self, progress: Callable[[float], None] | None = None, draw: bool = True) -> Run:
        """Run the loop, telling `progress` the time reached. If it raises, the folder says why."""
        settings, names = self.settings, self._names
        about = {**names, "seed": settings.seed, "solver": settings.solver, "plant": settings.plant}
        self.folder = settings.out or new_folder(*names.values())
        recorder = Recorder(self.folder, settings, about, settings.overwrite)

        def record(table: str, row: Row) -> None:
            recorder.record(table, row)
            if progress and table == "trace":
                progress(row["t"])

        try:
            self.loop.run(self.followed.duration, Logbook(settings.mpc, record, self._shadow))
        except KeyboardInterrupt:
            recorder.finish("interrupted", "Stopped by a signal.", draw=draw)
            raise
        except Exception as error:
            recorder.finish("failed", f"{type(error).__name__}: {error}", draw=draw)
            raise
        return recorder.finish(draw=draw)
