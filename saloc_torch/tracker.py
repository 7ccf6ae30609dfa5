"""The whole method as one object: timestamped sightings and the pursuer's state in, a command out."""

import math
import os
import secrets
import threading
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from time import perf_counter
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from saloc_torch.control.controller import Controller
from saloc_torch.control.follow import Follow
from saloc_torch.control.noise import KEPT
from saloc_torch.control.obstacles import Avoid, Obstacle, as_obstacles
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.scene import SceneHistory
from saloc_torch.control.settings import TrackerSettings
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import Forecast, Status
from saloc_torch.errors import SalocError, check_switch
from saloc_torch.methods.recipes import resolve_method
from saloc_torch.predictors.base import Predictor
from saloc_torch.predictors.mixers.mixer import Mixer
from saloc_torch.scoring.logbook import Decision
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.sensing.inbox import Body, Inbox, Sighting, checked_body, numbers
from saloc_torch.sensing.preparation import calibrate, forecaster_for
from saloc_torch.sensing.roster import Roster, to_avoid
from saloc_torch.team.formation import plans_of, surroundings, with_room
from saloc_torch.team.member import Member, Method
from saloc_torch.team.message import checked_name, decode
from saloc_torch.team.settings import TeamSettings

if TYPE_CHECKING:
    from saloc_torch.report.live_run import LiveRun
    from saloc_torch.report.run_folder import Run

SETTINGS = {"team", *TrackerSettings.model_fields, *(each.name for each in fields(MPCProblem))}


