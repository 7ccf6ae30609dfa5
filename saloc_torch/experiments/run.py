"""Simulated runs, from settings to run folders: one, or a batch in one closed loop."""

import contextlib
import copy
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from saloc_torch.errors import SalocError
from saloc_torch.experiments.parts import among_others, batching_of, make_agent, make_physics, make_script
from saloc_torch.experiments.run_settings import RunSettings
from saloc_torch.methods.checkpoint import SECTION, read_checkpoint, save_checkpoint
from saloc_torch.methods.plugins import Spec
from saloc_torch.methods.recipes import Recipe, resolve_method
from saloc_torch.predictors.base import Predictor
from saloc_torch.report.recorder import Recorder
from saloc_torch.report.run_folder import PREDICTOR_FILE, Run, check_run_folder, new_folder, read_run
from saloc_torch.scoring.team import TeamRecord
from saloc_torch.simulation import scenarios
from saloc_torch.simulation.agents import Agent, MPCAgent
from saloc_torch.simulation.closed_loop import ClosedLoop, Crew
from saloc_torch.simulation.targets import Script
from saloc_torch.simulation.teams import Link, Seat, Squad, TeamWorld, on_a_ring
from saloc_torch.simulation.world import World


def run(settings: RunSettings | Mapping[str, Any] | None = None, /, **changes: Any) -> Run:
    """Simulate a run and write its folder.

    `method` may also be a predictor, a class or a function that makes one, a `Policy`, or a controller with a
    Tracker's `observe` and `command`; `scenario` a `Scenario`, a `Track` or an array of t, x, y(, z). The run
    works on a copy, and its `predictor` is that copy with all that it learned.

    Args:
        settings: a `RunSettings`, a settings file, or any mapping.
        changes: the flags of `saloc run`, which are the fields of `RunSettings`, laid over `settings`.

    >>> import tempfile
    >>> run({"scenario": "star"}, method="hold", duration=0.2, out=tempfile.mkdtemp()).summary["status"]
    'finished'
    """
    return Simulation(RunSettings.load(settings, **changes)).run()


@dataclass(frozen=True, eq=False)
class Planned:
    """A run of a batch."""

    settings: RunSettings
    method: Recipe
    scenario: Recipe
    about: dict[str, Any] = field(default_factory=dict)
    """For its summary, beside the usual facts or in their place."""


class Simulations:
    """Runs whose settings differ only in method, scenario and seed, as the rows of one closed loop.

    Making it builds every part, and writes nothing. Runs with the very same method share a predictor's
    calls, and those with the very same scenario a target, unless that reacts to them.
    """

    def __init__(self, planned: Sequence[Planned]) -> None:
        self.errors: dict[Planned, Exception] = {}
        """Why each run that has failed did so. It harms no other."""
        self.scripts: dict[Planned, Script] = {}
        self.crews: list[Crew] = []
        self._rows: list[Planned] = []
        self._shared: dict[tuple[Recipe, int | None], Script] = {}
        settings = self._settings = planned[0].settings
        if team := settings.team:
            settings = self._settings = settings.model_copy(update={"mpc": on_a_ring(settings.mpc, team)})
        self._links = {each: Link(team, each.settings.seed) for each in planned} if team else {}
        physics, seats = make_physics(settings), list[Seat]()
        for each in planned:
            with self._failing([each]):
                self.scripts[each] = self._script(each)
        for runs in self._alike():
            with self._failing(runs):
                bridges = [physics.sensor.longest_bridge(self.scripts[each].track) for each in runs]
                agent = make_agent(
                    runs[0].method,
                    [each.settings.seed for each in runs],
                    bridges,
                    settings,
                    self.scripts[runs[0]].crowd,
                )
                seats += self._seated(agent, runs) if team else []
                self.crews.append(Crew(agent, slice(len(self._rows), len(self._rows) + len(runs))))
                self._rows += runs
        if rows := self._rows:
            scripts, seeds = [self.scripts[each] for each in rows], [each.settings.seed for each in rows]
            self._world = TeamWorld(physics, scripts, seats) if team else World(physics, scripts, seeds)

    def run(
        self,
        folder_of: Callable[[Planned], Path],
        progress: Callable[[float], None] | None = None,
        draw: bool = False,
    ) -> None:
        """Run the loop, telling `progress` the time reached. However a run ends, its folder says why."""
        recorders: dict[Planned, Recorder] = {}
        teams, going = dict[Planned, TeamRecord](), Counter(self._rows)

        def ended(row: int, error: Exception | None) -> None:
            going[each := self._rows[row]] -= 1
            if error:
                self.errors.setdefault(each, error)
            if not going[each]:
                facts = teams[each].finish(self._links[each].bytes_per_second) if teams else {}
                recorders.pop(each).finish(*_ending(self.errors.get(each)), draw=draw, **facts)

        try:
            for each, size in going.items():
                recorders[each] = self._recorder(each, folder_of(each))
                if self._links:
                    teams[each] = TeamRecord(recorders[each].record, size)
            if recorders:
                ticks = [self.scripts[each].ticks for each in self._rows]
                records = [
                    teams[each].records.pop(0) if teams else recorders[each].record for each in self._rows
                ]
                ClosedLoop(self._world, self.crews, ticks, records, ended).run(progress)
        except BaseException as error:
            for recorder in recorders.values():
                with contextlib.suppress(SalocError):  # the first error is the cause
                    recorder.finish(*_ending(error), draw=draw)
            raise

    @contextlib.contextmanager
    def _failing(self, runs: Sequence[Planned]) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.errors |= dict.fromkeys(runs, error)

    def _alike(self) -> Iterator[list[Planned]]:
        """The groups of runs that one agent can steer."""
        by_method: dict[Recipe, list[Planned]] = defaultdict(list)
        for each in self.scripts:
            by_method[each.method] += [each] * (each.settings.team.size if each.settings.team else 1)
        for method, runs in by_method.items():
            groups, batching = defaultdict(list), "alone"
            with contextlib.suppress(Exception):  # each run then meets the error itself
                batching = batching_of(method, runs[0].settings) if len(runs) > 1 else "alone"
            for row, each in enumerate(runs):
                # In a crowd, the bodies are the streams of a run's predictor.
                own = "alone" if self.scripts[each].crowd and each.settings.avoid else batching
                groups[{"all": None, "seed": each.settings.seed, "alone": row}[own]].append(each)
            yield from groups.values()

    def _seated(self, agent: Agent, runs: Sequence[Planned]) -> list[Seat]:
        """Give each of an agent's rows the next place in its run's team."""
        if not isinstance(agent, MPCAgent):
            raise SalocError(f"{runs[0].method.label} shares no plan, so it cannot be one of a team.")
        seats = [self._links[each].next_seat() for each in runs]
        agent.squad = Squad(seats, agent.forecaster, self._settings.mpc.horizon)
        return seats

    def _script(self, each: Planned) -> Script:
        scenario, seed = each.scenario, each.settings.seed
        if not (script := self._shared.get((scenario, None)) or self._shared.get((scenario, seed))):
            script = make_script(scenario, seed, self._settings)
            _ = script.start  # a user's code, which may raise
            script = among_others(script, scenario, self._settings)
            if "pursuer" not in (swayed := script.swayed_by):
                self._shared[scenario, seed if swayed else None] = script
        return script

    def _recorder(self, each: Planned, folder: Path) -> Recorder:
        settings, script = each.settings, self.scripts[each]
        about = {"method": each.method.label, "scenario": each.scenario.label, "seed": settings.seed}
        about |= {"solver": settings.solver, "plant": settings.plant} | each.about
        if isinstance(script.motion, scenarios.Switching):
            about["switch_times"] = scenarios.switch_times(script.motion, script.duration)
        return Recorder(folder, settings, about, settings.overwrite, real_time=False, study=bool(each.about))


