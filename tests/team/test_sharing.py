import copy
import pickle
import threading

import numpy as np
import pytest

from saloc_torch import Tracker
from saloc_torch.team.message import decode

LEADS = 0.1 * np.arange(1, 11)


def truth(time):
    return np.stack([np.sin(1.3 * time), np.sin(2.6 * time) / 2, 1 + 0 * time], -1)


def look(tracker, time, bearing, draws):
    sight = np.array([np.cos(bearing), np.sin(bearing), 0])
    root = 0.01 * np.eye(3) + 0.19 * np.outer(sight, sight)
    tracker.observe(time, truth(time) + root @ draws.normal(size=3), covariance=root @ root)


def forecasts(copies, ticks=60):
    """Of a Tracker that gets each of a teammate's messages after each of the delays in `copies(tick)`."""
    own, mate = (Tracker("kalman-cv", name=name) for name in "ab")
    draws = np.random.default_rng(0)
    on_the_way, found = [], []
    for tick in range(ticks):
        look(own, 0.02 * tick, 0, draws)
        look(mate, 0.02 * tick, 1.5, draws)
        if tick % 5 == 0:
            on_the_way += [(tick + delay, mate.share()) for delay in copies(tick)]
        for due, message in on_the_way:
            if due == tick:
                own.receive(message)
        found.append(own.predict(0.02 * tick))
    assert own.dropped["late"] == 0
    return np.array(found)


def test_a_sighting_counts_once_however_often_and_late_it_comes():
    once = forecasts(lambda tick: [5])
    np.testing.assert_array_equal(forecasts(lambda tick: [5, 5, 6, 18]), once)
    assert abs(once - forecasts(lambda tick: [])).max() > 0.05


def test_a_link_that_is_too_slow_leaves_the_forecast_as_it_is_alone():
    np.testing.assert_array_equal(forecasts(lambda tick: [35]), forecasts(lambda tick: []))


@pytest.mark.slow
def test_a_second_camera_improves_the_forecast_although_messages_are_lost():
    future = truth(0.02 * np.arange(400)[:, None] + LEADS)
    links = (lambda tick: [5] * (tick % 35 > 0), lambda tick: [])
    team, alone = (np.linalg.norm(forecasts(link, 400) - future, axis=2)[100:, :3].mean() for link in links)
    assert team < 0.95 * alone


def test_what_both_saw_is_not_fused_with_itself():
    a, b, lone = (Tracker("kalman-cv", name=name) for name in "abc")
    for time in 1.7e9 + 0.02 * np.arange(30):
        for tracker in a, b, lone:
            tracker.observe(time, truth(time))
        a.receive(b.share())
        a.receive(a.share())
        np.testing.assert_array_equal(a.predict(time), lone.predict(time))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_pursuer_that_sees_nothing_goes_by_its_teammate(dim):
    blind, mate, state = Tracker("kalman-cv", name="a"), Tracker("kalman-cv", name="b"), np.eye(9)[2] * 2
    for time in 0.02 * np.arange(100):
        if 0.4 < time < 0.8:
            blind.observe(time, [time, 0, 1][:dim])
        mate.observe(time, [time, 0, 1][:dim])
        blind.receive(mate.share())
        blind.command(time, state)
        assert blind.status == "tracking"
    np.testing.assert_allclose(blind.forecast[-1], [*mate.predict(time)[-1, :2], 4 - dim], atol=0.01)


def test_one_that_follows_another_body_lends_no_sightings():
    own, mate = Tracker("hold", name="a"), Tracker("hold", name="b")
    mate.target = "cyclist"
    mate.observe(0.0, [1, 2, 3])
    mate.observe(0.0, [7, 7, 7], body="walker")
    own.receive(mate.share())
    assert own.predict(0.0) is None
    own.target = "cyclist"
    own.receive(mate.share())
    assert own.predict(0.02)[0] == pytest.approx([1, 2, 3])


@pytest.fixture(scope="module")
def veteran():
    """It has followed a target that is far from the origin for 8 s."""
    tracker = Tracker("rff", name="old")
    for time in 0.02 * np.arange(400):
        tracker.observe(time, truth(time) + 5e5)
        tracker.predict(time)
    return tracker


@pytest.mark.parametrize(("delay", "others"), [(3, False), (40, True)])
def test_a_newcomer_carries_on_from_what_a_teammate_has_learned(veteran, delay, others):
    old, new, lone = copy.deepcopy(veteran), Tracker("rff", name="new", seed=1), Tracker("rff", seed=1)
    on_the_way, lessons = [], 0
    for tick in range(400, 430 + 2 * delay):
        for tracker in old, new, lone:
            tracker.observe(0.02 * tick, truth(0.02 * tick) + 5e5)
            if others and tracker is not old:
                tracker.observe(0.02 * tick, truth(0.01 * tick) + 5e5, body="walker")
            tracker.predict(0.02 * tick)
        assert new.status == "tracking"
        if tick % 5 == 0:
            on_the_way += [(tick + delay, new, old.share()), (tick + delay, old, new.share())]
            lessons += decode(on_the_way[-2][2]).lesson is not None
        for due, receiver, message in on_the_way:
            if due == tick:
                receiver.receive(message)
    assert lessons == 1
    np.testing.assert_allclose(new.forecast, old.forecast, atol=1e-3, rtol=0)
    assert abs(lone.forecast - old.forecast).max() > 0.03
    if others:
        np.testing.assert_allclose(new.forecasts["walker"], lone.forecasts["walker"], atol=1e-4, rtol=0)


def test_a_lesson_is_sent_when_asked_and_never_when_barred(veteran):
    old, new = pickle.loads(pickle.dumps(veteran)), Tracker("rff", name="new")
    assert decode(old.share()).lesson is None
    assert decode(old.share(learned=True)).lesson
    new.predict(8.0)
    old.receive(new.share())
    old.predict(8.0)
    assert decode(old.share(learned=False)).lesson is None
    assert all(decode(old.share()).lesson for _ in range(2))  # as when it is sent to each in turn


def test_messages_may_come_from_another_thread():
    own, mate, messages = Tracker("kalman-cv", name="a"), Tracker("kalman-cv", name="b"), []
    for time in 0.02 * np.arange(40):
        mate.observe(time, [time, 0, 1])
        messages.append(mate.share())
    thread = threading.Thread(target=lambda: [(own.receive(each), own.share()) for each in messages])
    thread.start()
    while thread.is_alive():
        own.predict(0.78)
    for _ in range(4):
        forecast = own.predict(0.78)
    assert forecast[-1] == pytest.approx(mate.predict(0.78)[-1], abs=0.01)
