"""A drawn motion, sensor, loop rate and method, flown in closed loop and held to physical sense.

For more draws than the tests take: python tests/sensing/test_any_sensor.py FIRST LAST
"""

import sys
import warnings

import numpy as np
import pytest

from saloc_torch import DroneModel, Tracker

METHODS = ("adaptive", "adaptive", "pretrained", "paper", "kalman-cv", "kalman-ca", "imm", "plot", "hold")
DURATION, LEADS = 6.0, 0.1 * np.arange(1, 11)


def draw_motion(rng):
    """A function of time, and its top speed."""
    rates, phases = rng.uniform(0.3, 2.0, (2, 3)), rng.uniform(0, 7, (2, 3))
    swings = rng.choice([0, 0.2, 0.5]) * rng.random((2, 3)) * [1, 1, 0.3] / rates
    drift, origin = (
        rng.choice([0, 1]) * rng.uniform(-1, 1, 3) * [1, 1, 0],
        rng.choice([0, 0, 5e5]) + np.ones(3),
    )

    def truth(time):
        time = np.asarray(time)[..., None]
        return origin + drift * time + (swings * np.sin(rates * time[..., None] + phases)).sum(-2)

    return truth, np.linalg.norm(
        np.diff(truth(np.arange(0, DURATION + 2, 0.01)), axis=0), axis=1
    ).max() / 0.01


def draw_sensor(rng, truth):
    """What it is like, and its sightings as (arrival, stamp, position, true time or None for an outlier)."""
    rate, delay = rng.choice([2, 5, 10, 30, 50, 100, 240]), rng.choice([0, 0.03, 0.2])
    jitter, dropout, noise = rng.choice([0, 0.4]), rng.choice([0, 0.2]), rng.choice([0, 0.002])
    bursts, gap, outliers = (
        rate == 100 and rng.random() < 0.7,
        rng.choice([0, 0.3, 0.8, 2.5]),
        rng.choice([0, 0.03]),
    )
    times = (np.arange(DURATION * rate) + jitter * (not bursts) * rng.random(int(DURATION * rate))) / rate
    hidden = rng.uniform(1, 3)
    times = times[(rng.random(len(times)) >= dropout) & ((times < hidden) | (times > hidden + gap))]
    positions = truth(times) + rng.normal(0, noise, (len(times), 3))
    # Nothing tells a stream's first samples from outliers, nor an outlier that repeats from a jump.
    follows_on = np.convolve(np.diff(times, prepend=-9) > 0.45, np.ones(4))[: len(times)] == 0
    wild = follows_on & (rng.random(len(times)) < outliers) & (np.arange(len(times)) % 3 == 0)
    positions[wild] += rng.choice([-1, 1], (wild.sum(), 3)) * rng.uniform(10, 100, (wild.sum(), 3))
    deliveries = rng.uniform(0.01, 0.03, 700).cumsum()
    stamps = deliveries[deliveries.searchsorted(times)] if bursts else times
    about = {"rate": rate, "delay": delay, "jitter": jitter, "dropout": dropout, "noise": noise}
    sightings = zip(stamps + delay, stamps, positions, np.where(wild, None, times), strict=True)
    return about | {"bursts": bursts, "gap": gap, "outliers": outliers}, list(sightings)[::-1]


def check(seed):
    rng = np.random.default_rng(seed)
    truth, speed = draw_motion(rng)
    about, waiting = draw_sensor(rng, truth)
    method, loop_rate, epoch = (
        METHODS[seed % len(METHODS)],
        rng.choice([3, 5, 10, 25, 50, 100]),
        rng.choice([0, 1.7e9]),
    )
    tracker, drone, state = Tracker(method), DroneModel(), np.append(truth(0) - [0.3, 0, 0], np.zeros(6))
    about, seen, blindest, ours, holds = (
        f"{method} at {loop_rate} Hz, {speed:.2f} m/s, {about}",
        0.0,
        0.0,
        [],
        [],
    )
    for now in np.arange(0, DURATION, 1 / loop_rate):
        while waiting and waiting[-1][0] <= now + 1e-9:
            _, stamp, position, when = waiting.pop()
            tracker.observe(epoch + stamp, position)
            seen = seen if when is None else when
        command, blindest = tracker.command(epoch + now, state), max(blindest, now - seen)
        for _ in range(steps := int(np.ceil(20 / loop_rate))):
            state = drone.step(state, command, 1 / loop_rate / steps)
        if tracker.forecast is not None:
            ours.append(np.linalg.norm(tracker.forecast - truth(now + LEADS), axis=1))
            holds.append(np.linalg.norm(truth(seen) - truth(now + LEADS), axis=1))
            # `hold` may be speed · (age + 1 s) out, and a forecast that goes the wrong way twice that.
            assert ours[-1].max() < 0.5 + 2 * speed * (now - seen + 1), f"forecast at {now:.2f} s: {about}"
        apart = np.linalg.norm(state[:3] - truth(now + 1 / loop_rate))
        assert apart < 0.6 + speed * (blindest + 1 / loop_rate + 1), f"drone at {now:.2f} s: {about}"
    assert np.mean(ours) < 0.05 + 1.5 * np.mean(holds), f"mean forecast: {about}"
    assert np.abs(state[6:8]).max() < 0.8 and not tracker.failures, f"unstable: {about}"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", [*range(9), 1197])
def test_no_draw_leaps_or_loses_its_target(seed):
    check(seed)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    for seed in range(*map(int, sys.argv[1:])):
        try:
            check(seed)
        except AssertionError as error:
            print(seed, error, flush=True)
