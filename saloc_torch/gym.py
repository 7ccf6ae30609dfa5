"""The pursuit as a Gymnasium environment, so that a learned policy can be set beside the MPC.

>>> import gymnasium
>>> env = gymnasium.make("saloc_torch.gym:Pursuit-v0", scenario="star", duration=5)
>>> observation, info = env.reset(seed=0)
>>> observation, reward, lost, over, info = env.step(env.action_space.sample())
>>> envs = gymnasium.make_vec("saloc_torch.gym:Pursuit-v0", num_envs=8, scenario=["star", "adversarial"])
>>> envs.reset(seed=0)[0]["state"].shape
(8, 9)
"""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import SalocError, check_count, check_switch, unknown_name
from saloc_torch.experiments.parts import make_physics, make_script
from saloc_torch.experiments.run_settings import SimulationSettings
from saloc_torch.scoring.columns import cost, place_and_error, shadow_scores
from saloc_torch.scoring.metrics import LOST_DISTANCE
from saloc_torch.simulation.agents import Observation, Spaces, finite
from saloc_torch.simulation.scenarios import resolve
from saloc_torch.simulation.sensors import SampleBatch
from saloc_torch.simulation.targets import RATE, Script
from saloc_torch.simulation.world import Episodes

try:
    import gymnasium
    from gymnasium.utils.seeding import np_random
    from gymnasium.vector.utils import batch_space
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("saloc_torch.gym needs Gymnasium: pip install 'gymnasium>=1.1,<2'.") from error

LARGEST = float(np.finfo(np.float32).max)
MOST_WORLDS = 65_536
MOST_REMEMBERED = 4  # courses for each world; all are flown in the first episode, whether drawn or not
TRAIL_TICKS = 150
METADATA = {"render_modes": ["rgb_array"], "render_fps": RATE}


class Sample(NamedTuple):
    """A sighting in `info`, which users unpack as a pair; so it has no covariance."""

    time: float
    position: Array


