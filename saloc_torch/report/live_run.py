"""The run folder of a Tracker in its user's own loop."""

import weakref
from collections.abc import Sequence

from saloc_torch.arrays import Array
from saloc_torch.control.solvers import make_solver
from saloc_torch.report.recorder import Recorder
from saloc_torch.report.run_folder import Run
from saloc_torch.scoring.hindsight import Hindsight, Moment
from saloc_torch.scoring.logbook import Decision, Logbook
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.settings import OBJECT_MARK
from saloc_torch.sightings import Sample
from saloc_torch.tracker_settings import TrackerSettings

TARGET = "a live target"


class _Recorded(TrackerSettings):
    """Settings of a run, which can be repeated in simulation once a scenario is named."""

    scenario: str = OBJECT_MARK + TARGET


class LiveRun:
    def __init__(self, settings: TrackerSettings, method: str) -> None:
        assert settings.out is not None
        problem = settings.mpc
        shadow = Shadow(problem, make_solver(settings.solver, problem))
        about = {"method": method, "scenario": TARGET, "seed": settings.seed, "solver": settings.solver}
        self._recorder = Recorder(
            settings.out.absolute(),
            _Recorded(**dict(settings)),
            about | {"plant": "external"},
            settings.overwrite,
        )
        self._hindsight = Hindsight(Logbook(problem, self._recorder.record, shadow, learned=True), problem)
        self._run: Run | None = None
        # A script that never closes its Tracker still leaves a whole folder, but for the figure.
        self._at_exit = weakref.finalize(self, _finish_unclosed, self._hindsight, self._recorder)

    def add(self, time: float, state: Array, decision: Decision, samples: Sequence[Sample]) -> None:
        self._hindsight.add(Moment(time, state, decision), samples)

    def finish(self, status: str, reason: str, start_time: float | None) -> Run | None:
        if self._at_exit.detach():
            self._hindsight.finish()
            self._run = self._recorder.finish(status, reason, start_time=start_time)
        return self._run


def _finish_unclosed(hindsight: Hindsight, recorder: Recorder) -> None:
    hindsight.finish()
    recorder.finish("interrupted", "The Tracker was never closed.", draw=False)
