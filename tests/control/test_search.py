"""A pursuer that sees only through its camera."""

import numpy as np
import pytest

from saloc_torch import DroneModel, Tracker, run
from saloc_torch.control.problem import MPCProblem
from saloc_torch.simulation.sensors import Sensor, Sensors, View

FOLLOW = {"distance": 2}
WALLS = {"walls_low": (-6, -6, 0.3), "walls_high": (4, 6, 3)}


def chase(truth, duration, hidden, **camera):
    """The statuses, the states, and whether the target was in view."""
    tracker = Tracker("kalman-cv", MPCProblem(**WALLS), follow=FOLLOW, camera=camera)
    drone, state, rows = DroneModel(), np.append(truth(0) - [2, 0, 0], np.zeros(6)), []
    for time in np.arange(0, duration, 0.04):
        (in_view,) = tracker.problem.camera.sees(drone, state[None], truth(time)[None])
        if in_view and not hidden[0] < time < hidden[1]:
            tracker.observe(time, truth(time))
        state = np.array(drone.step(state, tracker.command(time, state), 0.04))
        rows.append((tracker.status, state, in_view))
    return map(np.array, zip(*rows, strict=True))


@pytest.mark.parametrize("end", [(2, 3, 1), (0.5, -3, 1), (-4, 1, 1)])
def test_it_finds_a_target_that_went_elsewhere_while_it_was_hidden(end):
    def truth(time):
        return np.array(
            [np.interp(time, [0, 2, 4], way) for way in zip((0, 0, 1), (1, 0, 1), end, strict=True)]
        )

    statuses, states, in_view = chase(truth, 14, hidden=(2, 4))
    assert "searching" in statuses and statuses[-1] == "tracking" and in_view[-25:].all()
    assert np.linalg.norm(states[-1, :3] - end) == pytest.approx(2, abs=0.15)


def test_it_looks_all_round_inside_its_walls_and_then_gives_up():
    with pytest.warns(RuntimeWarning, match="holds its place"):
        statuses, states, _ = chase(lambda time: np.array([1.5 * time, 0, 1]), 15, (2, 99), search_time=10)
    assert set(statuses[65:295]) == {"searching"} and set(statuses[305:]) == {"holding"}
    assert (states[:, :3] > np.array(WALLS["walls_low"])).all() and states[:, 0].max() < 4.05
    assert np.ptp(states[:, 8]) > 2.5 and np.abs(states[-1, 3:6]).max() < 0.05


def test_the_sensor_sees_what_is_in_view_and_its_noise_is_worst_along_the_range():
    points = np.array([[1.0, 0, 0], [4, 0, 0], [-1, 0, 0]])
    sensors, problem = Sensors(Sensor(noise=0.001), 3), MPCProblem(follow=FOLLOW, camera={})
    for row in range(3):
        sensors.restart(row, seed=row)
    taken = [sensors.measure(np.zeros(3), points, View(problem, np.zeros((3, 9)), []))[0] for _ in range(400)]
    spreads = np.std([each.positions for each in taken], axis=0)
    np.testing.assert_allclose(spreads[:2], [[0.003, 0.001, 0.001], [0.036, 0.004, 0.004]], rtol=0.15)
    np.testing.assert_allclose(spreads[1] ** 2, taken[0].covariances[1].diagonal(), rtol=0.3)
    assert np.isnan(spreads[2]).all()


@pytest.mark.slow
def test_a_run_counts_the_time_that_its_target_spends_inside_a_pillar(tmp_path):
    times = np.arange(0, 6, 0.02)
    track = np.column_stack((times, 0 * times, 0.5 * times, 1 + 0 * times))
    pillar = {"at": [0, 1.5], "radius": 0.25}
    done = run(
        scenario=track, method="kalman-cv", follow=FOLLOW, camera={}, obstacles=[pillar], out=tmp_path / "run"
    )
    summary, trace = done.summary, done.tables["trace"]
    assert not trace["in_view"][126:174].any() and trace["in_view"][-50:].all()
    assert summary["losses"] == 1 and 1 <= summary["time_to_find"] < 2
    assert summary["in_view"] == pytest.approx(1 - summary["time_to_find"] / summary["duration"], abs=0.01)
