"""Generated motion. Each kind gives velocities (ticks, 3) with z up, at any speed."""

import math

import numpy as np
from numpy.random import Generator
from scipy.interpolate import make_interp_spline

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.experiments.pretrain.signals import (
    FREQUENCIES,
    TICKS,
    TIMES,
    between,
    coloured,
    events,
    oscillator,
    read_at,
    smoothed,
    steps,
    unit,
    wander,
)

WRAPPED = 80  # ticks at a clip's start, into which filtering by FFT wraps its end


def swaying(rng: Generator) -> Array:
    """A hand or a hovering pilot: a few resonances, each along its own axes, that swell and fade."""
    velocity = np.zeros((TICKS, 3))
    for part in range(rng.integers(1, 5)):
        frequency = between(rng, 0.3, 5 if part else 3.5)
        gains = np.abs(oscillator(frequency, between(rng, 0.04, 1))) / np.hypot(
            1, FREQUENCIES / between(rng, 1.5, 15)
        )
        if rng.random() < 0.7:  # it stays near a centre
            gains = gains * FREQUENCIES / np.hypot(1, FREQUENCIES / between(rng, 2, 15))
        swell = np.exp(rng.uniform(0, 0.8) * wander(rng, between(rng, 1, 5), rng.choice([1, 3])))
        velocity += unit(_stretched(rng, coloured(rng, gains, 3) * swell)) * between(rng, 0.15, 1)
    return velocity


def looping(rng: Generator) -> Array:
    """Laps of a circle, an eight or a knot, by a machine that keeps time or a person who does not."""
    sloppiness = between(rng, 0.01, 0.4) if rng.random() < 0.7 else 0
    pace = between(rng, 0.35, 5) * np.exp(sloppiness * wander(rng, between(rng, 0.5, 4)))
    phase = TICK * pace.cumsum(0)
    velocity = np.zeros((TICKS, 3))
    for part in range(rng.integers(1, 4)):
        ratio = rng.choice([0.5, 2 / 3, 1.5, 2, 2, 3, between(rng, 0.2, 3)]) if part else 1
        angle = ratio * phase + rng.uniform(0, math.tau)
        axes = _stretched(rng, np.linalg.qr(rng.standard_normal((3, 3)))[0][:2])
        if rng.random() < 0.4:
            axes = np.array([[1, 0, rng.normal(0, 0.15)], [0, rng.choice([-1, 1, rng.normal()]), 0]])
        swell = np.exp(sloppiness * wander(rng, between(rng, 1, 4), 2))
        circle = np.hstack((np.cos(angle), np.sin(angle))) * swell
        velocity += circle @ axes * (between(rng, 0.1, 1.2) if part else 1)
    return velocity * pace + (rng.random() < 0.15) * _stretched(rng, rng.normal(0, pace.mean() / 2, (1, 3)))


