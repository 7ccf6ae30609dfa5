"""A flight in the guardian: connect, check, arm, take off, let the tracker propose, land, record."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

from saloc_torch.core.sightings import Sample
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian import preflight, reports
from saloc_torch.flight.guardian.channel import Remote, Sockets
from saloc_torch.flight.guardian.chase import Chase
from saloc_torch.flight.guardian.departure import Departure
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.flight_log import FlightLog
from saloc_torch.flight.guardian.messages import Checked, FlightPlan, Go, reason_for
from saloc_torch.flight.guardian.others import Others
from saloc_torch.flight.guardian.pilot import Pilot
from saloc_torch.flight.guardian.signals import Signals
from saloc_torch.flight.guardian.supervisor import Supervisor
from saloc_torch.flight.guardian.target import RealTarget, samples_from_link
from saloc_torch.flight.link.crazyflie import Link
from saloc_torch.flight.link.mocap.feed import PoseFeed
from saloc_torch.flight.link.mocap.stream import Stream
from saloc_torch.report.recorder import Recorder
from saloc_torch.scoring.metrics import Record

CHECK_LIFETIME = 0.5  # seconds; while a person confirms, a drone can be moved or its battery run down


class Mission:
    """Making it connects to the drones. Closing `resources` restores their parameters and lets them go."""

    def __init__(
        self, plan: FlightPlan, sockets: Sockets, clock: Clock, resources: contextlib.ExitStack
    ) -> None:
        self._plan, self._clock, self._tracker = plan, clock, Remote(sockets.tracker, clock)
        self._checked, self._has_tracked = -math.inf, False
        self._pilots: list[Pilot] = []
        self._warnings: list[str] = []
        self._target: RealTarget | None = None

        def link_to(uri: str) -> Link:
            return resources.enter_context(Link(uri, plan.connect_timeout, clock))

        stream = Stream(plan.mocap, plan.connect_timeout, clock) if plan.mocap.uri else None
        self._stream = stream
        if stream:
            resources.callback(stream.close)
        for name, uri, profile, problem in plan.drones:
            envelope = Envelope(plan.limits, problem.max_tilt, plan.drones[0].problem.obstacles)
            self._pilots.append(pilot := Pilot(name, link_to(uri), profile, problem, envelope))
            self._warnings += preflight.check_version(pilot.link, profile)
        if stream:
            resources.callback(stream.listeners.clear)  # before the links close
            self._use_motion_capture(stream)
        if plan.has_source:
            source = Remote(sockets.source, clock)
            self._target = RealTarget(lambda: source.ask(None) or [])
        elif plan.listen_uri:
            link = link_to(plan.listen_uri)
            self._target = RealTarget(functools.partial(samples_from_link, link, plan.limits.max_variance))
        elif len(self._pilots) > 1:
            self._target = RealTarget(
                lambda: [Sample(at, state[:3]) for at, state, _ in self._pilots[1].fresh]
            )
        if self._target and plan.offset > 0 and not plan.drones[0].problem.follow.distance:
            self._warnings += preflight.flow_deck_warnings(self._pilots[0].link)

    def _use_motion_capture(self, stream: Stream) -> None:
        stream.check_floor(self._plan.limits.fence_low[2])
        for pilot, body in zip(self._pilots, (stream.settings.body, stream.settings.target), strict=False):
            if body:
                pilot.feed, pilot.lands_by_itself = PoseFeed(stream, body, pilot.link), False
                pilot.feed.start()
        self._pilots[0].others = Others(stream)
        if (body := stream.settings.target) and len(self._pilots) == 1:
            silence = f"The target's rigid body {body} is hidden or frozen."
            self._target = RealTarget(stream.samples_of(body), silence)

    def check(self) -> Checked:
        """Raise unless all is ready for take-off."""
        for pilot in self._pilots:
            preflight.check_estimator(pilot.link)
        preflight.wait_until_ready(self._pilots, self._target, self._clock)
        self._checked = self._clock.now()
        target = self._plan.start
        if target is None and self._target:
            target = self._target.motion(self._checked)
        assert target is not None
        self._departure = Departure(self._plan, self._pilots, target[:3], is_real=bool(self._target))
        return Checked([*map(reports.standing, self._pilots), *self._notes()], self._departure.starts)

    def prepare(self, go: Go) -> Recorder:
        """The last steps at which a flight can still be refused."""
        if self._clock.now() - self._checked > CHECK_LIFETIME:
            self.check()
        self._warnings = self._notes()
        if not self._plan.dry_run:
            for pilot in self._pilots:
                preflight.set_parameters(pilot.link)
        settings: Any = go.settings
        return Recorder(go.folder, settings, go.about, go.overwrite)

    def fly(self, recorder: Recorder, signals: Signals, show: Callable[[str], None], draw: bool) -> None:
        """However it ends, the drones land and the run folder is finished."""
        pilots, pursuer = self._pilots, self._pilots[0]
        log = FlightLog(pilots, self._clock, recorder.record, show)
        supervisor = Supervisor(pilots, self._target, self._clock, signals, log.announce, log.add_row)
        try:
            for warning in self._warnings:
                log.announce(warning)
            try:
                self._take_off_and_track(supervisor, recorder.record)
            except BaseException as error:
                if reason_for(error) != supervisor.reason:
                    supervisor.end(reason_for(error))
            supervisor.land()
            for warning in self._stream.warnings if self._stream else ():
                if warning not in self._warnings:
                    log.announce(warning)
            landed = {pilot.name: reports.landed(pilot) for pilot in pilots if pilot.engaged}
            for pilot in pilots:
                if names := pilot.link.restore_parameters():
                    log.announce(f"The {pilot.name} did not confirm the old {', '.join(names)}.")
        except BaseException:
            landed = dict.fromkeys(pilot.name for pilot in pilots)
            raise
        finally:
            log.close()
            recorder.finish(
                supervisor.status,
                supervisor.reason or ("This was a dry run." if self._plan.dry_run else ""),
                draw=draw and self._has_tracked,
                protocol=pursuer.link.protocol,
                round_trip=2 * pursuer.link.latency,
                learned_model=dataclasses.asdict(pursuer.compensator.model),
                landed=landed,
                events=log.events,
            )

    def _take_off_and_track(self, supervisor: Supervisor, record: Record) -> None:
        supervisor.tick()
        if not self._plan.dry_run:
            self._departure.fly(supervisor)
        supervisor.tick()
        supervisor.announce("Tracking.")
        self._has_tracked = True
        # At a smaller offset, the MPC's `keep_away` holds the separation.
        is_stacked = self._target and abs(self._plan.offset) > self._pilots[0].envelope.gap - 1e-9
        Chase(supervisor, self._tracker, math.copysign(1, self._plan.offset) if is_stacked else 0).run(record)

    def _notes(self) -> list[str]:
        changes = (
            [] if self._plan.dry_run else [preflight.parameter_changes(pilot.link) for pilot in self._pilots]
        )
        cameras = self._stream.warnings if self._stream else []
        return list(dict.fromkeys(sum(changes, self._warnings + cameras)))
