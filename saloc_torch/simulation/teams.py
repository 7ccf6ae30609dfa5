"""Teams as rows of a world: where they start, the link between them, and their part in an agent's step."""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saloc_torch.control.controller import Controller
from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Forecast, Others
from saloc_torch.methods.plugins import copied
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.sensing.roster import Roster
from saloc_torch.simulation.sensors import CLOCK_SLACK
from saloc_torch.simulation.targets import Script
from saloc_torch.simulation.world import Physics, Senses, World
from saloc_torch.team.formation import plans_of, surroundings
from saloc_torch.team.member import Member, Method
from saloc_torch.team.message import Message, decode
from saloc_torch.team.settings import SimulatedTeam, ring_radius

SHARE_TICKS = 5  # between a pursuer's messages


def on_a_ring(problem: MPCProblem, team: SimulatedTeam) -> MPCProblem:
    """The problem with a distance that has room for the team, so that cost and regret count from that."""
    distance = max(problem.follow.distance, ring_radius(team.size, team.separation))
    return replace(problem, follow=replace(problem.follow, distance=distance))


class Link:
    """Carries each message of one team to every other member, unless that one misses it."""

    def __init__(self, team: SimulatedTeam, seed: int) -> None:
        self.team, self._bytes, self._messages = team, 0, 0
        self.members = [Member(f"pursuer {number + 1}", team.separation) for number in range(team.size)]
        own, *others = np.random.SeedSequence(seed).generate_state(team.size).tolist()
        self.seeds = [seed, *others]
        """Of the pursuers' sensors. The first has that of a run with no team."""
        self._free = iter(range(team.size))
        self._losses = np.random.default_rng(own)
        self._on_the_way = [deque[tuple[float, Message]]() for _ in self.members]

    @property
    def bytes_per_second(self) -> float:
        """That one pursuer has sent."""
        return self._bytes / max(1, self._messages) / (SHARE_TICKS * TICK)

    def next_seat(self) -> "Seat":
        return Seat(self, next(self._free))

    def send(self, sender: int, time: float, data: bytes) -> None:
        self._bytes, self._messages = self._bytes + len(data), self._messages + 1
        due, message = time + max(self.team.delay, TICK) - CLOCK_SLACK, decode(data)
        for receiver in np.flatnonzero(self._losses.random(self.team.size) >= self.team.dropout):
            if receiver != sender:
                self._on_the_way[receiver].append((due, message))

    def deliver(self, receiver: int, time: float) -> None:
        queue = self._on_the_way[receiver]
        while queue and queue[0][0] <= time:
            self.members[receiver].receive(queue.popleft()[1])


class Seat(NamedTuple):
    """A row's place in its team."""

    link: Link
    number: int

    @property
    def member(self) -> Member:
        return self.link.members[self.number]


class TeamWorld(World):
    """A team starts evenly round its target. Each member has its own copy of that, and its own shadow."""

    def __init__(self, physics: Physics, scripts: Sequence[Script], seats: Sequence[Seat]) -> None:
        turned: dict[tuple[Script, int], Script] = {}
        teams, own = defaultdict(list), []
        for row, (script, (link, number)) in enumerate(zip(scripts, seats, strict=True)):
            if (script, number) not in turned:
                turned[script, number] = _turned(script, number / link.team.size) if number else script
            own.append(turned[script, number])
            teams[link].append(row)
        self._teams = np.array(list(teams.values()))
        super().__init__(physics, own, [link.seeds[number] for link, number in seats])
        self.truth = np.array([script.start for script in own])

    def _motion(self, pursuers: Array) -> Array:
        """A target that reacts does so to the nearest."""
        teams, felt = self._teams, pursuers.copy()
        distances = np.linalg.norm(pursuers - self.truth[:, :3], axis=1)[teams]
        nearest = teams[np.arange(len(teams)), np.nan_to_num(distances, nan=np.inf).argmin(1)]
        felt[teams] = pursuers[nearest, None]
        return super()._motion(felt)


def _turned(script: Script, turns: float) -> Script:
    side = complex(*script.offset[:2]) * np.exp(1j * math.tau * turns)
    motion = script.track or copied(script.motion)
    return replace(script, motion=motion, offset=(side.real, side.imag, script.offset[2]))


class Squad:
    """The members that one agent steers, which may be of several teams. They act as a Tracker's does."""

    def __init__(self, seats: Sequence[Seat], forecaster: Forecaster | None, horizon: int) -> None:
        self._seats, method = seats, Method(forecaster.predictor if forecaster else None, horizon)
        for seat in seats:
            seat.member.method = method

    def listen(self, senses: Senses, forecaster: Forecaster | Roster | None) -> None:
        for row, (link, number) in enumerate(self._seats):
            member, time = link.members[number], float(senses.times[row])
            for sighting in senses.of_target(row) if forecaster else ():
                member.saw(sighting)
            link.deliver(number, time)
            member.listen(time)
            if isinstance(forecaster, Roster):
                member.inform_roster(forecaster, None, 0.0)
            elif forecaster:
                member.inform(forecaster, row)

    def steer(
        self, problem: MPCProblem, states: Array, forecast: Forecast, bodies: Bodies | None
    ) -> tuple[Bodies | None, Array]:
        """The controller's `bodies`, with the teammates among them, and its `sides`."""
        rows, others = [], None
        if bodies:  # only an agent of one row has any
            radii = None if bodies.radii is None else bodies.radii[0]
            others = Others(range(bodies.paths.shape[1]), bodies.paths[0], radii)
        for seat, state, reference, status in zip(
            self._seats, states, forecast.reference, forecast.status, strict=True
        ):
            seat.member.note_forecast(status)
            rows.append(seat.member.steer(problem, state, Forecast(reference, status=status, others=others)))
        return surroundings(rows)

    def share(self, senses: Senses, controller: Controller, forecaster: Forecaster | Roster | None) -> None:
        if round(senses.times[0] / TICK) % SHARE_TICKS:
            return
        for row, (seat, plan) in enumerate(
            zip(self._seats, plans_of(controller, senses.states), strict=True)
        ):
            if seat.link.team.size > 1 and np.isfinite(senses.states[row, 0]):
                seat.member.planned(plan)
                if isinstance(forecaster, Roster):
                    data = seat.member.share(forecaster.forecaster, forecaster.target_row, 0.0)
                else:
                    data = seat.member.share(forecaster, row, 0.0)
                seat.link.send(seat.number, senses.times[row], data)
