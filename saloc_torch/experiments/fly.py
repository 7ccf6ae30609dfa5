"""One flight, from settings to run folder."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import LONGEST_BRIDGE
from saloc_torch.errors import SalocError
from saloc_torch.experiments.fly_settings import FlySettings
from saloc_torch.experiments.parts import make_target
from saloc_torch.experiments.run_settings import DEFAULT_DURATION
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.messages import DronePlan, FlightPlan, Go, SavedSettings
from saloc_torch.flight.guardian.preflight import check_path
from saloc_torch.flight.host import Guardian, PositionSource, serve_source
from saloc_torch.flight.link.connection import check_uri
from saloc_torch.flight.profiles import make_profile
from saloc_torch.flight.tracking import ScriptedTarget, Tracking
from saloc_torch.methods.build import OPTIMAL
from saloc_torch.methods.plugins import Registry, Spec, check_options, make, split_spec
from saloc_torch.methods.recipes import Recipe, resolve_method
from saloc_torch.report.run_folder import Run, check_run_folder, new_folder, read_run
from saloc_torch.sensing.preparation import forecaster_for
from saloc_torch.simulation import scenarios
from saloc_torch.simulation.scenarios import Scenario, make_scenario
from saloc_torch.simulation.targets import SimulatedTarget

DRY_RUN_DURATION = 5.0
SOURCES = Registry("source", "saloc_torch.sources", {})
REHEARSAL_STEP = 0.1  # seconds


class Flight:
    """Making it checks the settings. A `with` block connects and checks the drones, and `fly` flies them.

    The target is `source` if one is given, or else what the settings name. A guardian process owns the
    drones, and lands them if this one fails. With a simulator's `clock`, the guardian is a thread instead.

    Args:
        settings: a `FlySettings`, or a mapping of them.
        source: a target of your own: an object whose `read()` gives the new (time, position) pairs.
        clock: a simulator's, in place of the wall clock.

    >>> flight = Flight({"uri": "udp://127.0.0.1:19850", "method": "hold"})  # no link is opened yet
    >>> flight.settings.method
    'hold'
    """

    def __init__(
        self, settings: FlySettings, source: PositionSource | None = None, clock: Clock | None = None
    ) -> None:
        settings = FlySettings.load(settings)
        check_uri(settings.uri)
        if settings.target_uri is not None:
            check_uri(settings.target_uri)
        method, scenario = resolve_method(settings.method), scenarios.resolve(settings.scenario)
        if settings.out:
            check_run_folder(settings.out, settings.overwrite, scenario.file or "")
        pins = {"method": method.spec, "scenario": scenario.spec}
        if settings.source is not None:
            pins["source"] = resolve_method(settings.source).spec
        self.settings = settings = settings.model_copy(update=pins)
        self._clock, envelope = clock, Envelope(settings.safety, settings.mpc.max_tilt, settings.obstacles)
        self._source = _checked_source(settings, method, source)
        has_source = self._source is not None or bool(settings.target_topic)
        is_real = has_source or settings.listen or settings.follows_a_rigid_body
        scripted = None if is_real else scripted_target(scenario, settings, envelope)
        self.track = scripted.track if scripted else None
        self.duration = scripted.duration if scripted else settings.duration or DEFAULT_DURATION
        if settings.dry_run:
            self.duration = min(self.duration, DRY_RUN_DURATION)
        self._script = ScriptedTarget(scripted, scripted.longest_bridge, self.duration) if scripted else None
        self._plan = _plan(settings, scripted.start if scripted else None, has_source)
        bridge = scripted.longest_bridge if scripted and not settings.target_uri else LONGEST_BRIDGE
        self._forecaster = forecaster_for(
            settings.mpc, method, [settings.seed], settings.device, settings.dtype, [bridge]
        )
        self._names = {"method": method.label, "scenario": scenario.label if scripted else "a real target"}
        self._guardian: Guardian | None = None
        self._drones: list[str] = []
        self.run: Run | None = None
        """What `fly` recorded, even if it then raised."""

    def __enter__(self) -> Self:
        settings, source = self.settings, self._source
        with contextlib.ExitStack() as resources:
            if settings.target_topic:
                from saloc_torch.ros.source import TopicSource

                source = resources.enter_context(contextlib.closing(TopicSource(settings.target_topic)))
            guardian = resources.enter_context(contextlib.closing(Guardian(self._clock)))
            sockets = guardian.sockets
            if source is not None:
                guardian.start_job("source", functools.partial(serve_source, source, sockets.source))
            guardian.send(self._plan)
            tracking = Tracking(
                self._plan,
                sockets.tracker,
                self._forecaster,
                self._script,
                settings.solver,
                settings.learn_model,
            )
            self._drones, starts = guardian.receive()
            tracking.warm_up(starts)
            guardian.start_job("tracker", functools.partial(tracking.run, self.duration))
            self._resources = resources.pop_all()
        self._guardian = guardian
        return self

    def __exit__(self, *error: object) -> None:
        self._guardian, self._drones = None, []
        self._resources.close()

    def describe(self) -> str:
        """What is about to happen, for a person to confirm."""
        names, limits = self._names, self.settings.safety
        plan = (
            f"It will follow {names['scenario']} with {names['method']} for {self.duration:g} s, between "
            f"{limits.fence_low} and {limits.fence_high} m. Ctrl-C lands; a second Ctrl-C cuts the motors."
        )
        return "\n".join([*self._drones, plan])

    def fly(self, show: Callable[[str], None] = lambda event: None, draw: bool = True) -> Run:
        """Fly now, telling `show` each event. The summary's `status` and `reason` say how it ended.

        After a signal it lands and writes the folder too, then raises KeyboardInterrupt.
        """
        if not self._guardian or self.run:
            raise SalocError("A Flight flies once, inside its `with` block.")
        settings, names = self.settings, self._names
        about = {**names, "seed": settings.seed, "solver": settings.solver, "plant": "crazyflie"}
        folder = settings.out or new_folder(*names.values())
        # Weights that were left unset have followed the drone's mass.
        flown = replace(settings.mpc, command_weights=self._plan.drones[0].problem.command_weights)
        saved = SavedSettings(settings.model_copy(update={"mpc": flown}).to_yaml(), settings.repeatable)
        go = Go(folder.absolute(), saved, about, settings.overwrite, draw)
        try:
            signalled = self._guardian.fly(go, show)
        finally:
            if not settings.out and not any(folder.iterdir()):
                folder.rmdir()  # the flight was refused
        self.run = read_run(folder)
        if signalled:
            raise KeyboardInterrupt
        return self.run


def _plan(settings: FlySettings, start: Array | None, has_source: bool) -> FlightPlan:
    def drone(name: str, uri: str, spec: Spec) -> DronePlan:
        profile = make_profile(spec)
        return DronePlan(name, uri, profile, settings.problem_for(profile))

    drones = [drone("pursuer", settings.uri, settings.drone)]
    if settings.target_uri and not settings.listen:
        target = drone("target", settings.target_uri, settings.target_drone or settings.drone)
        drones.append(target._replace(problem=target.problem.for_target()))
    return FlightPlan(
        drones=drones,
        listen_uri=settings.target_uri if settings.listen else None,
        has_source=has_source,
        mocap=settings.mocap,
        start=start,
        offset=settings.height_above(is_real=start is None or len(drones) > 1),
        limits=settings.safety,
        connect_timeout=settings.connect_timeout,
        dry_run=settings.dry_run,
    )


def _checked_source(
    settings: FlySettings, method: Recipe, source: PositionSource | None
) -> PositionSource | None:
    named = settings.source or settings.target_topic or settings.follows_a_rigid_body
    if source is not None and (named or settings.target_uri):
        raise SalocError("Give one target: a source, a target_uri, a target_topic or a mocap.target.")
    unscripted = source is not None or named or settings.listen
    if unscripted and method.name == OPTIMAL:
        raise SalocError("The method `optimal` needs a target whose plan is known.")
    if unscripted or settings.target_uri:
        settings.check_offset()
    source = make_source(settings.source) if settings.source else source
    if not (source is None or isinstance(source, PositionSource)):
        raise SalocError(f"A source needs a method read(), and {type(source).__name__} has none.")
    return source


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