def _ending(error: BaseException | None) -> tuple[str, str]:
    """The status and the reason."""
    if isinstance(error, Exception):
        return "failed", f"{type(error).__name__}: {error}"
    return ("interrupted", "Stopped by a signal.") if error else ("finished", "")


class Simulation:
    """One run. Making it checks the settings and builds every part. Nothing is written until `run`."""

    def __init__(self, settings: RunSettings) -> None:
        method, scenario = resolve_method(settings.method), scenarios.resolve(settings.scenario)
        if settings.out:
            check_run_folder(settings.out, settings.overwrite, scenario.file or "")
            if method.file and Path(method.file).resolve() == (settings.out / PREDICTOR_FILE).resolve():
                raise SalocError(
                    f"A run in {settings.out} would replace its own method. Choose another --out."
                )
        self.settings = settings.model_copy(update={"method": method.spec, "scenario": scenario.spec})
        self._planned = Planned(self.settings, method, scenario)
        self._batch = Simulations([self._planned])
        self._raise_any_error()
        self.script = self._batch.scripts[self._planned]
        forecaster = getattr(self._batch.crews[0].agent, "forecaster", None)
        self._predictor: Predictor | None = forecaster and forecaster.predictor
        self._saved_as = _description(method, self._predictor) if settings.save_predictor else None

    def run(self, draw: bool = True) -> Run:
        """`record`, and read the folder back."""
        self.record(draw=draw)
        # What was made in inference mode could be neither trained nor loaded into.
        return replace(read_run(self.folder), predictor=copy.deepcopy(self._predictor))

    def record(self, progress: Callable[[float], None] | None = None, draw: bool = True) -> None:
        """Run the loop, telling `progress` the time reached. If it raises, the folder says why."""
        self.folder = self.settings.out or new_folder(
            self._planned.method.label, self._planned.scenario.label
        )
        self._batch.run(lambda _: self.folder, progress, draw)
        self._raise_any_error()
        if (
            self._predictor and self._predictor.outlier_gate.stream_shape
        ):  # a team's first, or a crowd's target
            self._predictor.select_streams([getattr(self._batch.crews[0].agent, "target_row", 0)])
            self._predictor.outlier_gate.stream_shape = ()
        if self._predictor and self._saved_as:
            try:
                save_checkpoint(
                    self.folder / PREDICTOR_FILE, self._saved_as, self._predictor, with_state=True
                )
            except (OSError, RuntimeError) as error:
                raise SalocError(
                    f"Cannot write {self.folder / PREDICTOR_FILE}: {error}. The run is kept."
                ) from None

    def _raise_any_error(self) -> None:
        for error in self._batch.errors.values():
            raise error


def _description(method: Recipe, predictor: Predictor | None) -> Spec:
    """What a checkpoint must say for this learner to be made again."""
    if predictor is None:
        raise SalocError(f"{method.label} has no predictor to save.")
    if method.objects:
        raise SalocError(
            f"{method.label} is a Python object, which no file can describe. Name its class as "
            "file.py:Class, or keep the run's `predictor` yourself."
        )
    spec = (
        read_checkpoint(Path(method.name))[SECTION]["method"] if method.kind == "checkpoint" else method.spec
    )
    spec = spec if isinstance(spec, dict) else {"name": spec}
    return (
        spec | {"coverage": round(1 - predictor.calibration.allowed, 12)} if predictor.calibration else spec
    )
