"""One pursuer's part in a team. A Tracker has one, and so has each row of a simulated team."""

import math
import warnings
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from saloc_torch.control.namespace import direction
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Forecast, Others
from saloc_torch.errors import SalocError
from saloc_torch.predictors.base import Predictor
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.sensing.fusion import FusingForecaster
from saloc_torch.sensing.inbox import LONGEST_DELAY, LONGEST_INTERVAL, Body, Sighting
from saloc_torch.sensing.lessons import Examiner, Lesson, fingerprint, is_teachable
from saloc_torch.sensing.roster import Roster
from saloc_torch.team.formation import Bearings, Clearance, expected
from saloc_torch.team.hearsay import Hearsay
from saloc_torch.team.message import CHECKSUM, FURTHEST, LARGEST, Message, Sender, encode
from saloc_torch.team.settings import ring_radius

# Times are in seconds.
SILENT, FORGOTTEN = 0.5, 20.0  # without a message
HEAD_START = 5.0  # a pupil has under half of the experience that its teacher has beyond this
RETRY = 0.3  # and a round trip: between one pupil's first lessons, and between its teachers' turns
UNASKED = 30.0  # between the lessons of one that hears nobody, for any that only listen
DRIFT = 0.3  # m/s by which a teammate may stray from its plan...
WIDEST_MARGIN = 0.25  # ...up to this many separations
MOST_MATES, MOST_KEPT = 64, 1024
NO_PLAN = np.zeros((0, 3))


class Method:
    """What a team must agree on. The rows of one predictor share it."""

    def __init__(self, predictor: Predictor | None, horizon: int) -> None:
        self.nodes = horizon + 1
        self.fingerprint = fingerprint(predictor) if predictor else 0
        self.examiner = Examiner(predictor) if predictor and is_teachable(predictor) else None


@dataclass
class Mate:
    sender: Sender
    plan: Array
    sent: float
    heard: float
    """Those four are of its newest message."""
    sighted: float = -math.inf
    lesson_due: float = math.inf
    lessons: int = 0

    def clearances(self, now: float, step: float, distance: float, target: Array | None) -> list[Clearance]:
        """A silent one may be following still with no link, or have stopped: it counts twice."""
        if not len(self.plan):
            return []
        paths = [expected(self.plan, step, now - self.sent, target, self.sender.sides)]
        if now - self.heard > SILENT:
            paths.append(self.plan[[1] * len(self.plan)])
        margin = min(DRIFT * (now - self.sent), WIDEST_MARGIN * distance)
        return [Clearance(path, margin, distance) for path in paths]


