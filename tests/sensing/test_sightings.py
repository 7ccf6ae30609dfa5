"""Sightings as they really come, through a Tracker, judged by the truth."""

import copy
import pickle
import warnings

import numpy as np
import pytest

from saloc_torch import DroneModel, Predictor, SalocError, Tracker, make_predictor, run

LEADS = 0.1 * np.arange(1, 11)
EVERY_WAY = np.eye(3)
pytestmark = pytest.mark.filterwarnings("ignore:The target's sightings have stopped")


def walk(time):
    return np.stack([time, 0 * time, 1 + 0 * time], axis=-1)


def loops(time):
    return np.stack([np.sin(1.5 * time), 0.6 * np.sin(3 * time), 1 + 0 * time], axis=-1)


def sensor(truth, times, noise=0.0, delay=0.0, covariance=None):
    """(arrival, stamp, position, covariance) for each of these times."""
    positions = truth(times) + np.random.default_rng(len(times)).normal(0, noise, (len(times), 3))
    return [(time + delay, time, at, covariance) for time, at in zip(times, positions, strict=True)]


def errors(tracker, truth, sightings, end, start=0.0, along=EVERY_WAY):
    """How far out (ticks, leads) each forecast was."""
    waiting, found = sorted(sightings, key=lambda each: each[0])[::-1], []
    for now in np.arange(round(50 * start), round(50 * end)) / 50:
        while waiting and waiting[-1][0] <= now + 1e-9:
            _, stamp, position, covariance = waiting.pop()
            tracker.observe(stamp, position, covariance=covariance)
        if (forecast := tracker.predict(now)) is not None:
            found.append(np.linalg.norm((forecast - truth(now + LEADS)) @ along, axis=1))
    return np.array(found)


class Coast(Predictor):
    """It was written before streams had masks, or said what they had learned."""

    def reset(self):
        super().reset()

    def start(self, position):
        self.learned = self.drawn = 1
        self.keep(last=position, velocity=0 * position)

    def learn(self, position, context):
        self.keep(last=position, velocity=(position - self.last) / self.dt)

    def forecast(self):
        return self.last.unsqueeze(1) + self.last.new_tensor(LEADS).unsqueeze(1) * self.velocity.unsqueeze(1)


@pytest.mark.parametrize("method", ["adaptive", "pretrained", "kalman-ca", "imm", "plot", "paper", Coast])
def test_a_gap_causes_no_leap(method):
    times = np.arange(0, 3, 0.02)
    found = errors(Tracker(method), walk, sensor(walk, times[(times < 1.5) | (times > 2.3)]), 3)
    assert found.max() < 1.8  # standing still through the gap would be as far out
    assert found[-10:].mean() < 0.4  # `hold` has 0.55


def test_a_users_predictor_carries_on_through_a_gap():
    tracker, times = Tracker(Coast), np.r_[0:1:0.02, 3:4:0.02]
    assert errors(tracker, walk, sensor(walk, times), 4)[150:].max() < 0.01
    assert tracker.predictor.ticks == len(times)


@pytest.mark.slow
def test_what_was_learned_outlasts_a_gap_and_the_radius_covers_it():
    tracker = Tracker()
    errors(tracker, loops, sensor(loops, np.arange(0, 12, 0.02), 0.002), 12)
    narrow = tracker.radius
    assert (errors(tracker, loops, [], 14, 12)[-1] < tracker.radius).all()
    assert (tracker.radius > 3 * narrow).all()
    after = sensor(loops, np.arange(14, 18, 0.02), 0.002)
    ours, fresh = (errors(each, loops, after, 18, 14) for each in (tracker, Tracker()))
    assert ours[:100].mean() < fresh[:100].mean() and ours[100:].mean() < 0.7 * fresh[100:].mean()


def test_an_outlier_just_after_a_gap_is_not_taken_for_speed():
    sightings = sensor(walk, np.r_[0:1:0.02, 2:3:0.02])
    sightings[51][2][1] = 8
    assert errors(Tracker("scaled-imm"), walk, sightings, 3).max() < 1.5


@pytest.mark.slow
def test_a_run_follows_a_recording_through_its_gaps(tmp_path):
    times = np.r_[0:2:0.01, 3:6:0.01]
    track = np.column_stack((times, walk(times)))
    done = run(scenario=track, out=tmp_path / "run", follow={"distance": 1, "keep_away": 0.6})
    trace = done.tables["trace"]
    assert np.abs(trace["forecast_x"] - trace["t"] - 1).max() < 1.3
    assert np.abs(trace["t"] - trace["pursuer_x"] - 1).max() < 1.5


