"""One flight, from settings to run folder."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from saloc_torch.control.solvers import make_solver
from saloc_torch.errors import SalocError
from saloc_torch.experiments.fly_settings import FlySettings
from saloc_torch.experiments.fly_targets import make_source, scripted_target
from saloc_torch.experiments.folders import new_folder
from saloc_torch.experiments.parts import make_forecaster
from saloc_torch.experiments.run_settings import DEFAULT_DURATION
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.journal import Journal
from saloc_torch.flight.guardian.pilot import Pilot
from saloc_torch.flight.guardian.preflight import check_path, wait_until_ready
from saloc_torch.flight.guardian.process import flying_process
from saloc_torch.flight.guardian.supervisor import Supervisor
from saloc_torch.flight.link.connection import check_uri
from saloc_torch.flight.link.crazyflie import Link
from saloc_torch.flight.mission import Mission, Script
from saloc_torch.flight.profiles import make_profile
from saloc_torch.flight.sources import PositionSource, RealTarget, samples_from_link, samples_from_source
from saloc_torch.flight.worker import Worker
from saloc_torch.methods import OPTIMAL
from saloc_torch.recipes import Recipe, resolve_method
from saloc_torch.report.recorder import Recorder
from saloc_torch.report.run_folder import Run, check_free
from saloc_torch.sightings import LONGEST_BRIDGE, Sample
from saloc_torch.simulation import scenarios

DRY_RUN_DURATION = 5.0
CHECK_LIFETIME = 0.5  # seconds; while a person confirms, a drone can be moved or its battery run down


class Flight:
    """Making it checks the settings. A `with` block connects and checks the drones, and `fly` flies them.

    The target is `source` if one is given, or else what the settings name.
    """

    def __init__(
        self, settings: FlySettings, source: PositionSource | None = None, clock: Clock | None = None
    ) -> None:
        check_uri(settings.uri)
        if settings.target_uri is not None:
            check_uri(settings.target_uri)
        method, scenario = resolve_method(settings.method), scenarios.resolve(settings.scenario)
        if settings.out:
            check_free(settings.out, settings.overwrite, scenario.file or "")
        pins = {"method": method.spec, "scenario": scenario.spec}
        if settings.source is not None:
            pins["source"] = resolve_method(settings.source).spec
        self.settings = settings = settings.model_copy(update=pins)
        self._clock, self._envelope = clock or Clock(), Envelope(settings.safety, settings.mpc.max_tilt)
        self._source = _checked_source(settings, method, source)
        scripted = (
            None if self._source or settings.listen else scripted_target(scenario, settings, self._envelope)
        )
        self.track = scripted.track if scripted else None
        self.duration = scripted.duration if scripted else settings.duration or DEFAULT_DURATION
        if settings.dry_run:
            self.duration = min(self.duration, DRY_RUN_DURATION)
        self._script = (
            Script(scripted.target, scripted.target.start, scripted.longest_bridge) if scripted else None
        )
        bridge = scripted.longest_bridge if scripted and not settings.target_uri else LONGEST_BRIDGE
        self._forecaster = make_forecaster(method, settings.seed, settings, bridge)
        self._names = {"method": method.label, "scenario": scenario.label if scripted else "a real target"}
        self._pilots: list[Pilot] = []
        self._target: RealTarget | None = None
        self.run: Run | None = None
        """What `fly` recorded, even if it then raised."""

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as resources:
            self._connect(resources)
            settings, pursuer = self.settings, self._pilots[0]
            self._mission = Mission(
                script=self._script,
                forecaster=self._forecaster,
                solvers=[make_solver(settings.solver, pilot.problem) for pilot in self._pilots],
                shadow_solver=make_solver(settings.solver, pursuer.problem),
                offset=settings.offset,
                learn_model=settings.learn_model,
                duration=self.duration,
                clock=self._clock,
            )
            self._check()
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._resources.close()
        self._pilots = []

    def describe(self) -> str:
        """What is about to happen, for a person to confirm."""
        lines = []
        for pilot in self._pilots:
            link, place = pilot.link, ", ".join(f"{x:.2f}" for x in pilot.state[:3])
            battery = (
                f"battery {link.health.battery:.2f} V" if link.health.battery else "battery not reported"
            )
            lines.append(
                f"The {pilot.name} {link.uri} stands at ({place}) m: protocol {link.protocol}, {battery}, "
                f"round trip {2e3 * link.latency:.0f} ms."
            )
        names, limits = self._names, self.settings.safety
        lines.append(
            f"It will follow {names['scenario']} with {names['method']} for {self.duration:g} s, between "
            f"{limits.fence_low} and {limits.fence_high} m. Ctrl-C lands; a second Ctrl-C cuts the motors."
        )
        return "\n".join(lines)

    def fly(self, show: Callable[[str], None] = lambda event: None, draw: bool = True) -> Run:
        """Fly now, telling `show` each event. The summary's `status` and `reason` say how it ended.

        After a signal it lands and writes the folder too, then raises KeyboardInterrupt.
        """
        if not self._pilots or self.run:
            raise SalocError("A Flight flies once, inside its `with` block.")
        if self._clock.now() - self._checked > CHECK_LIFETIME:
            self._check()
        settings, pursuer, names = self.settings, self._pilots[0], self._names
        about = {**names, "seed": settings.seed, "solver": settings.solver, "plant": "crazyflie"}
        recorder = Recorder(settings.out or new_folder(*names.values()), settings, about, settings.overwrite)
        journal = Journal(self._pilots, self._clock, recorder.record, show)
        with flying_process() as signals:
            supervisor = Supervisor(
                self._pilots, self._target, self._clock, signals, journal.announce, journal.add_row
            )
            try:
                self._mission.fly(supervisor, recorder.record, settings.dry_run)
            finally:
                journal.close()
                self.run = recorder.finish(
                    supervisor.status,
                    supervisor.reason or ("This was a dry run." if settings.dry_run else ""),
                    draw=draw and self._mission.started is not None,
                    protocol=pursuer.link.protocol,
                    round_trip=2 * pursuer.link.latency,
                    learned_model=dataclasses.asdict(pursuer.reckoner.model),
                    events=journal.events,
                )
        if signals.land:
            raise KeyboardInterrupt
        return self.run

    def _connect(self, resources: contextlib.ExitStack) -> None:
        settings, clock = self.settings, self._clock

        def link_to(uri: str) -> Link:
            return resources.enter_context(Link(uri, settings.connect_timeout, clock))

        def pilot_of(name: str, uri: str, drone: Any) -> Pilot:
            profile = make_profile(drone)
            return Pilot(name, link_to(uri), profile, settings.problem_for(profile), self._envelope)

        self._pilots = [pilot_of("pursuer", settings.uri, settings.drone)]
        if self._source:
            worker = resources.enter_context(contextlib.closing(Worker("position source", clock)))
            self._target = RealTarget(functools.partial(samples_from_source, self._source, worker))
        elif settings.target_uri and settings.listen:
            link = link_to(settings.target_uri)
            self._target = RealTarget(
                functools.partial(samples_from_link, link, settings.safety.max_variance)
            )
        elif settings.target_uri:
            flown = pilot_of("target", settings.target_uri, settings.target_drone or settings.drone)
            self._pilots.append(flown)
            self._target = RealTarget(lambda: [Sample(time, state[:3]) for time, state in flown.fresh])

    def _check(self) -> None:
        wait_until_ready(self._pilots, self._target, self._clock)
        if self._target and not self._script:
            motion = self._target.motion(self._clock.now())
            assert motion is not None
            place = motion[:3] + np.array([0, 0, self.settings.offset])
            check_path("A pursuer over the target", np.zeros(1), place[None], self._envelope)
        self._checked = self._clock.now()


def _checked_source(
    settings: FlySettings, method: Recipe, source: PositionSource | None
) -> PositionSource | None:
    if source is not None and (settings.source or settings.target_uri):
        raise SalocError("Give one target: a source, or a target_uri.")
    unscripted = source is not None or settings.source or settings.listen
    if unscripted and method.name == OPTIMAL:
        raise SalocError("The method `optimal` needs a target whose plan is known.")
    if unscripted or settings.target_uri:
        settings.check_offset()
    source = make_source(settings.source) if settings.source else source
    if not (source is None or isinstance(source, PositionSource)):
        raise SalocError(f"A source needs a method read(), and {type(source).__name__} has none.")
    return source