class Member:
    """Each tick is `listen`, `inform`, the forecast, `steer`, the command, and `planned`.

    Times are on the team's clock. `saw` may be called from any thread; all else must take turns.

    Args:
        separation: 0 for one that shares what it sees and learns, but neither keeps clear nor spreads.
    """

    method: Method | None = None
    """Set it before the first message."""

    def __init__(self, name: str | int, separation: float) -> None:
        self.name, self.separation, self.hearsay = name, separation, Hearsay()
        self.mates: dict[Body, Mate] = {}
        self.experience = self._elapsed = 0.0
        self._now, self._first = -math.inf, math.inf
        self._waiting: deque[Message] = deque(maxlen=MOST_KEPT)
        self._lesson: Message | None = None
        self._bearings = Bearings()
        self._aimed_at: Array | None = None
        self._published: tuple[float | None, Array, Array | None] = None, NO_PLAN, None
        self._sent: deque[bytes] = deque(maxlen=MOST_KEPT)
        self._shared, self._taught = deque([-math.inf], maxlen=2), (-math.inf, 0.0)
        self._warned: set[str] = set()

    @property
    def target(self) -> Body:
        """The name of the body that it follows. It shares a forecast only with those who follow the same."""
        return self.hearsay.target

    @target.setter
    def target(self, body: Body) -> None:
        if body != self.target:
            self.hearsay = Hearsay(body)

    def saw(self, sighting: Sighting) -> None:
        self.hearsay.saw(sighting)

    def share(
        self, forecaster: Forecaster | None, row: int | None, epoch: float, learned: bool | None = None
    ) -> bytes:
        """The message. It has a lesson if `learned`, or by default if one is due."""
        assert self.method
        if learned and not self.method.examiner:
            raise SalocError("This method cannot pass on what it has learned: see the page on teams.")
        (time, plan, target), lesson = self._published, None
        if self._now > self._shared[-1]:
            self._shared.append(self._now)
        interval = self._shared[-1] - self._shared[0] if len(self._shared) > 1 else math.inf
        flat, times, positions, covariances = self.hearsay.tell(self._now, interval)
        if learned is None:
            learned = bool(self.method.examiner) and self._lesson_is_due()
        if learned and forecaster and row is not None:
            lesson = forecaster.lesson(row)
        sender = Sender(
            name=self.name,
            method=self.method.fingerprint,
            time=time,
            target=self.target,
            flat=flat,
            experience=round(self.experience, 1),
            separation=self.separation,
            sides=None if target is None else _ends(plan - target),
        )
        lesson = lesson._replace(time=lesson.time + epoch) if lesson and _can_be_sent(lesson) else None
        data = encode(Message(sender, plan, times, positions, covariances, lesson))
        self._sent.append(data[-CHECKSUM:])
        return data

    def receive(self, message: Message) -> None:
        """Keep a message for the next `listen`, unless it is its own. If this raises, nothing has changed."""
        assert self.method
        sender = message.sender
        if sender.method != self.method.fingerprint:
            raise SalocError(
                f"This message is from another method: {sender.name!r} needs the same method, options, "
                f"horizon and step as {self.name!r}."
            )
        if len(message.plan) not in (0, self.method.nodes):
            raise SalocError(f"This message has a plan of {len(message.plan) - 1} steps: it is damaged.")
        if sender.name == self.name:
            # An old one may be its own and forgotten, or that of the program that it took over from.
            is_old = len(self._sent) == MOST_KEPT or (sender.time or 0) < self._first < math.inf
            if is_old or message.checksum in self._sent:
                return
            raise SalocError(f"This message is from another pursuer named {self.name!r}: names must differ.")
        if message.lesson and self.method.examiner and self._would_learn_from(sender):
            self.method.examiner.check(message.lesson)
            self._lesson = message
        self._waiting.append(message._replace(lesson=None))

    def listen(self, now: float) -> None:
        """Take the messages that have come."""
        self._elapsed, self._now = min(now - self._now, LONGEST_INTERVAL) * (now > self._first), now
        self._first = min(self._first, now)
        self.hearsay.note_time(now)
        strays = {}
        for _ in range(len(self._waiting)):
            message = self._waiting.popleft()
            sent = -math.inf if message.sender.time is None else message.sender.time
            ahead = latest - now if (latest := message.times.max(initial=sent)) > -math.inf else 0.0
            if not -LONGEST_DELAY <= ahead <= LONGEST_INTERVAL:
                strays[message.sender.name] = ahead
            elif ahead > TICK:
                self._waiting.append(message)
            else:
                self._take(message, now + ahead if message.sender.time is None else sent)
        for name in strays.keys() - self.mates.keys():
            self._warn(
                "clock",
                f"The messages of {name!r} are {abs(strays[name]):.6g} s from the time here, and are "
                "ignored. A team needs one clock.",
            )

    def inform_roster(self, roster: Roster, pursuer: Array | None, epoch: float) -> None:
        """`inform` the target's row, which is made if only teammates have seen the target."""
        if self.hearsay.news:
            roster.expect_target(self.hearsay.news[0].position, pursuer)
        if roster.target_row is not None:
            self.inform(roster.forecaster, roster.target_row, epoch, np.nan_to_num(roster.height))

    def inform(self, forecaster: Forecaster, row: int, epoch: float = 0.0, height: float = 0.0) -> None:
        """Give a row what was heard. Its clock begins at `epoch`, and its plane is at `height`."""
        assert isinstance(forecaster, FusingForecaster)
        newest = [mate.sighted for mate in self.mates.values() if mate.sender.target == self.target]
        self.hearsay.pass_on(forecaster, row, self._now, newest, epoch, height)
        message, self._lesson = self._lesson, None
        if not (message and (lesson := message.lesson) and self._would_learn_from(message.sender)):
            return
        if lesson.time <= self._now + LONGEST_INTERVAL:
            forecaster.teach(row, lesson._replace(time=lesson.time - epoch))
            self.experience = message.sender.experience

    def note_forecast(self, status: str) -> None:
        self.experience += self._elapsed * (status == "tracking")

    def steer(self, problem: MPCProblem, state: Array, forecast: Forecast) -> tuple[list[Clearance], Array]:
        """All that it must keep clear of; and where (horizon + 1, 2) to be from the target, or NaN."""
        now, clearances, ring, bodies = self._now, [], [], _observed(forecast.others)
        target = None if forecast.status == "waiting" else forecast.reference[:, :3]
        own = np.full(3, np.nan) if target is None else problem.pursuer.in_space(state)[:3] - target[0]
        if is_placed := (abs(own) < FURTHEST).all():
            self._bearings.add(now, _bearing(own))
        self._aimed_at = target = target if is_placed else None
        for name, mate in list(self.mates.items()):
            distance = max(self.separation, mate.sender.separation)
            time, body = mate.sent, bodies.pop(name, None)
            sides = mate.sender.sides if target is not None and mate.sender.target == self.target else None
            side = sides[0] if sides else None
            if body and (now - mate.sent > SILENT or not len(mate.plan)):
                clearances.append(Clearance(*body, distance))
                if sides and target is not None:
                    time, side = now, body[0][0] - target[0]
            elif now - mate.heard > FORGOTTEN:
                self._warn("silence", f"{name!r} is taken to have left, after {FORGOTTEN:g} s of silence.")
                del self.mates[name]
                continue
            else:
                clearances += mate.clearances(now, problem.step, distance, target if sides else None)
            if side is not None:
                ring.append((time, _bearing(side), repr(name) > repr(self.name)))
        if problem.avoid:
            clearances += [Clearance(*body, problem.avoid.distance) for body in bodies.values()]
        if not ring:
            return clearances, np.full((problem.horizon + 1, 2), np.nan)
        separation = max(self.separation, *(mate.sender.separation for mate in self.mates.values()))
        radius = max(problem.follow.distance, ring_radius(len(ring) + 1, separation))
        return clearances, radius * direction(self._bearings.aim(ring, radius, problem.times))

    def planned(self, plan: Array | None) -> None:
        """Note the positions (horizon + 1, 3) that it now intends, for the messages to come."""
        if plan is not None and np.isfinite(plan).all():
            self._published = self._now, plan, self._aimed_at
        elif self._published[1] is NO_PLAN and self._now > -math.inf:
            self._published = self._now, NO_PLAN, None

    def _take(self, message: Message, sent: float) -> None:
        sender, now = message.sender, self._now
        if not (mate := self.mates.get(sender.name)):
            if len(self.mates) == MOST_MATES:
                self._warn("size", f"Of over {MOST_MATES} teammates, the longest silent are dropped.")
                del self.mates[min(self.mates, key=lambda name: self.mates[name].heard)]
            mate = self.mates[sender.name] = Mate(sender, message.plan, sent, now)
        elif sent > mate.sent:
            mate.sender, mate.plan, mate.sent, mate.heard = sender, message.plan, sent, now
        if sender.target == self.target:
            mate.sighted = message.times.max(initial=mate.sighted)
            self.hearsay.hear(now, message)

    def _would_learn_from(self, sender: Sender) -> bool:
        return sender.target == self.target and sender.experience > 1.5 * self.experience + HEAD_START / 2

    def _lesson_is_due(self) -> bool:
        """Those who could teach a pupil take turns by their names, and each tries ever more rarely."""
        now, (last, experience) = self._now, self._taught
        mates = [mate for mate in self.mates.values() if mate.sender.target == self.target]
        # One that is sent to each teammate in turn is shared several times in a tick.
        is_due = now == last or (not self.mates and self.experience >= experience + UNASKED)
        for mate in mates:
            enough = 2 * (mate.sender.experience + now - mate.sent) + HEAD_START
            if self.experience < enough or now - mate.heard > LONGEST_INTERVAL + SILENT:
                mate.lesson_due, mate.lessons = math.inf, 0
                continue
            wait = RETRY + 2 * (mate.heard - mate.sent)
            if mate.lesson_due == math.inf:
                heard = [each.sender for each in mates if now - each.heard < SILENT]
                before = [e for e in heard if e.experience >= enough and repr(e.name) < repr(self.name)]
                mate.lesson_due = now + wait * len(before)
            if now >= mate.lesson_due:
                is_due, mate.lesson_due, mate.lessons = True, now + wait * 2**mate.lessons, mate.lessons + 1
        if is_due:
            self._taught = now, self.experience
        return is_due

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, RuntimeWarning, stacklevel=5)


def _observed(others: Others | None) -> dict[Body, tuple[Array, Array | float]]:
    """Each body's path and radius."""
    if not others:
        return {}
    radii = [0.0] * len(others.names) if others.radii is None else others.radii
    return dict(zip(others.names, zip(others.paths, radii, strict=True), strict=True))


def _ends(path: Array) -> Any:
    return tuple(map(tuple, np.nan_to_num(path[[0, -1]]).clip(-FURTHEST, FURTHEST).tolist()))


def _bearing(side: Any) -> float:
    return math.atan2(side[1], side[0])


def _can_be_sent(lesson: Lesson) -> bool:
    """One with an expert that has diverged would do no good."""
    arrays = lesson.arrays.values()
    return sum(each.nbytes for each in arrays) < LARGEST / 2 and not any(np.isnan(e).any() for e in arrays)