def touring(rng: Generator) -> Array:
    """From waypoint to waypoint: on a spline, in straight legs, or in dashes with rests between."""
    arrivals = events(rng, between(rng, 0.8, 5), rng.choice([0, 0.15, 0.5]))
    arrivals = arrivals[: max(6, arrivals.searchsorted(TIMES[-1]) + 3)]
    points = rng.uniform(-1, 1, (len(arrivals), 3))
    if rng.random() < 0.4:
        corners = rng.integers(2, 8)
        angles = math.tau * rng.integers(1, 1 + corners // 2) / corners * np.arange(len(points))
        polygon = np.stack((np.cos(angles), np.sin(angles), 0 * angles), axis=1)
        points[:] = polygon if rng.random() < 0.6 else points[np.arange(len(points)) % corners]
    points = _stretched(rng, points)
    if (style := rng.random()) < 0.35:
        return make_interp_spline(arrivals, points, k=rng.choice([3, 5]))(TIMES.clip(max=arrivals[-1]), 1)
    leg, along = np.divmod(np.interp(TIMES, arrivals, np.arange(len(arrivals))), 1)
    along = (along / rng.choice([1, rng.uniform(0.15, 1)])).clip(max=1)
    if style < 0.7:
        along = along**3 * (10 - 15 * along + 6 * along**2)  # least jerk
    return np.gradient(read_at(leg + along, np.arange(len(points)), points), axis=0)


def steering(rng: Generator) -> Array:
    """A walker, a wheeled thing or a racing drone: a speed along a heading that turns."""
    if rng.random() < 0.65:
        speed = np.exp(between(rng, 0.02, 0.6) * wander(rng, between(rng, 0.5, 5)))
    else:
        speed = np.abs(steps(rng, between(rng, 2, 10), zeros=0.3)) ** rng.uniform(0.1, 1) + 1e-3
        speed = smoothed(speed, oscillator(between(rng, 1, 8), 0.9))
    turns = wander(rng, between(rng, 0.3, 3))
    if (style := rng.random()) < 0.3:
        turns = smoothed(steps(rng, between(rng, 0.7, 5), zeros=0.5), oscillator(between(rng, 2, 12), 0.9))
    elif style < 0.5:
        turns = turns**3 / 2
    elif style < 0.7:
        turns = rng.choice([-1, 1]) * (1 + rng.uniform(0.2, 1) * turns)
    rate = between(rng, 0.02, 1.3) if rng.random() < 0.6 else rng.uniform(0.3, 1.2)
    speed = speed / (1 + rng.choice([0, rng.random()]) * (rate * turns) ** 2) ** 0.5  # it brakes for curves
    heading = TICK * (rate * turns * speed.clip(0, 1) ** rng.choice([0, 1])).cumsum(0)
    climb = rng.choice([0, between(rng, 0.02, 0.4)]) * coloured(rng, _swing(rng, 0.5, 2.5), 1)
    gait = (
        rng.choice([0, between(rng, 0.01, 0.25)]) * coloured(rng, _swing(rng, 4, 13, 0.1), 3) * [1, 0.6, 0.6]
    )
    forward, left, up = (speed * (gait + np.hstack((1 + 0 * climb, 0 * climb, climb)))).T
    level = (forward + 1j * left) * np.exp(1j * heading[:, 0])
    return np.stack((level.real, level.imag, up), axis=1)


def darting(rng: Generator) -> Array:
    """A player, an animal or a pilot's stick: the wanted velocity leaps, and may be drawn to a centre."""
    wanted = _stretched(rng, steps(rng, between(rng, 0.5, 4), 3, zeros=rng.choice([0, 0.3])))
    if rng.random() < 0.4:
        wanted = wanted / (np.linalg.norm(wanted, axis=1, keepdims=True) + 1e-6)
    s = 1j * FREQUENCIES
    return smoothed(
        wanted, (s + 1e-9) / (s + rng.choice([1e-9, rng.random()]) + 1e-9) / (1 + s * between(rng, 0.05, 1.5))
    )


KINDS = {swaying: 0.26, looping: 0.22, touring: 0.17, steering: 0.27, darting: 0.08}


def generate(rng: Generator) -> Array:
    """Positions (ticks, 3) of one target, whose usual speed is about one."""
    velocity = _any_kind(rng)
    if rng.random() < 0.25:
        velocity = velocity + between(rng, 0.05, 0.7) * _any_kind(rng)
    for chance, other in ((0.3, _any_kind), (0.15, lambda _: 0.0)):
        if rng.random() < chance:
            since = rng.choice([-1, 1]) * (TIMES[:, None] - between(rng, 2.5, TIMES[-1]))
            share = 0.5 + 0.5 * np.tanh(since / between(rng, 0.1, 1))
            velocity = (1 - share) * velocity + share * between(rng, 0.3, 2) * other(rng)
    if rng.random() < 0.2:  # the clip starts as it sets off
        velocity = velocity * ((TIMES[:, None] - TICK * WRAPPED) / between(rng, 0.3, 3) + 0.2).clip(0, 1)
    # A body follows its wishes with a lag, and is shaken.
    follower = oscillator(between(rng, 4, 30), rng.uniform(0.35, 1.1))
    velocity = smoothed(velocity, follower / (1 + 1j * FREQUENCIES * between(rng, 0.01, 0.15)))
    for low, high, most in ((1, 6, 0.2), (5, 30, 0.12)):
        shake = coloured(rng, _swing(rng, low, high), 3) * np.exp(
            rng.random() * wander(rng, between(rng, 0.3, 3))
        )
        effort = np.linalg.norm(velocity, axis=1, keepdims=True) ** rng.random()
        velocity = velocity + between(rng, 0.002, most) * effort * unit(shake * [1, 1, between(rng, 0.1, 2)])
    if rng.random() < 0.15:
        velocity[:, 2] = 0
    return TICK * velocity[WRAPPED:].cumsum(0)


def _any_kind(rng: Generator) -> Array:
    return unit(list(KINDS)[rng.choice(len(KINDS), p=list(KINDS.values()))](rng))


def _swing(rng: Generator, low: float, high: float, most_damping: float = 0.7) -> Array:
    """The amplitudes of the velocity of something that swings at between `low` and `high` rad/s."""
    frequency = between(rng, low, high)
    response = oscillator(frequency, between(rng, most_damping / 7, most_damping))
    return np.abs(response) * FREQUENCIES / (1 + (FREQUENCIES / (2.5 * frequency)) ** 2)


def _stretched(rng: Generator, vectors: Array) -> Array:
    """Vectors (n, 3) made level, upright or lopsided, and turned to any heading."""
    height = rng.choice([0, between(rng, 0.1, 1), between(rng, 0.1, 1), between(rng, 0.7, 5)])
    tilt = rng.normal(0, 0.6) * (height > 0 and rng.random() < 0.3)
    angle = rng.uniform(0, math.tau)
    cos, sin, width = math.cos(angle), math.sin(angle), min(1, between(rng, 0.15, 3))
    return vectors @ np.array([[cos, sin, tilt], [-width * sin, width * cos, 0], [0, 0, height]])
