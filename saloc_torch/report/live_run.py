"""The run folder of a Tracker in its user's own loop."""

import contextlib
import math
import warnings
import weakref
from collections.abc import Sequence

from saloc_torch.control.settings import TrackerSettings
from saloc_torch.core.arrays import Array
from saloc_torch.core.settings import OBJECT_MARK
from saloc_torch.core.sightings import Sample
from saloc_torch.errors import SalocError
from saloc_torch.report.recorder import Recorder
from saloc_torch.report.run_folder import Run, read_run
from saloc_torch.scoring.hindsight import Hindsight, Moment
from saloc_torch.scoring.logbook import Decision, LiveLogbook
from saloc_torch.scoring.shadow import Shadow

TARGET = "a live target"
CHUNK = 10  # ticks that are scored at once: few enough not to hold up a command


class _Recorded(TrackerSettings):
    """Settings of a run, which can be repeated in simulation once a scenario is named."""

    scenario: str = OBJECT_MARK + TARGET


class LiveRun:
    def __init__(self, settings: TrackerSettings, method: str) -> None:
        assert settings.out is not None
        problem = settings.mpc
        shadow = Shadow(problem, settings.solver)
        about = {"method": method, "scenario": TARGET, "seed": settings.seed, "solver": settings.solver}
        self._recorder = Recorder(
            settings.out.absolute(),
            _Recorded(**dict(settings)),
            about | {"plant": "external"},
            settings.overwrite,
        )
        self._hindsight = Hindsight(LiveLogbook(problem, self._recorder.record, shadow, CHUNK), problem)
        self._run: Run | None = None
        self._has_failed, self._start, self._end = False, math.inf, -math.inf
        # A script that never closes its Tracker still leaves a whole folder, but for the figure.
        self._at_exit = weakref.finalize(self, _finish_unclosed, self._hindsight, self._recorder)

    def add(self, time: float, state: Array, decision: Decision, samples: Sequence[Sample]) -> None:
        """Whatever becomes of the disk, the pursuer must go on being steered."""
        self._start, self._end = min(self._start, time), time
        if not self._has_failed:
            try:
                self._hindsight.add(Moment(time, state, decision), samples)
            except SalocError as error:
                self._has_failed = True
                warnings.warn(
                    f"{error} The Tracker goes on steering, unrecorded.", RuntimeWarning, stacklevel=4
                )

    def finish(self, status: str, reason: str, start_time: float | None) -> Run | None:
        if self._at_exit.detach():
            recorder = self._recorder
            with contextlib.suppress(SalocError):  # the recorder says it again
                self._hindsight.finish()
            try:
                recorder.finish(status, reason, start_time=start_time)
            except SalocError as error:
                kept, whole = recorder.written_until, max(0.0, self._end - self._start)
                lost = f"{error} Of {whole:.1f} s, all after {kept:.1f} s is lost, and so is the figure."
                warnings.warn(lost, RuntimeWarning, stacklevel=3)
                with contextlib.suppress(SalocError):  # the folder may be gone altogether
                    self._run = read_run(recorder.folder)
                    self._run.summary.update(status="failed", reason=lost, start_time=start_time)
            else:
                self._run = read_run(recorder.folder)
        return self._run


def _finish_unclosed(hindsight: Hindsight, recorder: Recorder) -> None:
    with contextlib.suppress(SalocError):
        hindsight.finish()
    recorder.finish("interrupted", "The Tracker was never closed.", draw=False)
