"""Several bodies in one Tracker, judged by where they and the pursuer truly went."""

import pickle
import warnings

import numpy as np
import pytest

import saloc_torch
from saloc_torch import Predictor, SalocError, Tracker
from saloc_torch.control.problem import MPCProblem
from saloc_torch.sensing import roster

LEADS = 0.1 * np.arange(1, 11)[:, None]
AT_REST = np.array([0, 0, 1.0, 0, 0, 0, 0, 0, 0])


def line(start, velocity):
    return lambda time: np.add(start, np.multiply(time, velocity))


def fly(tracker, bodies, seconds, state=AT_REST, since=0.0):
    """Each body is seen at 10 Hz. Gives the times and the pursuer's states."""
    times, states = since + 0.02 * np.arange(round(seconds / 0.02)), []
    for tick, time in enumerate(times):
        for name, path in bodies.items() if tick % 5 == 0 else ():
            tracker.observe(time, path(time), body=name)
        state = MPCProblem().pursuer.step_batch(state[None], tracker.command(time, state)[None], 0.02)[0]
        states.append(state)
    return times[:, None], np.array(states)


def watch(tracker, bodies, times):
    for time in times:
        for name, path in bodies.items():
            tracker.observe(time, path(time), body=name)
        tracker.predict(time)


def test_bodies_come_and_go_and_each_has_its_own_forecast():
    tracker = Tracker("kalman-cv")
    ann, bo, cy = line([0, 0, 1], [1, 0, 0]), line([5, 5, 2], [0, -1, 0]), line([-3, 1, 1], [0.5, 0.5, 0])
    watch(tracker, {"ann": ann, 7: bo}, np.arange(0, 1, 0.1))
    watch(tracker, {7: bo, "cy": cy}, np.arange(1, 3.45, 0.1))
    assert tracker.forecasts.keys() == tracker.radii.keys() == {7, "cy"}
    assert tracker.status == "waiting"
    for name, path in ((7, bo), ("cy", cy)):
        assert np.linalg.norm(tracker.forecasts[name] - path(3.4 + LEADS), axis=1).max() < 0.16
    watch(tracker, {}, np.arange(3.5, 6, 0.5))
    assert tracker.forecasts == {}
    watch(tracker, {"ann": cy}, np.arange(6, 7.05, 0.1))
    assert np.abs(tracker.forecasts["ann"] - cy(7 + LEADS)).max() < 0.1


def test_a_stream_among_others_gives_what_it_would_alone():
    among, alone = Tracker("imm"), Tracker("imm")
    curve = lambda time: np.array([np.sin(time), np.cos(2 * time), 1])  # noqa: E731
    watch(among, {"first": line([3, 3, 1], [1, 0, 0])}, np.arange(0, 0.5, 0.1))
    watch(among, {"late": line([1, 3, 1], [0, 1, 0]), None: curve}, times := np.arange(0.5, 3, 0.1))
    watch(alone, {None: curve}, times)
    np.testing.assert_allclose(among.forecast, alone.forecast, atol=1e-5)


@pytest.mark.slow
def test_a_drone_that_comes_off_the_others_beat_is_forecast_as_well_as_alone():
    among, alone, errors = Tracker(), Tracker(), []
    curve = lambda time: np.hstack([np.sin(1.3 * time), np.sin(2.6 * time) / 2, 1 + 0 * time])  # noqa: E731
    watch(among, first := {"first": line([3, 3, 1], [0.2, 0, 0])}, [0, 0.02, 0.04])
    for time in 0.02 * np.arange(3, 150):
        watch(among, first | {None: curve}, [time])
        watch(alone, {None: curve}, [time])
        errors.append([np.linalg.norm(each.forecast - curve(time + LEADS)) for each in (among, alone)])
    assert np.divide(*np.mean(errors, 0)) < 1.1
    assert np.mean(errors, 0).max() / np.sqrt(len(LEADS)) < 1  # RMS, in m: half the width of the curve


def test_any_body_can_become_the_target():
    tracker = Tracker("kalman-cv", mpc={"preset": "agile"})
    bodies = {"left": line([0, 0.5, 1], [0, 0.2, 0]), "right": line([0, -0.5, 1], [0.2, 0, 0])}
    tracker.target = "left"
    _, states = fly(tracker, bodies, 2)
    assert np.linalg.norm(states[-1, :3] - bodies["left"](2)) < 0.1
    tracker.target = "right"
    _, states = fly(tracker, bodies, 2.5, states[-1], 2)
    assert np.linalg.norm(states[-1, :3] - bodies["right"](4.5)) < 0.1


