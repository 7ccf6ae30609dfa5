from types import SimpleNamespace

import numpy as np
import pytest
from single_mpc import make_solver

LEADS = 0.1 * np.arange(11)


@pytest.fixture
def straight():
    """Makes the path at any time of a target that goes from `start` at `velocity`, until `stop` seconds."""

    def make(start, velocity=(0, 0, 0), stop=np.inf):
        def path(time):
            times = (time + LEADS)[:, None]
            return np.hstack(
                (start + np.minimum(times, stop) * velocity, (times < stop) * np.array(velocity, float))
            )

        return path

    return make


@pytest.fixture
def chase():
    """Flies the problem's own vehicle from `state` after a target whose future is known."""

    def fly(problem, path, state, seconds, solver="acados", seen=lambda state: state):
        mpc, vehicle, rows = make_solver(solver, problem), problem.pursuer, []
        state = np.pad(np.array(state, dtype=float), (0, len(vehicle.states) - len(state)))
        for tick in range(round(seconds / 0.02)):
            target = path(0.02 * tick)
            reference = problem.follow.place(state, target)
            command = mpc.command(seen(state), reference, target)
            error = np.linalg.norm(state[: vehicle.dim] - reference[0, : vehicle.dim])
            rows.append((state, command, target[0, :3], error, mpc.violation))
            state = np.array(vehicle.step(state.tolist(), command.tolist(), 0.02))
        assert mpc.failures == 0
        names = "states", "commands", "targets", "errors", "violations"
        return SimpleNamespace(**dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))

    return fly
