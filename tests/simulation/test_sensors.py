import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saloc_torch.simulation.sensors import Sensor, Sensors
from saloc_torch.tracks.track import Track


def seen(sensor, rows, ticks):
    """For each seed and track: the time of arrival, the stamp and the position of each sighting."""
    sensors, arrived = Sensors(sensor, len(rows)), [[] for _ in rows]
    for row, (seed, track) in enumerate(rows):
        sensors.restart(row, seed, track)
    for now in np.arange(ticks) / 50:
        for times, positions, _ in sensors.measure(np.full(len(rows), now), np.full((len(rows), 3), now)):
            for row in np.flatnonzero(~np.isnan(positions[:, 0])):
                arrived[row].append((now, times[row], *positions[row]))
    return [np.reshape(each, (-1, 5)) for each in arrived]


@pytest.mark.parametrize(("recorded", "rate", "delivered"), [(100, 30, 30), (12, 30, 12), (30, 30, 30)])
def test_a_sensor_keeps_its_rate_and_invents_nothing(recorded, rate, delivered):
    times = np.arange(10 * recorded) / recorded + np.random.default_rng(0).uniform(-1e-3, 1e-3, 10 * recorded)
    (samples,) = seen(Sensor(rate=rate), [(0, Track(times, np.zeros((len(times), 3))))], 501)
    assert len(samples) == 10 * delivered and set(samples[:, 1]) <= set(times)


@given(st.sampled_from([0, 0.013, 0.02, 0.06, 0.14, 0.58]), st.floats(3, 400))
def test_each_sample_arrives_once_in_order_at_the_first_tick_after_its_delay(delay, rate):
    times = np.arange(0, 0.7, 1 / rate)
    flown, recorded = seen(
        Sensor(delay=delay), [(0, None), (0, Track(times, np.outer(times, [1, 1, 1])))], 70
    )
    assert recorded[:, 1].tolist() == times.tolist() and len(flown) == 70 - np.ceil(round(delay * 50, 6))
    for now, stamp, x, *_ in (flown.T, recorded.T):
        assert (
            (x == stamp).all()
            and (now - stamp - delay > -1.1e-6).all()
            and (now - stamp - delay < 0.02).all()
        )


def test_a_row_sees_what_it_would_alone():
    times = np.arange(0, 6, 0.007)
    rows = [(3, None), (4, Track(times, np.zeros((len(times), 3)))), (5, None)]
    sensor = Sensor(noise=0.1, dropout=0.3, rate=40, delay=0.05)
    for row, together in zip(rows, seen(sensor, rows, 300), strict=True):
        np.testing.assert_array_equal(together, *seen(sensor, [row], 300))
        assert len(together) == pytest.approx(0.7 * 240, rel=0.15)
