"""The closed loop for a batch of targets, with gradients: predictor, controller and plant."""

import contextlib
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from saloc_torch.control.controller import Controller
from saloc_torch.control.differentiable.mpc import DifferentiableMPC
from saloc_torch.control.differentiable.step_map import step_map
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import MAX_DURATION, SalocError, check_seed, check_within
from saloc_torch.predictors.base import Predictor
from saloc_torch.scoring import columns
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.sensing.preparation import find_device
from saloc_torch.simulation import scenarios
from saloc_torch.simulation.sensors import Sensor, Sensors
from saloc_torch.simulation.targets import RATE, Script, Targets, start_offset
from saloc_torch.tracks.options import TrackOptions

Look = Callable[[int, Tensor], tuple[Tensor, Tensor]]
"""From a tick of a window and the pursuers' positions to the targets' sightings and truth."""


class Pursuit(NamedTuple):
    """What happened at each tick. The sizes are the drone's."""

    states: Tensor
    """The pursuer's, before the tick's command: (streams, ticks, 9)."""
    commands: Tensor
    """(streams, ticks, 4)"""
    forecasts: Tensor
    """(streams, ticks, horizon, 3)"""
    costs: Tensor
    """e'Qe + δu'Rδu by the weights in `mpc.problem`, whatever the MPC's own have become: (streams, ticks)."""