class Chases:
    """What both environments are made of: a world's rows with their rewards and regret, all as arrays."""

    def __init__(
        self,
        rows: int,
        scenario: Any = "lemniscate",
        render_mode: str | None = None,
        starts: ArrayLike | None = None,
        regret: bool = True,
        **settings: Any,
    ) -> None:
        check_count(MOST_WORLDS, num_envs=rows)
        check_switch(regret=regret)
        if render_mode not in (None, "rgb_array"):
            raise unknown_name("render_mode", str(render_mode), ["rgb_array"])
        self.render_mode, self._has_regret = render_mode, regret
        self.settings = SimulationSettings(**settings)
        for name in ("team", "avoid", "compensate"):
            if getattr(self.settings, name):
                raise SalocError(
                    f"An environment has one pursuer and no MPC: `{name}` is for run and compare."
                )
        self._problem = problem = self.settings.mpc
        offsets = [None] if starts is None else _offsets(starts)
        self._mix = list(itertools.product(map(resolve, _listed(scenario)), offsets))
        scripts = [self._new_script(choice, 0) for choice in range(len(self._mix))]
        self._fixed = {choice: script for choice, script in enumerate(scripts) if not script.swayed_by}
        repeated = list(self._fixed.values())
        if len(repeated) > MOST_REMEMBERED * rows:
            repeated, self._fixed = [], {choice: each for choice, each in self._fixed.items() if each.track}
        self._world = Episodes(make_physics(self.settings), [scripts[0]] * rows, [0] * rows, repeated, regret)
        self.spaces, self._lengths = Spaces(problem, rows), np.zeros(rows, int)
        self._delay, self._tick = problem.horizon * round(problem.step / TICK), 0
        # The last horizon of each row's truths and costs, which its shadow has yet to reach.
        self._truths, self._costs = np.zeros((self._delay + 1, rows, 6)), np.zeros((self._delay + 1, rows))
        self._regret, self._known_for = np.zeros(rows), np.zeros(rows, int)
        self._trails: deque[Array] = deque(maxlen=TRAIL_TICKS)
        sizes = {"state": len(problem.pursuer.states), "target": 3, "age": 1}
        boxes = {
            name: gymnasium.spaces.Box(-LARGEST, LARGEST, (size,), np.float64) for name, size in sizes.items()
        }
        self.observation_space: Any = gymnasium.spaces.Dict(dict(boxes))
        self.action_space: Any = gymnasium.spaces.Box(-1, 1, (len(problem.pursuer.commands),), np.float32)

    def restart(self, row: int, seed: int) -> None:
        """The seed picks from the mix, and is then a run's."""
        choice = int(np.random.default_rng([seed, 1]).integers(len(self._mix))) if len(self._mix) > 1 else 0
        script = self._fixed.get(choice) or self._new_script(choice, seed)
        self._world.restart(row, script, seed)
        self.spaces.restart(row)
        self._lengths[row], self._regret[row], self._known_for[row] = script.ticks, 0, 0

    def sense(self) -> tuple[Observation, dict[str, Any]]:
        world, problem = self._world, self._problem
        senses = world.sense()
        for failure in world.failures.values():
            raise failure
        self._states, self._tick = senses.states, self._tick + 1
        self._place, error = place_and_error(problem, senses.states, world.truth)
        self.lost, self.over = error > LOST_DISTANCE, world.ticks >= self._lengths
        info = {
            "time": senses.times,
            "sightings": _by_row(senses.sightings, len(error)),
            "tracking_error": error,
        }
        if self._has_regret:
            info["regret"] = self._regret_so_far()
        if self.render_mode:
            self._trails.append(np.stack((world.truth[:, :2], senses.states[:, :2]), axis=1))
        return self.spaces.observation(senses), info

    def apply(self, actions: Array) -> Array:
        """Gives the rewards. In a recording's gap the truth is not known, and so nothing is charged."""
        commands = self.spaces.commands(actions, self._states)
        costs = self._costs[self._tick % len(self._costs)] = cost(
            self._problem, self._states, self._place, commands
        )
        self._world.apply(commands)
        return np.where(np.isnan(costs), 0.0, -costs)

    def frame(self, row: int) -> NDArray[np.uint8]:
        from saloc_torch.report.frames import chase_frame

        if not self._trails:
            raise SalocError('To draw, make the environment with render_mode="rgb_array", and reset it.')
        trails = np.array([tick[row] for tick in self._trails])[-1 - self._world.ticks[row] :]
        return chase_frame(trails[:, 0], trails[:, 1], self._problem, self._world.ticks[row] / RATE)

    def _regret_so_far(self) -> Array:
        world = self._world
        now, then = self._tick % len(self._truths), (self._tick + 1) % len(self._truths)
        self._truths[now] = world.truth
        self._known_for = np.where(np.isnan(world.truth[:, 0]), 0, self._known_for + 1)
        gained = self._costs[then] - shadow_scores(self._problem, world.shadow, self._truths[then])[0]
        self._regret += np.where(self._known_for > self._delay, gained, 0)
        return self._regret.copy()

    def _new_script(self, choice: int, seed: int) -> Script:
        scenario, offset = self._mix[choice]
        script = make_script(scenario, seed, self.settings)
        return script if offset is None else replace(script, offset=offset)


