"""What bodies learn from each other. Each row's own forecast is that it stays where it was seen."""

import numpy as np
import pytest

from saloc_torch.sensing.peers import PROCESS_NOISES, Peers

LEADS = 0.1 * np.arange(11)[:, None]


def feed(peers, time, seen, risk=0.1, own=None):
    count = len(seen)
    peers.add(np.arange(count), np.full(count, time), seen, np.zeros((count, 3)))
    own = seen[:, None].repeat(11, 1) if own is None else own
    return peers.blend(time, own, np.zeros((count, 10)), risk, np.ones(count, bool))


def test_a_newcomer_starts_as_those_did_who_came_in_there_and_turns_where_they_turned():
    def path(time):  # east for 2 s, then north
        return np.hstack((4e5 + np.minimum(time, 2), 6e6 + np.maximum(time - 2, 0), 0 * time))

    peers, misses = Peers(0.1, 10, 0), []
    for walker in range(8):
        peers.select([], 1)
        ends = [feed(peers, 4 * walker + 0.1 * k, path(np.array([[0.1 * k]])))[0][0, -1] for k in range(35)]
        misses.append([np.linalg.norm(ends[k] - path(np.array([0.1 * k + 1]))) for k in (0, 17)])
    assert misses[0] == pytest.approx([1, 0.7 * 2**0.5], abs=0.1)
    assert (np.divide(misses[-1], misses[0]) < [0.2, 0.8]).all()


@pytest.mark.parametrize("risk", [0.05, 0.2])
def test_the_radius_holds_the_true_position_through_noise(risk):
    draws, peers = np.random.default_rng(0), Peers(0.1, 10, 30)
    velocities = 1 + draws.normal(0, 2 * PROCESS_NOISES[0] * 0.1**0.5, (260, 30, 3)).cumsum(0)
    truth = (0.1 * velocities.cumsum(0) + draws.uniform(-90, 90, (30, 3))) * [1, 1, 0]
    seen, inside = truth + draws.normal(0, 0.05, truth.shape) * [1, 1, 0], []
    for k in range(250):
        paths, radii = feed(peers, 0.1 * k, seen[k], risk)
        inside.append(np.linalg.norm(paths[:, 1:] - truth[k + 1 : k + 11].swapaxes(0, 1), axis=2) <= radii)
    assert np.mean(inside[50:]) == pytest.approx(1 - risk, abs=0.03)


def test_one_who_swerves_gets_a_wider_radius_than_one_who_walks_on():
    draws, peers = np.random.default_rng(0), Peers(0.1, 10, 2)
    for time in 0.1 * np.arange(45):
        truth = np.array([[time, 0, 0], [time, 50 + max(0, time - 4), 0]])
        _, radii = feed(peers, time, truth + draws.normal(0, 0.04, (2, 3)) * [1, 1, 0])
    assert radii[1, -1] > 1.3 * radii[0, -1]


def test_a_body_whose_own_forecast_is_better_keeps_it():
    def circles(time):
        return np.stack(
            [np.concatenate((np.sin(2 * time) + 9 * k, np.cos(2 * time), 0 * time), -1) for k in (0, 1)]
        )

    peers = Peers(0.1, 10, 2)
    for time in 0.1 * np.arange(60):
        own = circles(time + LEADS)
        own[1] = own[1, 0] + 3 * LEADS
        paths, _ = feed(peers, time, own[:, 0], own=own)
    assert np.abs(paths[0] - own[0]).max() < 0.05
    truth = circles(time + LEADS)[1]
    assert np.linalg.norm(paths[1] - truth) < np.linalg.norm(own[1] - truth) / 2