class Tracker:
    """Follows one target, from inside any loop. Times are seconds on the caller's clock; the rest is SI.

    Args:
        method: as for `make_predictor`. A predictor is copied, with all that it has learned.
        problem: the MPC's model, weights and bounds; the paper's by default.
        out: a folder for the run's tables and TensorBoard events. `close` finishes it.
        name: what teammates know it by; by default a random one.
        team: `{"separation": 0.6}`, to keep that many metres from teammates and spread round the target.
        settings: `follow`, `obstacles`, `avoid`, `camera`, `vehicle`, `mpc`, `solver`, `learn_model`,
            `latency`, `seed`, `device`, `dtype` and `overwrite`.

    >>> tracker, state = Tracker("hold"), np.zeros(9)
    >>> tracker.observe(0.0, [1.0, 0.0, 0.0])
    >>> roll, pitch, yaw, thrust = tracker.command(0.03, state)
    >>> tracker.status, bool(pitch > 0)
    ('tracking', True)
    """

    _live: "LiveRun | None" = None

    def __init__(
        self,
        method: Any = "adaptive",
        problem: MPCProblem | None = None,
        *,
        out: str | os.PathLike[str] | None = None,
        name: str | int | None = None,
        team: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        recipe = resolve_method(method)
        if problem is not None and "mpc" in settings:
            raise SalocError("Give the MPC's settings once: as problem, or as mpc.")
        settings = {"mpc": problem or {}} | settings | {"method": recipe.spec, "out": out}
        chosen = TrackerSettings(**settings)
        if not isinstance(team, Mapping | None):
            raise SalocError(f'team is a mapping, such as {{"separation": 0.6}}, not {team!r}.')
        separation = 0.0 if team is None else TeamSettings.load(team).separation
        problem = with_room(chosen.mpc) if separation else chosen.mpc
        forecaster = forecaster_for(problem, recipe, [chosen.seed], chosen.device, chosen.dtype)
        if forecaster is None:
            raise SalocError("The method `optimal` needs a target whose plan is known, as in `run`.")
        self._assemble(forecaster, Controller(problem, 1, chosen.solver, chosen.latency, chosen.learn_model))
        self._member.separation = separation
        if name is not None:
            self.name = name
        if name is not None or separation:
            self._join()
        if chosen.out:
            from saloc_torch.report.live_run import LiveRun

            self._live = LiveRun(chosen, recipe.label)
            forecaster.with_pool = True

    @classmethod
    def assembled(cls, forecaster: Forecaster, controller: Controller) -> Self:
        """A Tracker of ready parts, for this package's own loops."""
        tracker = cls.__new__(cls)
        tracker._assemble(forecaster, controller)
        return tracker

    def _assemble(self, forecaster: Forecaster, controller: Controller) -> None:
        self._roster, self._controller, problem = Roster(forecaster), controller, controller.problem
        self._member = Member(secrets.token_hex(4), 0.0)
        self._inbox, self._lock, self._closed = Inbox(self._member.saw), threading.RLock(), False
        self._forecast: Forecast | None = None
        self._pursuer: Array | None = None
        self._solved = False
        self._obstacles = problem.obstacles or ()
        self._scenes = (
            SceneHistory(self._obstacles) if problem.obstacles is not None or problem.walls_low else None
        )

    def observe(
        self, time: float, position: ArrayLike | None, body: Body = None, covariance: ArrayLike | None = None
    ) -> None:
        """Note a sighting. Any thread may call this.

        Args:
            time: when it was true.
            position: (3,); or (2,), at the height of the pursuer's first state. None or NaN is no sighting.
            body: a name for whoever was seen, if there are several. By default it is the target.
            covariance: of the position's error in m²: a number, (3,) or (3, 3).
        """
        body = self._roster.target if body is None else body
        # When no command comes, the learning is done here, so that the next command need not catch up.
        if self._inbox.add(time, position, body, covariance) and self._lock.acquire(blocking=False):
            try:
                if not self._closed and (np.size(position) == 3 or math.isfinite(self._roster.height)):  # type: ignore[arg-type]
                    self._roster.catch_up(self._inbox.backlog(), self._pursuer)
            finally:
                self._lock.release()

    def command(self, time: float, state: ArrayLike) -> Array:
        """The command for the state at `time`.

        For the drone, that is roll, pitch, yaw and thrust, for a position, velocity, roll, pitch and yaw.
        """
        return self.decide(time, state).command.copy()

    def predict(self, time: float) -> Array | None:
        """In place of `command` where there is no pursuer: bring `forecast` up to `time`, and give it."""
        self.decide(time, None)
        return self.forecast

    def share(self, learned: bool | None = None) -> bytes:
        """A message for teammates, with the last plan and the latest sightings. Send about ten a second.

        Args:
            learned: whether it carries what has been learned, which is large. By default it does when a
                teammate has far less experience.

        >>> scout, mate = Tracker("hold", name="a"), Tracker("hold", name="b")
        >>> scout.observe(0.0, [1.0, 2.0, 3.0])
        >>> mate.receive(scout.share())
        >>> mate.predict(0.1)[0]
        array([1., 2., 3.])
        """
        if learned is not None:
            check_switch(learned=learned)
        with self._lock:
            roster = self._roster
            return self._join().share(roster.forecaster, roster.target_row, self._inbox.epoch or 0.0, learned)

    def receive(self, message: bytes) -> None:
        """Take what a teammate's `share` gave, from any thread. It may be late, repeated or out of order.

        One that is damaged, or is from another method, raises `SalocError` and changes nothing.
        """
        decoded = decode(message)
        with self._lock:
            self._join().receive(decoded)

    def _join(self) -> Member:
        if not self._member.method:
            self._member.method = Method(self.predictor, self.problem.horizon)
            self._member.planned(None if self.plan is None else self._positions(self.plan[0]))
        return self._member

    def _positions(self, state: Array) -> Array:
        return plans_of(self._controller, state[None])[0]

    def decide(self, time: float, state: ArrayLike | None) -> Decision:
        """`command`, with all that a logbook records of it."""
        if self._closed:
            raise SalocError("This Tracker is closed; make a new one.")
        started, vehicle, roster = perf_counter(), self.problem.pursuer, self._roster
        size = len(vehicle.states)
        pursuer = np.full(size, np.nan) if state is None else numbers(state, "A state", (size,))
        with self._lock:
            now, sightings = self._inbox.take(time)
            self._pursuer = vehicle.in_space(pursuer) if math.isfinite(pursuer.dot(pursuer)) else None
            if math.isnan(roster.height):
                roster.height = 0.0 if state is None else vehicle.in_space(pursuer)[2]
            forecast = self._foresee(now, sightings)
            samples = [roster.accepted.popleft() for _ in range(len(roster.accepted))]
        forecasted = perf_counter()
        for sample in samples[-KEPT - 2 :]:
            self._controller.observe(sample.time, sample.position[None])
        command, status = np.full(len(vehicle.commands), np.nan), forecast.status
        if state is not None:
            command, status = self._steer(now, pursuer, forecast)
        if self._member.method:
            self._member.planned(None if state is None else self._positions(pursuer))
        if status == "holding" and self.status != "holding":
            message = "The target's sightings have stopped or come too late, so the Tracker holds its place."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        self._forecast = forecast._replace(status=status)
        times = 1e3 * (forecasted - started), 1e3 * (perf_counter() - forecasted)
        scene = self._scenes.scene if self._scenes else None
        decision = Decision(
            forecast, command, self.model, self.failures, *times, self.violation, scene, self.problem
        )
        if self._live:
            self._live.add(now, pursuer, decision, samples)
        return decision

    def _foresee(self, now: float, sightings: list[Sighting]) -> Forecast:
        roster, member, epoch = self._roster, self._member, self._inbox.epoch or 0.0
        member.listen(now + epoch)
        roster.add(sightings, self._pursuer)
        if member.method:
            member.inform_roster(roster, self._pursuer, epoch)
        forecast = roster.forecast(now, self._pursuer, self.problem.avoid)
        member.note_forecast(forecast.status)
        return forecast

    def _steer(self, now: float, state: Array, forecast: Forecast) -> tuple[Array, Status]:
        controller = self._controller
        if self._scenes and self._scenes.update(now, self._obstacles):
            controller.set_obstacles(*self._scenes.scene)
        if self._member.separation:
            with self._lock:
                bodies, sides = surroundings([self._member.steer(self.problem, state, forecast)])
        else:
            bodies, sides = to_avoid(forecast.others, self.problem.avoid), None
        commands, status = controller.pursue(
            np.array([now]), state[None], forecast.as_batch(), bodies, sides=sides
        )
        if not controller.causes or np.isfinite(state).all():
            self._solved = not controller.causes
        return commands[0], status[0]

    @property
    def status(self) -> Status:
        """`waiting` for a sighting, `tracking`, `coasting` on the last forecast, or `holding` at its end.

        With a `camera`, a lost target makes it `searching`, and `holding` once it has given up.
        """
        return self._forecast.status if self._forecast else "waiting"

    @property
    def forecast(self) -> Array | None:
        """The target's positions (horizon, 3), a step apart from one step after the last command; or None."""
        return (
            self._forecast.reference[1:, :3].copy() if self._forecast and self.status != "waiting" else None
        )

    @property
    def radius(self) -> Array | None:
        """The forecast's uncertainty (horizon,), if the method has one."""
        radius = self._forecast.radius if self._forecast and self.status != "waiting" else None
        return None if radius is None else radius.copy()

    @property
    def forecasts(self) -> dict[Body, Array]:
        """Each named body's `forecast`, by its name. One that has not been seen for 2 s has left."""
        return {
            body: each.reference[1:, :3].copy()
            for body, each in self._roster.forecasts().items()
            if body is not None
        }

    @property
    def radii(self) -> dict[Body, Array]:
        """Each named body's `radius`. With `avoid`, the body is outside it for a share `risk` of the time."""
        named = ((body, each.radius) for body, each in self._roster.forecasts().items() if body is not None)
        return {body: radius.copy() for body, radius in named if radius is not None}

    @property
    def target(self) -> Body:
        """The name of the body to follow. Assign it at any tick. The Tracker waits until it is seen."""
        return self._roster.target

    @target.setter
    def target(self, body: Body) -> None:
        with self._lock:
            self._roster.target = self._member.target = checked_body(body)

    @property
    def name(self) -> str | int:
        """What teammates know it by."""
        return self._member.name

    @name.setter
    def name(self, name: str | int) -> None:
        self._member.name = checked_name(name)

    @property
    def predictor(self) -> Predictor:
        """The learner, as it is now. With several bodies, each is a stream of it."""
        return self._roster.forecaster.predictor

    @property
    def dropped(self) -> dict[str, int]:
        """How many sightings were not used, as `outliers` or as too `late`."""
        return {cause: self._roster.counts[cause] for cause in ("outliers", "late")}

    @property
    def plan(self) -> Array | None:
        """The pursuer's states (horizon + 1, n) that the MPC last intended; None if it has not, or failed."""
        return self._controller.plan()[0] if self._solved else None

    @property
    def violation(self) -> float:
        """By how much the last state or plan broke a constraint, in m or m/s; 0 if all could be met."""
        return float(self._controller.violation[0])

    @property
    def problem(self) -> MPCProblem:
        """The MPC's problem. Assign one with the same vehicle, horizon and step at any tick."""
        return self._controller.problem

    @problem.setter
    def problem(self, problem: MPCProblem) -> None:
        if not isinstance(problem, MPCProblem):
            raise SalocError(f"problem takes an MPCProblem, not {problem!r}.")
        problem = with_room(problem) if self._member.separation else problem
        before, self._controller.problem = self.problem, problem
        if problem.follow.keep_away and not before.follow.keep_away:
            with self._lock:
                calibrate(self._roster.forecaster, problem.avoid)
        if problem.obstacles != before.obstacles:
            self._obstacles = problem.obstacles or ()
        if self._scenes is None and (problem.obstacles is not None or problem.walls_low):
            self._scenes = SceneHistory(self._obstacles)

    @property
    def follow(self) -> Follow:
        """The distance, height and facing to keep. Assign a `Follow`, a mapping or None at any tick."""
        return self.problem.follow

    @follow.setter
    def follow(self, follow: Follow | Mapping[str, Any] | None) -> None:
        self.problem = replace(self.problem, follow=follow)  # type: ignore[arg-type]

    @property
    def avoid(self) -> Avoid | None:
        """How far to keep from other bodies. Assign an `Avoid`, a mapping or None at any tick."""
        return self.problem.avoid

    @avoid.setter
    def avoid(self, avoid: Avoid | Mapping[str, Any] | None) -> None:
        self.problem = replace(self.problem, avoid=avoid)  # type: ignore[arg-type]

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting that cannot change is refused, lest it seem to have. A subclass may use those names."""
        if (
            name in SETTINGS
            and type(self) is Tracker
            and not isinstance(getattr(Tracker, name, None), property)
        ):
            inside = name not in TrackerSettings.model_fields or name == "mpc"
            how = "assign a changed tracker.problem" if inside else "give it to a new Tracker"
            raise SalocError(f"{name} cannot be assigned to a Tracker: {how}.")
        object.__setattr__(self, name, value)

    @property
    def obstacles(self) -> tuple[Obstacle, ...]:
        """What to keep out of. Assign a new list, from any thread, to move, add or remove them."""
        return self._obstacles

    @obstacles.setter
    def obstacles(self, obstacles: Iterable[Obstacle | Mapping[str, Any]]) -> None:
        if self._scenes is None:
            raise SalocError(
                "This Tracker has no room for obstacles: make it with some, or with obstacles=[]."
            )
        self._obstacles = as_obstacles(obstacles)

    @property
    def weights(self) -> dict[str, float]:
        """Each expert's weight by its name; empty unless the method is a mixer that has seen the target."""
        mixer, row = self.predictor, self._roster.target_row
        if self.status == "waiting" or row is None or not isinstance(mixer, Mixer):
            return {}
        weights = mixer.expert_weights().reshape(-1, len(mixer.expert_names))[row]
        return dict(zip(mixer.expert_names, weights.tolist(), strict=True))

    @property
    def model(self) -> Vehicle:
        """The pursuer's model, as learned so far with `learn_model`."""
        return self._controller.model()

    @property
    def failures(self) -> int:
        """How many commands were a level hover, since the state was not finite or a solve failed."""
        return int(self._controller.failures[0])

    def close(self, status: str = "finished", reason: str = "") -> "Run | None":
        """Finish the run folder, if there is one, and give what `read_run` would."""
        self._closed = True
        return self._live.finish(status, reason, self._inbox.first_command) if self._live else None

    def __getstate__(self) -> dict[str, Any]:
        """A copy carries on as this one would, but only this one writes to `out`."""
        return {name: value for name, value in vars(self).items() if name not in ("_lock", "_live")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: object) -> None:
        if isinstance(error, Exception):
            self.close("failed", f"{type(error).__name__}: {error}")
        else:
            self.close(*(("interrupted", "Stopped by a signal.") if error else ()))
