"""One simulated run, from settings to run folder."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from saloc_torch.control.controller import Controller
from saloc_torch.experiments.folders import new_folder
from saloc_torch.experiments.parts import make_forecaster, make_pursuer, make_target
from saloc_torch.experiments.run_settings import RunSettings
from saloc_torch.forecasting.forecasters import Forecaster, PlanReader
from saloc_torch.methods.recipes import Recipe, resolve_method
from saloc_torch.report.recorder import Recorder
from saloc_torch.report.run_folder import Run, check_run_folder, read_run
from saloc_torch.scoring.logbook import LiveLogbook
from saloc_torch.scoring.metrics import Record, Row
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.simulation import scenarios
from saloc_torch.simulation.closed_loop import ClosedLoop
from saloc_torch.tracker import Tracker


def run(settings: RunSettings | Mapping[str, Any] | None = None, /, **changes: Any) -> Run:
    """Simulate a run and write its folder. Keywords are the flags of `saloc run`, laid over `settings`.

    `method` may also be a predictor, a class or a function that makes one; `scenario` a `Scenario`, a `Track`
    or an array of t, x, y(, z). The run works on a copy.
    """
    return Simulation(RunSettings.load(settings, **changes)).run()


class Simulation:
    """Making it checks the settings and builds every part. Nothing is written until `run`.

    `recipes` are the method's and the scenario's, from a caller that has resolved them already. A
    `forecaster` stands in for the method's own.
    """

    def __init__(
        self,
        settings: RunSettings,
        recipes: tuple[Recipe, Recipe] | None = None,
        forecaster: Forecaster | None = None,
    ) -> None:
        method, scenario = recipes or (resolve_method(settings.method), scenarios.resolve(settings.scenario))
        if settings.out:
            check_run_folder(settings.out, settings.overwrite, scenario.file or "")
        self.settings = settings.model_copy(update={"method": method.spec, "scenario": scenario.spec})
        self._names = {"method": method.label, "scenario": scenario.label}
        problem = settings.mpc
        self.followed = make_target(scenario, settings.seed, settings)
        plant = make_pursuer(self.followed, settings)
        forecaster = forecaster or make_forecaster(
            method, settings.seed, settings, self.followed.longest_bridge
        )
        latency = settings.latency if settings.learn_model else 0.0
        tracker = Tracker.assembled(
            forecaster, Controller(problem, 1, settings.solver, latency, settings.learn_model)
        )
        self.loop = ClosedLoop(
            plant, self.followed.target, tracker, forecaster if isinstance(forecaster, PlanReader) else None
        )
        self.shadow = Shadow(problem, settings.solver)

    def run(self, progress: Callable[[float], None] | None = None, draw: bool = True) -> Run:
        """Run the loop, telling `progress` the time reached. If it raises, the folder says why."""

        def watch(table: str, row: Row) -> None:
            if progress and table == "trace":
                progress(row["t"][-1])

        with self.recording(watch, draw) as logbook:
            self.loop.run(self.followed.duration, logbook)
        return self._recorded

    @contextlib.contextmanager
    def recording(self, watch: Record, draw: bool) -> Iterator[LiveLogbook]:
        """The run folder's logbook, finished however the block ends. `watch` sees each row first."""
        settings, names = self.settings, self._names
        about = {**names, "seed": settings.seed, "solver": settings.solver, "plant": settings.plant}
        self.folder = settings.out or new_folder(*names.values())
        recorder = Recorder(self.folder, settings, about, settings.overwrite)

        def record(table: str, row: Row) -> None:
            watch(table, row)
            recorder.record(table, row)

        try:
            yield LiveLogbook(settings.mpc, record, self.shadow, 100, False)
        except KeyboardInterrupt:
            recorder.finish("interrupted", "Stopped by a signal.", draw=draw)
            raise
        except Exception as error:
            recorder.finish("failed", f"{type(error).__name__}: {error}", draw=draw)
            raise
        recorder.finish(draw=draw)
        self._recorded = read_run(self.folder)