class PursuitEnv(gymnasium.Env[Observation, NDArray[np.float32]]):
    """The targets, sensor, plant and cost of `saloc run`, at 50 Hz. `reset(seed=n)` is its seed n.

    - Observation: the pursuer's `state`; `target`, the newest sighting less the pursuer's position; and that
      sighting's `age` in seconds, which is −1 before the first.
    - Action: the command, scaled so that −1 and 1 are the MPC's bounds. `action_for` does the scaling.
    - Reward: minus the tick's cost, which has no term for obstacles or limits. An episode ends after
      `duration`, or when the target is 25 m away.
    - Info: the `time`, the `sightings` (time, position) that have just arrived, the `tracking_error`, and the
      episode's `regret` up to a horizon ago, which is as far as the shadow pursuer can have flown.

    Args:
        scenario: as for `run`; or a list, from which each episode draws one.
        render_mode: "rgb_array" has `render` draw the chase from above.
        starts: a list of offsets (x, y, z) from the target's start to the pursuer's, to draw from.
        regret: False leaves it out, which saves the shadow's MPC.
        settings: the flags of `saloc run` for the world, such as `duration`, `noise`, `wind` and `mpc`.
    """

    metadata = METADATA

    def __init__(self, scenario: Any = "lemniscate", render_mode: str | None = None, **settings: Any) -> None:
        self._chases = chases = Chases(1, scenario, render_mode, **settings)
        self.render_mode, self.settings, self.problem = render_mode, chases.settings, chases.settings.mpc
        self.observation_space, self.action_space = chases.observation_space, chases.action_space

    def action_for(self, command: ArrayLike) -> NDArray[np.float32]:
        """The action that gives a command, such as a Tracker's."""
        return self._chases.spaces.actions(np.asarray(command)).astype(np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self._chases.restart(0, _drawn(self.np_random) if seed is None else seed)
        return self._sense()

    def step(self, action: NDArray[np.float32]) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        rewards = self._chases.apply(finite(action, "An action", self.action_space.shape or ())[None])
        observation, info = self._sense()
        return observation, rewards.item(), self._chases.lost.item(), self._chases.over.item(), info

    def render(self) -> Any:
        return self._chases.frame(0)

    def _sense(self) -> tuple[Observation, dict[str, Any]]:
        observations, infos = self._chases.sense()
        return {key: each[0] for key, each in observations.items()}, {
            key: each.item() for key, each in infos.items()
        }


class PursuitVectorEnv(gymnasium.vector.VectorEnv):
    """`num_envs` of `PursuitEnv` as one batch, which is what `gymnasium.make_vec` gives.

    `reset(seed=n)` gives world i the seed n + i. One whose episode has ended starts again at its next step.
    """

    metadata = METADATA | {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}

    def __init__(self, num_envs: int = 1, **settings: Any) -> None:
        self._chases = chases = Chases(num_envs, **settings)
        self.num_envs, self.render_mode, self.problem = num_envs, chases.render_mode, chases.settings.mpc
        self.single_observation_space = chases.observation_space
        self.single_action_space = chases.action_space
        self.observation_space = batch_space(chases.observation_space, num_envs)
        self.action_space = batch_space(chases.action_space, num_envs)
        self._sources: dict[int, np.random.Generator] = {}

    def action_for(self, commands: ArrayLike) -> NDArray[np.float32]:
        """The actions that give these commands."""
        return self._chases.spaces.actions(np.asarray(commands)).astype(np.float32)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if options and "reset_mask" in options:
            raise SalocError(
                'Worlds start again by themselves. To reset some, pass vectorization_mode="sync".'
            )
        seeds = (
            seed if np.ndim(seed) else [None if seed is None else seed + row for row in range(self.num_envs)]
        )
        if len(seeds) != self.num_envs:
            raise SalocError(f"There are {len(seeds)} seeds for {self.num_envs} worlds.")
        for row, own in enumerate(seeds):
            if own is not None or row not in self._sources:
                self._sources[row] = np_random(None if own is None else int(own))[0]
            self._chases.restart(row, _drawn(self._sources[row]) if own is None else int(own))
        return self._sense()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if not self._sources:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        chases = self._chases
        rewards = chases.apply(finite(actions, "The actions", self.action_space.shape or ()))
        for row in np.flatnonzero(chases.lost | chases.over).tolist():
            chases.restart(row, _drawn(self._sources[row]))
            rewards[row] = 0
        observations, infos = self._sense()
        return observations, rewards, chases.lost.copy(), chases.over.copy(), infos

    def render(self) -> Any:
        return tuple(map(self._chases.frame, range(self.num_envs)))

    def _sense(self) -> tuple[Observation, dict[str, Any]]:
        observations, infos = self._chases.sense()
        return observations, infos | {f"_{key}": np.ones(self.num_envs, bool) for key in infos}


def _listed(scenario: Any) -> Sequence[Any]:
    """The scenarios of a mix. A list of rows of numbers is one track."""
    if not isinstance(scenario, list | tuple):
        return [scenario]
    if not scenario:
        raise SalocError("A mix needs at least one scenario.")
    is_row = isinstance(scenario[0], list | tuple | np.ndarray) and np.ndim(scenario[0]) == 1
    return [scenario] if is_row else scenario


def _offsets(starts: Any) -> list[Any]:
    if not (isinstance(starts, list | tuple | np.ndarray) and len(starts)):
        raise SalocError(f"starts is a list of offsets (x, y, z), not {starts!r}.")
    return [tuple(finite(start, "Each of starts", (3,)).tolist()) for start in starts]


def _by_row(sightings: Sequence[SampleBatch], rows: int) -> np.ndarray:
    """A tuple of `Sample`s for each row."""
    samples: list[tuple[Sample, ...]] = [()] * rows
    for times, positions, _ in sightings:
        seen = np.flatnonzero(~np.isnan(positions[:, 0]))
        for row, sample in zip(
            seen.tolist(), map(Sample, times[seen].tolist(), positions[seen]), strict=True
        ):
            samples[row] += (sample,)
    return np.fromiter(samples, object, rows)


def _drawn(source: np.random.Generator) -> int:
    return int(source.integers(2**32))


gymnasium.register(
    "Pursuit-v0", entry_point=f"{__name__}:PursuitEnv", vector_entry_point=f"{__name__}:PursuitVectorEnv"
)
