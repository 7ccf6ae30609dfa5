"""The beat of a flight, and the judge of when to hold, land or cut the motors."""

import math
from collections.abc import Callable, Sequence

from saloc_torch.core.sightings import TICK
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian import reports
from saloc_torch.flight.guardian.envelope import SPEED_ALLOWANCE
from saloc_torch.flight.guardian.landing import land
from saloc_torch.flight.guardian.manoeuvres import Manoeuvre, wait
from saloc_torch.flight.guardian.messages import (
    ABORTED,
    CUT,
    INTERRUPTED,
    TRACKER_GONE,
    EndFlight,
    reason_for,
)
from saloc_torch.flight.guardian.pilot import BLINDED, Pilot
from saloc_torch.flight.guardian.signals import Signals
from saloc_torch.flight.guardian.target import RealTarget
from saloc_torch.flight.link.telemetry import Status

TUMBLE = math.radians(70)
TILT_ALLOWANCE = math.radians(25)  # beyond the commanded limit
FORGIVENESS = 0.25  # of the time without a doubt, so that one that comes and goes still adds up


class Supervisor:
    """Flies `pilots`, the pursuer first. `tick` raises EndFlight when they must land."""

    def __init__(
        self,
        pilots: Sequence[Pilot],
        target: RealTarget | None,
        clock: Clock,
        signals: Signals,
        announce: Callable[[str], None],
        on_tick: Callable[[], None],
    ) -> None:
        self.pilots, self.target, self.announce = pilots, target, announce
        self._clock, self._signals, self._on_tick = clock, signals, on_tick
        self.limits = pilots[0].envelope.limits
        self.status, self.reason = "finished", ""
        self.due = self.now = clock.now()
        """When this tick should have begun, and when it did."""
        self.holding = False
        """Whether anything has been doubted in this tick."""
        self._doubts: dict[str, float] = {}
        self._doubted: set[str] = set()
        self._reported: set[str] = set()
        self._landing_began: float | None = None

    def tick(self, due: float | None = None) -> None:
        """Wait for the next tick, or for one that is `due`, and look at everything."""
        self.due = max(self.due + TICK, self._clock.now() - TICK) if due is None else due
        self._clock.sleep(self.due - self._clock.now())
        self.now = self._clock.now()
        for pilot in self.pilots:
            pilot.update(self.now)
        self._forgive()
        self._obey_signals()
        for pilot in self.pilots:
            if pilot.engaged and not pilot.cut:
                self._watch(pilot)
        self._guarded(self._watch_target)
        self._guarded(self._watch_others)
        self._guarded(self._on_tick)
        if self._landing_began is not None:
            aloft = [pilot for pilot in self.pilots if pilot.airborne and not pilot.cut]
            for news in reports.landing(aloft, self._landing_began):
                self._announce_once(news)
        elif self.reason:
            raise EndFlight(self.reason)

    def perform(self, *manoeuvres: Manoeuvre) -> None:
        """Fly one manoeuvre for each pilot. One that is done waits for the other."""
        while True:
            done = [next(manoeuvre, True) for manoeuvre in manoeuvres]
            if all(done):
                return
            for pilot, waits in zip(self.pilots, done, strict=True):
                if waits:
                    wait(pilot)
            self.tick()

    def land(self) -> None:
        """Bring every drone down, whatever has happened or happens."""
        self._landing_began = self._clock.now()
        try:
            self.perform(*map(land, self.pilots))
        except BaseException as error:
            self.end(f"The landing failed with {reason_for(error)}", CUT)
            for pilot in self.pilots:
                if pilot.engaged:
                    pilot.link.emergency_stop()
            raise
        for pilot in self.pilots:
            if pilot.engaged:
                self.announce(reports.outcome(pilot))

    def doubt(self, reason: str, patience: float | None = None, hold: bool = True) -> bool:
        """Hold for this tick, and land if the same doubt lasts. Says whether it has."""
        if hold and self._landing_began is None:
            self._announce_once(f"{reason} Holding.")
        self.holding |= hold
        self._doubted.add(reason)
        self._doubts[reason] = self._doubts.get(reason, 0) + self.pilots[0].dt
        if lasted := self._doubts[reason] > (self.limits.patience if patience is None else patience):
            self.end(reason)
        return lasted

    def end(self, reason: str, status: str = ABORTED) -> None:
        """Have the flight end. The first reason stands, and a cut is added to it."""
        if self._announce_once(reason) and (not self.reason or status == CUT):
            self.status, self.reason = status, f"{self.reason} {reason}".lstrip()

    def _announce_once(self, event: str) -> bool:
        if is_new := event not in self._reported:
            self._reported.add(event)
            self.announce(event)
        return is_new

    def _forgive(self) -> None:
        for reason in self._doubts.keys() - self._doubted:
            self._doubts[reason] -= FORGIVENESS * self.pilots[0].dt
            if self._doubts[reason] <= 0:
                del self._doubts[reason]
                self._reported.discard(f"{reason} Holding.")
        self._doubted.clear()
        self.holding = False

    def _obey_signals(self) -> None:
        if self._signals.land:
            self.end(f"Stopped by {self._signals.land}.", INTERRUPTED)
        elif self._signals.orphaned:
            self.end(TRACKER_GONE)
        if self._signals.cut:
            for pilot in self.pilots:
                # Once it is down, a stop would only leave the firmware locked.
                if pilot.engaged and (pilot.powered or pilot.command[3] > 0):
                    self._cut(pilot, "A second Ctrl-C cut the motors.")

    def _watch(self, pilot: Pilot) -> None:
        (status, _, battery), name = pilot.link.health, pilot.name
        # The newest attitude counts even when the position that came with it is not believed.
        roll, pitch = pilot.link.latest.state[6:8].tolist()
        tilt = math.acos(math.cos(roll) * math.cos(pitch)) if math.isfinite(roll + pitch) else 0.0
        steered = pilot.airborne and not pilot.handed_over
        if status & (Status.TUMBLED | Status.CRASHED) or tilt > TUMBLE:
            self._cut(pilot, f"The {name} tumbled, so its motors were cut.")
        elif Status.LOCKED in status or (steered and Status.CAN_FLY not in status):
            self._cut(pilot, f"The {name}'s firmware stopped its motors.")
        elif pilot.estimate_fault:
            self.end(f"The {name}'s {pilot.estimate_fault}.")
        elif not pilot.stale:
            self._watch_limits(pilot, tilt)
        self._watch_link(pilot)
        self._watch_position_source(pilot)
        if pilot.airborne and battery is not None and battery < self.limits.landing_battery:
            self.doubt(f"The {name}'s battery is low.", hold=False)

    def _watch_limits(self, pilot: Pilot, tilt: float) -> None:
        state, name = pilot.reading.state, pilot.name
        if not pilot.envelope.encloses(state[:3], floor=False):
            self.end(f"The {name} left the fence.")
        elif math.hypot(*state[3:6]) > self.limits.max_speed + SPEED_ALLOWANCE:
            self.end(f"The {name} flew too fast.")
        elif tilt > pilot.problem.max_tilt + TILT_ALLOWANCE:
            self.end(f"The {name} tilted too far.")

    def _watch_link(self, pilot: Pilot) -> None:
        """A short fade is ridden out in silence, but counts, so that many add up to a failing link."""
        lasted = False
        if pilot.stale and not pilot.estimate_fault:
            lasted = self.doubt(f"The {pilot.name}'s state is stale.", hold=pilot.in_long_fade or pilot.blind)
        elif pilot.deaf:
            lasted = self.doubt(f"The {pilot.name} does not hear our commands.", hold=pilot.in_long_fade)
        pilot.link_is_failing |= lasted and not pilot.blind

    def _watch_position_source(self, pilot: Pilot) -> None:
        """Without one, the drone's estimate coasts on its inertial sensors, which is good for a second."""
        if feed := pilot.feed:
            feed.watch(pilot.airborne)
        if not pilot.powered or pilot.estimate_fault:
            return
        if trouble := feed.trouble(self.now) if feed else BLINDED if pilot.is_coasting else None:
            if self.doubt(f"The {pilot.name}'s {trouble}."):
                pilot.estimate_fault = trouble
        elif feed and feed.is_flipped():
            self.doubt(f"The {pilot.name}'s rigid body {feed.body.name} is flipped.", hold=False)

    def _watch_target(self) -> None:
        if self.target is None:
            return
        pursuer, *flown = self.pilots
        try:
            self.target.poll(self.now)
        finally:
            pursuer.other = flown[0].state[:6] if flown else self.target.motion(self.now)
        for pilot in flown:
            pilot.other = pursuer.state[:6]
            pilot.partner, pursuer.partner = pursuer, pilot
        other = pursuer.other
        if pursuer.airborne and other is not None:
            if math.dist(pursuer.state[:3], other[:3]) < self.limits.separation:
                self.end("The target came too close.")
            elif self.target.is_lost(self.now) and self._landing_began is None:
                self.doubt("The target is lost.", self.limits.target_patience)

    def _watch_others(self) -> None:
        pursuer = self.pilots[0]
        for name in pursuer.others.poll(self.now):
            self._announce_once(f"The rigid body {name} is lost, and is not avoided until it is seen again.")
        if pursuer.airborne:
            for name in pursuer.others.within(self.limits.separation, pursuer.state):
                self.end(f"The rigid body {name} came too close.")

    def _cut(self, pilot: Pilot, reason: str) -> None:
        pilot.cut = True
        pilot.link.emergency_stop()
        self.end(reason, CUT)

    def _guarded(self, step: Callable[[], None]) -> None:
        """Run a step that a landing can do without."""
        try:
            step()
        except Exception as error:
            self.end(reason_for(error))