class Rollout:
    """Pursuers steered by a run's controller, on a `DifferentiableMPC` so that gradients pass.

    Each call to `follow` or `chase` carries on where the last ended. After one, `truth` holds the targets'
    positions and velocities (streams, ticks, 6), and `regret` (streams,) is that so far, up to a horizon ago.

    Args:
        predictor, mpc: what steers. They are used as they are, so that their parameters get the gradients.
        state: where the pursuers start, (streams, 9).
        plant: the simulated vehicle, or one for each stream; by default the one in `mpc.problem`.
        latency: for each stream, the seconds that a command takes to act, in whole ticks.
        motor_lag: for each stream, the time constant with which a `thrust` follows its command.
        compensate: the seconds of latency that the controller allows for. It is told of nothing else.
        regret: whether to fly the shadow pursuer, which `regret` needs.
        solver: that of the shadow and of a scenario's drone, which need no gradient: acados or torch.
        device: where to move the predictor, the MPC and the state.

    >>> from saloc_torch import DifferentiableMPC, make_predictor
    >>> model = make_predictor("rff").requires_grad_()
    >>> rollout = Rollout.on(["star", "adversarial"], model, DifferentiableMPC())
    >>> rollout.chase(0.1).costs.shape
    torch.Size([2, 5])
    """

    truth: Tensor

    def __init__(
        self,
        predictor: Predictor,
        mpc: DifferentiableMPC,
        state: Tensor,
        plant: Vehicle | Sequence[Vehicle] | None = None,
        latency: Sequence[float] | None = None,
        motor_lag: Sequence[float] | None = None,
        *,
        compensate: float = 0.0,
        regret: bool = False,
        solver: str = "acados",
        device: str | torch.device | None = None,
    ) -> None:
        problem = mpc.problem
        for key, needed in (("step", problem.step), ("horizon", problem.horizon), ("dim", 3)):
            if (found := getattr(predictor, key)) != needed:
                raise SalocError(f"{predictor.label} has {key}={found}, but the MPC needs {needed}.")
        for name, each in (("plant", plant), ("latency", latency), ("motor_lag", motor_lag)):
            if isinstance(each, Sequence) and len(each) != len(state):
                raise SalocError(f"{name} has {len(each)} entries for {len(state)} streams.")
        for name, values in (("latency", latency), ("motor_lag", motor_lag), ("compensate", [compensate])):
            for seconds in values or ():
                check_within(0, 1, **{name: seconds})
        if regret and predictor.dt != TICK:
            raise SalocError(
                f"Scenarios and regret need dt={TICK}, but {predictor.label} has {predictor.dt}."
            )
        if device is not None:
            where = find_device(str(device))
            predictor, mpc, state = predictor.to(where), mpc.to(where), state.to(where)
        self.predictor, self.mpc, self.state = predictor, mpc, state
        self._controller, self._ticks = Controller(problem, len(state), mpc, compensate), 0
        self._plant = _Plant(plant or problem.pursuer, problem, predictor.dt, state, latency, motor_lag)
        self._regret = _Regret(problem, solver, state) if regret else None
        self._quarry: _Quarry | None = None

    @classmethod
    def on(
        cls,
        scenarios: Sequence[Any],
        predictor: Predictor,
        mpc: DifferentiableMPC,
        *,
        seeds: Sequence[int] | None = None,
        noise: float = 0.002,
        **options: Any,
    ) -> Self:
        """A stream for each of `scenarios`, named as for `run`, that starts as a run does. Then call `chase`.

        `seeds` are those of the runs, by default 0, 1, 2 and so on; `noise` is the sensor's, in m. The other
        options are those of `Rollout`, and `regret` is on. It works in the predictor's precision.
        """
        if not (isinstance(scenarios, list | tuple) and scenarios):
            raise SalocError(f"Give a list of scenarios, one for each stream, not {scenarios!r}.")
        if len(seeds := range(len(scenarios)) if seeds is None else seeds) != len(scenarios):
            raise SalocError(f"seeds has {len(seeds)} entries for {len(scenarios)} streams.")
        if predictor.dt != TICK:
            raise SalocError(
                f"Scenarios and regret need dt={TICK}, but {predictor.label} has {predictor.dt}."
            )
        check_within(0, 10, noise=noise)
        problem, options = mpc.problem, {"regret": True, "solver": "acados", **options}
        scripts = [_script(scenario, seed, problem) for scenario, seed in zip(scenarios, seeds, strict=True)]
        starts = np.array([problem.pursuer.at_rest(script.start + script.offset) for script in scripts])
        rollout = cls(predictor, mpc, predictor._anchor.new_tensor(starts), **options)
        rollout._quarry = _Quarry(scripts, seeds, noise, problem, options["solver"], rollout.state, mpc.steps)
        rollout._controller.noise = np.full(len(scripts), noise)
        return rollout

    def follow(self, observed: Tensor, truth: Tensor) -> Pursuit:
        """Chase targets seen at `observed` (streams, ticks, 3).

        Their true positions and velocities, `truth` (streams, ticks, 6), are used for the scores alone.
        """
        if (
            observed.ndim != 3
            or not observed.numel()
            or truth.shape != (len(self.state), observed.shape[1], 6)
        ):
            raise SalocError(
                f"For {len(self.state)} streams, observed must be (streams, ticks, 3) and truth "
                f"(streams, ticks, 6), not {tuple(observed.shape)} and {tuple(truth.shape)}."
            )
        seen, true = (part.to(self.state.device).unbind(1) for part in (observed, truth))
        on_host = observed.numpy(force=True) if self.mpc.problem.soften_at else None

        def look(tick: int, pursuers: Tensor) -> tuple[Tensor, Tensor]:
            if on_host is not None:
                self._controller.observe(self._ticks * self.predictor.dt, on_host[:, tick].astype(float))
            return seen[tick], true[tick]

        return self._pursue(look, len(seen))

    def chase(self, seconds: float) -> Pursuit:
        """Chase the scenarios that were given to `Rollout.on`."""
        if self._quarry is None:
            raise SalocError("chase needs scenarios: make the rollout with Rollout.on, or call follow.")
        check_within(TICK, MAX_DURATION, seconds=seconds)
        ticks = round(seconds * RATE)
        return self._pursue(self._quarry.window(self._ticks, ticks), ticks)

    @property
    def regret(self) -> Tensor:
        if self._regret is None:
            raise SalocError("To have regret, make the rollout with regret=True.")
        return self._regret.total

    def detach(self) -> None:
        """Cut the autograd graph behind the pursuers and the predictor, so that memory stays bounded."""
        self.state = self.state.detach()
        for part in (self.predictor, self._controller, self._plant, self._quarry, self._regret):
            if part is not None:
                part.detach()

    def _pursue(self, look: Look, count: int) -> Pursuit:
        problem, failures = self.mpc.problem, self._controller.failures.to(self.state.device)
        fleeing = self._quarry.mpc._unchanging() if self._quarry else contextlib.nullcontext()
        with torch.autocast(self.state.device.type, enabled=False), self.mpc._unchanging(), fleeing:
            ticks = [self._tick(look, tick) for tick in range(count)]
            states, commands, forecasts, self.truth = (
                torch.stack(part, 1) for part in zip(*ticks, strict=True)
            )
            places = problem.follow.place(states, self.truth.unsqueeze(2)).squeeze(2)
            costs = torch.as_tensor(problem.cost(*(part.unbind(-1) for part in (states, places, commands))))  # type: ignore[arg-type]
        if (self._controller.failures > failures).any():
            warnings.warn(
                "Some MPC problems were not solved; their pursuers hovered.", RuntimeWarning, stacklevel=3
            )
        if self._regret:
            self._regret.add(self.truth, costs)
        return Pursuit(states, commands, forecasts, costs)

    def _tick(self, look: Look, tick: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        state, predictor, problem = self.state, self.predictor, self.mpc.problem
        in_space = problem.pursuer.in_space(state)
        position, truth = look(tick, in_space[:, :3])
        predictor.update(position, in_space)
        forecast = predictor.predict()
        path = torch.cat((predictor.position().unsqueeze(1), forecast), dim=1)
        velocities = path.diff(dim=1) / predictor.step
        last = 2 * velocities[:, -1:] - velocities[:, -2:][:, :1]  # extrapolated, as `with_velocities` does
        target = torch.cat((path, torch.cat((velocities, last), dim=1)), dim=2).to(state)
        radius = predictor.radius().to(state) if problem.follow.keep_away and predictor.calibration else None
        command = self._controller.command(self._ticks * predictor.dt, state, target, radius)
        self.state, self._ticks = self._plant.step(state, command), self._ticks + 1
        return state, command, forecast, truth


class _Plant:
    """Vehicles whose commands arrive late, and whose thrust lags."""

    def __init__(
        self,
        vehicles: Vehicle | Sequence[Vehicle],
        problem: MPCProblem,
        dt: float,
        like: Tensor,
        latency: Sequence[float] | None = None,
        motor_lag: Sequence[float] | None = None,
    ) -> None:
        self._stepped = _stepping(vehicles, dt, like)
        delays = [round(seconds / dt) for seconds in latency or [0] * len(like)]
        self._arrived = torch.tensor(delays, device=like.device), torch.arange(len(like), device=like.device)
        self._acting = like.new_tensor(problem.pursuer.rest_command()).expand(len(like), -1)
        self._sent = deque([self._acting] * (max(delays, default=0) + 1), maxlen=max(delays, default=0) + 1)
        thrust = like.new_tensor([name == "thrust" for name in problem.pursuer.commands])
        self._inertia = thrust * (-dt / like.new_tensor(motor_lag or [0.0]).unsqueeze(1)).exp()

    def step(self, state: Tensor, command: Tensor) -> Tensor:
        self._sent.appendleft(command)
        self._acting = torch.stack(tuple(self._sent))[self._arrived].lerp(self._acting, self._inertia)
        return self._stepped(torch.cat((state, self._acting), dim=1))

    def detach(self) -> None:
        self._acting = self._acting.detach()
        self._sent = deque([command.detach() for command in self._sent], maxlen=self._sent.maxlen)


def _stepping(plant: Vehicle | Sequence[Vehicle], dt: float, like: Tensor) -> Callable[[Tensor], Tensor]:
    if isinstance(plant, Vehicle):
        return step_map(plant.equations[0], plant.parameter_values, dt, like.dtype, like.device)
    if len({each.equations[0] for each in plant}) > 1:
        raise SalocError("The plants of one rollout may differ in their parameters alone.")
    parameters, size = like.new_tensor([each.parameter_values for each in plant]), like.shape[1]
    return lambda nodes: plant[0].step_batch(nodes[:, :size], nodes[:, size:], dt, parameters)


def _script(scenario: Any, seed: int, problem: MPCProblem) -> Script:
    check_seed(seed)
    recipe, offset = scenarios.resolve(scenario), start_offset(problem.follow)
    if (track := scenarios.track_of(recipe, TrackOptions())) is None:
        flown = scenarios.make_scenario(recipe, seed)
        return Script(flown, scenarios.lasting(flown, MAX_DURATION), offset)
    return Script(track, min([track.duration, *(start for start, _ in track.gaps)]), offset)


class _Quarry:
    """The targets of `Rollout.on`.

    `adversarial` flees on the pursuers' device, and gradients pass through its flight. The others are a run's
    targets, which are flown a window ahead and sent over at once, unless one of them reacts.
    """

    def __init__(
        self,
        scripts: Sequence[Script],
        seeds: Sequence[int],
        noise: float,
        problem: MPCProblem,
        solver: str,
        like: Tensor,
        steps: int | None,
    ) -> None:
        flown = problem.for_target()
        self.mpc = DifferentiableMPC(flown, steps=steps).to(like)
        motions: list[Any] = [script.motion for script in scripts]
        self._fleeing = {row: each for row, each in enumerate(motions) if type(each) is scenarios.Adversarial}
        others = [None if row in self._fleeing else script for row, script in enumerate(scripts)]
        self._reacts = any(each and "pursuer" in each.swayed_by for each in others)
        self._others, self._like = Targets(problem, solver, others), like.detach()
        self._lasts, self._sensors = (
            min(each.duration for each in scripts),
            Sensors(Sensor(noise), len(seeds)),
        )
        for row, seed in enumerate(seeds):
            self._sensors.restart(row, seed)
        if self._fleeing:
            starts = np.array([scripts[row].start for row in self._fleeing])
            self._rows = torch.tensor(list(self._fleeing), device=like.device)
            self._drones = like.new_tensor(np.pad(starts, ((0, 0), (0, 6))))
            self._controller = Controller(flown, len(starts), self.mpc)
            self._stepped = _stepping(flown.model, TICK, like)
            self._leads = like.new_tensor(flown.step * np.arange(flown.horizon + 1))

    def window(self, first: int, count: int) -> Look:
        times, nowhere = np.arange(first, first + count) / RATE, np.zeros((len(self._like), 3))
        if times[-1] > self._lasts + scenarios.ROUNDING:
            raise SalocError(f"A recording ends, or has a gap, at {self._lasts:g} s.")
        errors = [self._sensors.measure(time + nowhere[:, 0], nowhere)[0].positions for time in times]
        intents = [[each.intent(time) for each in self._fleeing.values()] for time in times]
        ahead = [] if self._reacts else [self._fly(nowhere) for _ in times]
        noise, intent, flown = (self._like.new_tensor(np.array(part)) for part in (errors, intents, ahead))

        def look(tick: int, pursuers: Tensor) -> tuple[Tensor, Tensor]:
            truth = (
                pursuers.new_tensor(self._fly(pursuers.numpy(force=True))) if self._reacts else flown[tick]
            )
            if self._fleeing:
                drones = self._drones
                reference = scenarios.fleeing(intent[tick], drones, pursuers[self._rows], self._leads)
                commands = self._controller.command(times[tick], drones, reference)
                self._drones = self._stepped(torch.cat((drones, commands), dim=1))
                truth = truth.index_copy(0, self._rows, drones[:, :6])
            return truth[:, :3] + noise[tick], truth

        return look

    def detach(self) -> None:
        if self._fleeing:
            self._drones = self._drones.detach()
            self._controller.detach()

    def _fly(self, pursuers: np.ndarray) -> np.ndarray:
        truth = self._others.fly(pursuers.astype(float))
        for error in self._others.failures.values():
            raise error
        return truth


class _Regret:
    """Against a run's own shadow pursuer, which flies after each window, on the host. It has no gradient."""

    def __init__(self, problem: MPCProblem, solver: str, starts: Tensor) -> None:
        self._problem, self._starts = problem, starts.numpy(force=True).astype(float)
        self._shadow = Shadow(problem, solver, len(starts))
        self._delay = problem.horizon * round(problem.step / TICK)
        # The ticks that the shadow has yet to reach.
        self._truths, self._costs = np.zeros((0, len(starts), 6)), starts.new_zeros(len(starts), 0)
        self.total = starts.new_zeros(len(starts))

    def add(self, truth: Tensor, costs: Tensor) -> None:
        fresh = truth.numpy(force=True).astype(float).swapaxes(0, 1)
        nodes = np.array([self._shadow.step(each, self._starts) for each in fresh])
        truths, costs = np.concatenate((self._truths, fresh)), torch.cat((self._costs, costs), dim=1)
        ripe = max(0, len(truths) - self._delay)
        shadow, _ = columns.shadow_scores(self._problem, nodes[len(nodes) - ripe :], truths[:ripe])
        self.total = self.total + costs[:, :ripe].sum(1) - costs.new_tensor(shadow.sum(0))
        self._truths, self._costs = truths[ripe:], costs[:, ripe:]

    def detach(self) -> None:
        self.total, self._costs = self.total.detach(), self._costs.detach()
