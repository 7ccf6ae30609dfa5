"""The pursuit as a Gymnasium environment, so that a learned policy can be set beside the MPC.

>>> import gymnasium
>>> env = gymnasium.make("saloc_torch.gym:Pursuit-v0", scenario="star", duration=5)
>>> observation, info = env.reset(seed=0)
>>> observation, reward, lost, over, info = env.step(env.action_space.sample())
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from saloc_torch.arrays import Array
from saloc_torch.control.namespace import wrapped
from saloc_torch.errors import SalocError
from saloc_torch.experiments.parts import make_pursuer, make_target
from saloc_torch.experiments.run_settings import SimulationSettings
from saloc_torch.forecasting.inbox import numbers
from saloc_torch.scoring.columns import place_and_error
from saloc_torch.scoring.metrics import LOST_DISTANCE
from saloc_torch.sightings import TICK, Sample
from saloc_torch.simulation.scenarios import resolve

try:
    import gymnasium
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("saloc_torch.gym needs Gymnasium: pip install 'gymnasium>=1.1,<2'.") from error

Observation = dict[str, Array]
LARGEST = float(np.finfo(np.float32).max)


class PursuitEnv(gymnasium.Env[Observation, NDArray[np.float32]]):
    """The targets, sensor, plant and cost of `saloc run`, at 50 Hz. `reset(seed=n)` is its seed n.

    - Observation: the pursuer's `state`; `target`, the newest sighting less the pursuer's position; and that
      sighting's `age` in seconds, which is −1 before the first.
    - Action: the command, scaled so that −1 and 1 are the MPC's bounds. `action_for` does the scaling.
    - Reward: minus the tick's cost, which has no term for obstacles or limits. An episode ends after
      `duration`, or when the target is 25 m away.
    - Info: the `time`, the `sightings` (time, position) that have just arrived, and the `tracking_error`.

    Args:
        scenario: as for `run`.
        settings: the flags of `saloc run` for the world, such as `duration`, `noise`, `wind` and `mpc`.
    """

    def __init__(self, scenario: Any = "lemniscate", render_mode: None = None, **settings: Any) -> None:
        if render_mode is not None:
            raise SalocError("The environment draws nothing. To watch a Tracker, give it a folder as `out`.")
        self.settings, self._scenario = SimulationSettings(**settings), resolve(scenario)
        self.problem = self.settings.mpc
        # A drone that faces its target has no bound on its yaw. Its action is a heading from −π to π.
        self._heading = np.isinf(self.problem.bounds[0])
        self._lowest, self._highest = (
            np.nan_to_num(b, True, 0, math.pi, -math.pi) for b in self.problem.bounds
        )
        self._start(0)
        sizes = {"state": len(self._plant.state()), "target": 3, "age": 1}
        self.observation_space: Any = gymnasium.spaces.Dict(
            {
                name: gymnasium.spaces.Box(-LARGEST, LARGEST, (size,), np.float64)
                for name, size in sizes.items()
            }
        )
        self.action_space = gymnasium.spaces.Box(-1, 1, self._lowest.shape, np.float32)

    def action_for(self, command: ArrayLike) -> NDArray[np.float32]:
        """The action that gives a command, such as a Tracker's."""
        command = np.where(self._heading, wrapped(np.asarray(command)), command)
        share = (command - self._lowest) / (self._highest - self._lowest)
        return (2 * share - 1).clip(-1, 1).astype(np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self._start(int(self.np_random.integers(2**32)) if seed is None else seed)
        return self._sense()

    def step(self, action: NDArray[np.float32]) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        share = (numbers(action, "An action", self._lowest.shape) + 1) / 2
        if not np.isfinite(share).all():
            raise SalocError(f"An action must be finite, not {action}.")
        command = self._lowest + share.clip(0, 1) * (self._highest - self._lowest)
        state = self._plant.true_state()
        if self._heading.any():
            command[self._heading] = state[8] + wrapped(command[self._heading] - state[8])
        cost = self.problem.cost(state.tolist(), self._place, command.tolist())
        self._plant.apply(command)
        self._tick += 1
        observation, info = self._sense()
        over = self._tick >= round(self._followed.duration / TICK)
        # In a recording's gap the truth is not known, and so nothing is charged.
        return (
            observation,
            0.0 if math.isnan(cost) else -cost,
            info["tracking_error"] > LOST_DISTANCE,
            over,
            info,
        )

    def _start(self, seed: int) -> None:
        self._followed = make_target(self._scenario, seed, self.settings)
        self._plant, self._tick = make_pursuer(self._followed, self.settings), 0
        self._newest: Sample | None = None

    def _sense(self) -> tuple[Observation, dict[str, Any]]:
        time, state, true_state = (
            round(self._tick * TICK, 9),
            self._plant.state().copy(),
            self._plant.true_state(),
        )
        vehicle = self.problem.pursuer
        sighting, here = (
            self._followed.target.sense(time, vehicle.in_space(true_state)),
            vehicle.in_space(state)[:3],
        )
        self._newest = sighting.samples[-1] if sighting.samples else self._newest
        seen, position = self._newest or (time + 1, here)
        observation = {"state": state, "target": position - here, "age": np.array([time - seen])}
        self._place, error = (x.tolist() for x in place_and_error(self.problem, true_state, sighting.truth))
        return observation, {"time": time, "sightings": tuple(sighting.samples), "tracking_error": error}


gymnasium.register("Pursuit-v0", entry_point=f"{__name__}:PursuitEnv")