@pytest.mark.parametrize(("height", "is_in_the_way"), [([], True), ([1.0], True), ([2.0], False)])
def test_a_pursuer_at_a_fixed_goal_steps_aside_for_pillars_and_spheres(height, is_in_the_way):
    tracker = Tracker("kalman-cv", mpc={"preset": "agile"}, avoid={"distance": 0.5})
    walker = line([-2.5, 0.05, *height], [1.2, 0, *[0] * len(height)])
    times, states = fly(tracker, {None: lambda _: AT_REST[:3], "walker": walker}, 4.5)
    assert np.linalg.norm(states[:, : 2 + len(height)] - walker(times), axis=1).min() > 0.48
    assert (np.abs(states[:, :3] - AT_REST[:3]).max() > 0.1) == is_in_the_way
    assert np.abs(states[-1, :3] - AT_REST[:3]).max() < 0.1


def test_a_goal_that_is_given_once_does_not_drift_with_the_crowd():
    tracker = Tracker()
    walkers = {index: line([0.5, 0.3 * index, 1], [1, 0, 0]) for index in range(3)}
    watch(tracker, walkers, np.arange(0, 0.5, 0.1))
    tracker.observe(0.5, [1, 0, 1])
    for time in np.arange(0.5, 1.3, 0.1):
        watch(tracker, walkers, [time])
        np.testing.assert_allclose(tracker.forecast, [[1, 0, 1]] * 10, atol=1e-5)


def test_past_the_limit_the_nearest_count_with_one_warning():
    tracker, count = Tracker("hold", avoid={}), roster.MOST_BODIES
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for time in (0, 0.1, 0.2):
            tracker.observe(time, [900, 0, 1])
            for index in range(count + 20, 0, -1):
                tracker.observe(time, [2.0 + index, 0], body=index)
            tracker.command(time, AT_REST)
    assert [str(each.message)[:14] for each in caught] == ["There are over"]
    assert tracker.forecasts.keys() == set(range(1, count + 1))
    assert tracker.forecast[0, 0] == pytest.approx(900)


class Still(Predictor):
    def start(self, position):
        self.keep(last=position)

    def learn(self, position, context):
        self.keep(last=position)

    def forecast(self):
        return self.last.unsqueeze(1).expand(-1, self.horizon, -1)


class Herd(Still):
    def learn(self, position, context):
        self.keep(last=position.mean(0).expand_as(position))


def test_a_users_predictor_follows_bodies_if_it_keeps_them_apart():
    bodies = {"a": line([0, 0, 1], [1, 0, 0]), "b": line([4, 0, 1], [0, 1, 0])}
    watch(tracker := Tracker(Still), {"a": bodies["a"]}, [0, 0.1])
    watch(tracker, bodies, [0.2, 0.3, 0.4])
    for name, path in bodies.items():
        np.testing.assert_allclose(tracker.forecasts[name][-1], path(0.4), atol=1e-5)
    with pytest.raises(SalocError, match="Herd cannot follow several bodies"):
        watch(Tracker(Herd), bodies, [0])


def test_a_copy_carries_on_alike():
    tracker, bodies = Tracker(), {index: line([index, 0], [0.3 * index, 1]) for index in range(3)}
    watch(tracker, bodies, np.arange(0, 0.5, 0.1))
    twin, bodies["new"] = pickle.loads(pickle.dumps(tracker)), line([1, 1], [1, 0])
    for each in (tracker, twin):
        watch(each, bodies, np.arange(0.5, 0.9, 0.1))
    for name in bodies:
        np.testing.assert_array_equal(twin.forecasts[name], tracker.forecasts[name])
        np.testing.assert_array_equal(twin.radii[name], tracker.radii[name])


@pytest.mark.slow
def test_a_trackers_folder_has_the_bodies_and_its_near_misses(tmp_path):
    bodies = {None: lambda _: AT_REST[:3], "ann": line([-2, 0.1], [1, 0]), 4: line([3, 3, 2], [0, 0, 0])}
    with Tracker("kalman-cv", out=tmp_path / "run") as tracker:
        fly(tracker, bodies, 3)
    run = saloc_torch.read_run(tmp_path / "run")
    assert (run.summary["near_misses"], run.summary["body_names"]) == (1, {"-1": "ann"})
    assert run.summary["nearest_body"] == pytest.approx(0.1, abs=0.01)
    table = run.tables["bodies"]
    ann = table["body"] == -1
    np.testing.assert_allclose(table["x"][ann], table["t"][ann] - 2, atol=0.01)
    assert np.isnan(table["z"][ann]).all()
    np.testing.assert_allclose(table["z"][table["body"] == 4], 2)


def test_a_body_that_is_left_alone_is_still_followed():
    tracker, walker = Tracker(), line([0, 0, 1], [1, 0, 0])
    watch(tracker, {"stays": walker, "goes": line([0, 1, 1], [1, 0, 0])}, [0, 0.1])
    watch(tracker, {"stays": walker}, np.arange(0.2, 2.45, 0.2))
    watch(tracker, {"stays": lambda time: walker(2.4)}, np.arange(2.6, 4, 0.2))
    assert np.abs(tracker.forecasts["stays"] - walker(2.4)).max() < 0.15