@pytest.mark.parametrize("spread", [0, 1e-4])
def test_poses_stamped_in_bursts_are_forecast_nearly_as_well_as_with_true_stamps(spread):
    poses = sensor(loops, np.arange(0, 4, 0.01), 0.001)
    bursts = np.random.default_rng(0).uniform(0.01, 0.03, 400).cumsum()
    late = [bursts[bursts.searchsorted(pose[1])] for pose in poses]
    arrivals = [time + spread * late[:index].count(time) for index, time in enumerate(late)]
    true = [(arrival, *pose[1:]) for arrival, pose in zip(arrivals, poses, strict=True)]
    stamped = [(arrival, arrival, *rest) for arrival, _, *rest in true]
    ours, best = (errors(Tracker("imm"), loops, each, 4)[50:].mean() for each in (stamped, true))
    assert ours < 1.2 * best


def test_uneven_stamps_that_are_true_are_left_alone():
    times = np.random.default_rng(1).exponential(0.01, 300).cumsum()
    tracker = Tracker({"name": "kalman-cv", "damping": 0})
    assert errors(tracker, walk, sensor(walk, times), 2.5)[50:].max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.004, 0.1])
def test_two_sensors_are_no_worse_than_the_better(noise):
    prompt = sensor(loops, np.arange(0, 5, 0.02), noise, covariance=noise**2)
    late = sensor(loops, np.arange(0.007, 5, 0.02), delay=0.15, covariance=0)
    trackers = [Tracker("scaled-imm") for _ in range(3)]
    both, *alone = (
        errors(tracker, loops, each, 5)[-150:].mean()
        for tracker, each in zip(trackers, (prompt + late, prompt, late), strict=True)
    )
    assert both < 1.02 * min(alone)
    assert trackers[0].dropped["late"] < 10


def test_a_covariance_is_used_by_direction():
    sight, rng = np.array([0.6, 0.8, 0]), np.random.default_rng(0)
    root = 0.002 * np.eye(3) + 0.2 * np.outer(sight, sight)
    told = [(t, t, loops(t) + root @ rng.normal(size=3), root @ root) for t in np.arange(0, 5, 0.02)]
    isotropic = [(*each[:3], np.trace(each[3]) / 3) for each in told]
    across = np.eye(3) - np.outer(sight, sight)
    ours, blind = (
        errors(Tracker("scaled-imm"), loops, each, 5, along=across)[100:] for each in (told, isotropic)
    )
    assert ours.mean() < 0.7 * blind.mean()


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [
        (-1, "negative variance"),
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], "negative variance"),
        ([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], "symmetric"),
        ([1, np.nan, 1], "finite"),
        (np.eye(6), "shape"),
        ("small", "numbers"),
    ],
)
def test_a_covariance_that_is_not_one_is_refused(covariance, cause):
    with pytest.raises(SalocError, match=cause):
        Tracker("hold").observe(0, [0, 0, 1], covariance=covariance)


def test_a_backlog_is_learned_as_it_comes_and_none_of_it_is_lost():
    tracker, plain = Tracker("paper"), make_predictor("paper")
    for time in np.arange(300) / 50:
        tracker.observe(time, loops(time))
        plain.update(loops(time))
        if time < 0.5:
            tracker.predict(time)
    assert tracker.predictor.ticks >= 275
    np.testing.assert_allclose(tracker.predict(time), plain.predict(), atol=1e-5)


def test_a_slow_sensors_ticks_are_spread_over_calls():
    tracker, ticks = Tracker("kalman-cv"), []
    for tick in range(170):
        errors(
            tracker,
            walk,
            sensor(walk, np.array([tick / 50])) if tick % 50 == 0 else [],
            (tick + 1) / 50,
            tick / 50,
        )
        ticks.append(tracker.predictor.ticks)
    assert np.diff(ticks).max() < 15 and ticks[-1] == 151
    assert tracker.forecast[0, 0] == pytest.approx(3.48, abs=0.05)


def test_dropped_sightings_are_counted_and_many_get_one_warning():
    tracker, times = Tracker("hold"), np.arange(0, 4, 0.02)
    sightings = sensor(walk, times) + sensor(walk, times[:150] + 0.01, delay=0.3)
    sightings[100][2][1] = 30
    with warnings.catch_warnings(record=True, action="always") as caught:
        errors(tracker, walk, sightings, 4)
    assert tracker.dropped == {"outliers": 1, "late": 150}
    assert len(caught) == 1 and "too late" in str(caught[0].message)


@pytest.mark.parametrize("solver", ["acados", pytest.param("torch", marks=pytest.mark.slow)])
def test_a_copy_carries_on_as_the_original_would(solver, tmp_path):
    def fly(tracker, state, ticks):
        for time in np.array(ticks) / 50:
            tracker.observe(time, loops(time), covariance=[1e-4, 1e-6, 1e-6])
            state = DroneModel().step(state, tracker.command(time, state), 0.02)
        return np.array(state)

    with Tracker(solver=solver, latency=0.04, learn_model=True, out=tmp_path / "run") as tracker:
        state = fly(tracker, np.eye(9)[2], range(10))
        copies = copy.deepcopy(tracker), pickle.loads(pickle.dumps(tracker))
        wanted = fly(tracker, state, range(10, 20))
    for each in copies:
        np.testing.assert_allclose(fly(each, state, range(10, 20)), wanted, atol=1e-6)
    assert np.abs(wanted - state).max() > 0.1
