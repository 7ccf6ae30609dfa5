"""Named bodies that come and go, as the rows of one forecaster."""

import math
import warnings
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from saloc_torch.control.obstacles import Avoid, Bodies
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Forecast, Others, Sample, standing, with_velocities
from saloc_torch.errors import SalocError
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.sensing.inbox import BACKLOG, MOST_BODIES, Body, Sighting
from saloc_torch.sensing.peers import Peers
from saloc_torch.sensing.preparation import calibrate, keeps_streams_apart
from saloc_torch.sensing.stamps import Restamper

GONE = 4.0  # of the longest gap that is bridged: a body unseen for so long has left
MANY_DROPPED, FEWEST_COUNTED = 0.25, 100
SPARE_TICKS = 12  # that a call takes beyond those of the time since the last
ESTABLISHED = 3.0  # seconds in which a predictor has come to know a body
KEPT_SAMPLES = 2048  # of the target's, for a log that has not fetched them yet


@dataclass
class Member:
    position: Array
    flat: bool = False
    came: float = math.inf
    seen: float = -math.inf
    experience: int = 0
    """How many sightings it has learned from, with those of the bodies that it started from."""
    stamps: Restamper = field(default_factory=Restamper)


class Roster:
    """`members` are the forecaster's rows, in order. A newcomer starts from what the others learned."""

    def __init__(self, forecaster: Forecaster, height: float = math.nan) -> None:
        self.forecaster = forecaster
        self.members: dict[Body, Member] = {}
        self.target: Body = None
        """The body that is followed. It is never forgotten."""
        self.height = height
        """Where a position in the plane is put."""
        self.accepted: deque[Sample] = deque(maxlen=KEPT_SAMPLES)
        """The target's samples that were no outliers."""
        self._rows: dict[Body, int] = {}
        self._peers: Peers | None = None
        self._latest: tuple[Forecast, dict[Body, int]] | None = None
        self._left, self._added, self._is_checked = Counter[str](), 0, False
        self._time, self._interval = -math.inf, math.inf
        self._epoch: float | None = None
        self._warned: set[str] = set()

    @property
    def target_row(self) -> int | None:
        return self._rows.get(self.target)

    @property
    def counts(self) -> Counter[str]:
        """How many sightings were `used`, `late` or `outliers`."""
        return sum((stream.counts for stream in self.forecaster.streams), self._left)

    def add(self, sightings: Sequence[Sighting], pursuer: Array | None) -> None:
        """Pass sightings on, in the order of their arrival. `pursuer` says which are nearest."""
        if math.isnan(self.height):
            sightings = [each for each in sightings if len(each.position) == 3]
        if self._epoch is None and sightings:
            self._epoch = sightings[0].time
        if new := {each.body: each for each in sightings if each.body not in self._rows}:
            self._admit({body: Member(each.position) for body, each in new.items()}, pursuer)
        for time, position, body, covariance in sightings:
            if (row := self._rows.get(body)) is not None:
                member = self.members[body]
                member.position, member.flat = position, len(position) < 3
                member.came, member.seen = min(member.came, time), max(member.seen, time)
                member.experience += 1
                position = np.array([*position.tolist(), self.height]) if member.flat else position
                self.forecaster.add(row, Sample(member.stamps.time_of(time, position), position, covariance))
        self._added += len(sightings)

    def expect_target(self, position: Array, pursuer: Array | None) -> None:
        """See that the target has a row, although only others may have seen it."""
        if self.target not in self._rows:
            self._admit({self.target: Member(position)}, pursuer)

    def catch_up(self, sightings: Sequence[Sighting], pursuer: Array | None) -> None:
        """Learn from these now, with no forecast."""
        if sightings:
            self.add(sightings, pursuer)
            self._dismiss(time := max(each.time for each in sightings))
            self.forecaster.most_ticks = math.inf
            self.forecaster.learn(time, self._pursuers(pursuer))
            self._pass_on_samples()

    def forecast(self, time: float, pursuer: Array | None, avoid: Avoid | None = None) -> Forecast:
        """The target's, with those of the `others`. What the predictor raises is raised here."""
        forecaster, present, interval = self.forecaster, self._dismiss(time), time - self._time
        if avoid or len(self.members) > 1:
            calibrate(forecaster, avoid)
        kept_pace = min(interval, max(BACKLOG, self._interval))
        forecaster.most_ticks, self._time, self._interval = SPARE_TICKS + kept_pace / TICK, time, interval
        batch = forecaster.forecast(time, self._pursuers(pursuer))
        self._pass_on_samples()
        if forecaster.failures:
            errors, forecaster.failures = forecaster.failures, {}
            raise next(iter(errors.values()))
        if self._added >= FEWEST_COUNTED:
            self._added = 0
            self._warn_of_drops()
        rows = {body: row for body in present if batch.status[row := self._rows[body]] != "waiting"}
        names, others = [body for body in rows if body != self.target], None
        if self._peers and rows:
            batch = self._blended(self._peers, time, batch)
        if names:
            theirs = [rows[body] for body in names]
            paths = batch.reference[theirs, :, :3]
            paths[[self.members[body].flat for body in names], :, 2] = np.nan
            others = Others(names, paths, None if batch.radius is None else batch.radius[theirs])
        self._latest = batch, rows
        if self.target in rows:
            own = batch.row(rows[self.target])
        else:
            horizon = forecaster.predictor.horizon
            here = standing(np.full(3, np.nan) if pursuer is None else pursuer[:3], horizon)
            own = Forecast(here, None if batch.radius is None else np.full(horizon, np.nan), status="waiting")
        return own._replace(others=others) if others else own

    def forecasts(self) -> dict[Body, Forecast]:
        """The last of each body that is in the scene."""
        if self._latest is None:
            return {}
        batch, rows = self._latest
        batch = batch._replace(pool=None, logged=None)
        return {body: batch.row(row) for body, row in rows.items()}

    def _blended(self, peers: Peers, time: float, batch: Forecast) -> Forecast:
        predictor = self.forecaster.predictor
        if not (predictor.calibration and batch.radius is not None):
            return batch
        own, flat = batch.reference[..., :3], np.array([member.flat for member in self.members.values()])
        paths, radii = peers.blend(time, own, batch.radius, predictor.calibration.allowed, flat)
        # A target that is unseen, or a goal that was given once, must not drift with the crowd.
        if (row := self.target_row) is not None and batch.status[row] != "tracking":
            paths[row], radii[row] = own[row], batch.radius[row]
        elif row is not None and not peers.has_moved[row]:
            paths[row] = own[row]
        return batch._replace(reference=with_velocities(paths, predictor.step), radius=radii)

    def _pass_on_samples(self) -> None:
        """Those that were no outliers go to the peers' filters, and the target's to `accepted`."""
        queues = {row: each.accepted for row, each in enumerate(self.forecaster.streams) if each.accepted}
        self.accepted += queues.get(self._rows.get(self.target, -1), ())
        while queues and self._peers:
            times, positions, _ = zip(*(queue.popleft() for queue in queues.values()), strict=True)
            rows = np.array(list(queues))
            self._peers.add(rows, np.array(times), np.array(positions), self.forecaster.sensing.offset[rows])
            queues = {row: queue for row, queue in queues.items() if queue}
        for queue in queues.values():
            queue.clear()

    def _pursuers(self, pursuer: Array | None) -> Array | None:
        return None if pursuer is None else pursuer[None].repeat(len(self.forecaster.streams), 0)

    def _dismiss(self, time: float) -> list[Body]:
        """Forget the bodies that have left, but for one to pass on what was learned. Gives the others."""
        staying = [
            body
            for (body, member), stream in zip(self.members.items(), self.forecaster.streams, strict=False)
            if body == self.target or time - member.seen < GONE * stream.resampler.longest_bridge
        ]
        if len(self.members) > max(1, len(staying)):
            self._seat(staying or [self._oldest_hand()], {})
        return staying

    def _admit(self, new: dict[Body, Member], pursuer: Array | None) -> None:
        everyone = self.members | new
        if len(everyone) > MOST_BODIES + (self.target in everyone):
            self._warn("crowd", f"There are over {MOST_BODIES} bodies, so only the nearest are forecast.")
            followed = everyone.get(self.target, next(iter(everyone.values())))
            centre = followed.position if pursuer is None else pursuer
            others = [body for body in everyone if body != self.target]
            others.sort(key=lambda body: math.dist(everyone[body].position[:2], centre[:2]))
            for body in others[MOST_BODIES:]:
                del everyone[body]
        staying = [body for body in self.members if body in everyone]
        new = {body: new[body] for body in new if body in everyone}
        if not self.members:  # the forecaster's first row is still free, and may be in mid-stream
            first = next(iter(new))
            self.members, self._rows, staying = {first: new.pop(first)}, {first: 0}, [first]
        if new and not self._is_checked:
            if not keeps_streams_apart(predictor := self.forecaster.predictor):
                raise SalocError(
                    f"{predictor.label} cannot follow several bodies, since its streams depend on each other "
                    "or it has state outside keep(). saloc_torch.testing.check_predictor finds the cause."
                )
            self._is_checked = True
        if new or len(staying) < len(self.members):
            self._seat(staying, new)
        for stream in self.forecaster.streams:
            stream.accepted = stream.accepted or deque()
            stream.resampler.epoch = self._epoch if self._peers else None

    def _seat(self, staying: list[Body], new: dict[Body, Member]) -> None:
        teacher = self._oldest_hand()
        for member in new.values():
            member.experience = self.members[teacher].experience
        for body in self.members.keys() - staying:
            self._left += self.forecaster.streams[self._rows[body]].counts
        rows = [self._rows[body] for body in staying]
        self.forecaster.select(rows + [self._rows[teacher]] * len(new), len(new))
        if self._peers is None and new and self.forecaster.predictor.learns_from_peers:
            predictor, first = self.forecaster.predictor, self.members[teacher]
            self._peers = Peers(predictor.step, predictor.horizon, 1, first.seen - first.came > ESTABLISHED)
        if self._peers:
            self._peers.select(rows, len(new))
        self.members = {body: self.members[body] for body in staying} | new
        self._rows = {body: row for row, body in enumerate(self.members)}

    def _oldest_hand(self) -> Body:
        return max(self.members, key=lambda body: self.members[body].experience)

    def _warn_of_drops(self) -> None:
        counts = self.counts
        if counts["late"] + counts["outliers"] > MANY_DROPPED * counts.total():
            self._warn(
                "drops",
                f"Of {counts.total()} sightings, {counts['outliers']} were dropped as outliers, and "
                f"{counts['late']} as too late. With several sensors, give each sighting its covariance.",
            )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, RuntimeWarning, stacklevel=6)


def to_avoid(others: Others | None, avoid: Avoid | None) -> Bodies | None:
    """As one pursuer's controller takes them."""
    if not (avoid and others):
        return None
    return Bodies(others.paths[None], None if others.radii is None else others.radii[None])
