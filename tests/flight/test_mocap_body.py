"""Which poses of a rigid body are believed."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from saloc_torch.flight.link.mocap.body import Body, parse_pose


def pose(time, x):
    return parse_pose(time, [x, 0, 1, 0, 0, 0, 1], "z")


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from([0.01, 0.01, 0.11, 0.4]), st.floats(0, 1)), min_size=5, max_size=40)
)
def test_a_fast_wand_is_believed_through_gaps_and_hold_ups(frames):
    body, gaps = Body("wand"), [gap for gap, _ in frames]
    exposures = np.cumsum(gaps)
    # A frame may be held up until the next one comes.
    for exposure, next_gap, (_, delay) in zip(exposures, gaps[1:], frames, strict=False):
        assert body.take(pose(exposure + delay * next_gap, 5 * exposure))


def test_a_jump_is_not_believed_until_it_is_undone_or_has_lasted():
    def believed(places):
        body = Body("hat")
        return [body.take(pose(0.01 * k, x + 1e-4 * k)) for k, x in enumerate(places)]

    assert believed([0] * 10 + [1] * 30 + [0] * 5) == [True] * 10 + [False] * 30 + [True] * 5
    assert sum(believed([0] * 10 + [1] * 400)) == pytest.approx(110, abs=2)


@pytest.mark.parametrize("gap_before", [10, 30])
def test_a_swap_with_a_near_body_is_not_believed_though_it_begins_or_ends_in_a_gap(gap_before):
    body, other, believed = Body("cf1"), [], []
    for k in range(40):
        time, swapped = 0.01 * k + 0.1 * (k >= gap_before), 10 <= k < 30
        believed.append(body.take(pose(time, 0.4 * swapped + 1e-4 * k), other))
        other = [pose(time, 0.4 * (not swapped))]
    assert believed == [True] * 10 + [False] * 20 + [True] * 10


@pytest.mark.parametrize(
    ("speed", "is_still", "believed"), [(0, None, True), (0, False, False), (1, None, False), (1, True, True)]
)
def test_a_repeated_pose_is_frozen_unless_the_body_is_at_rest(speed, is_still, believed):
    body = Body("cf1")
    for k in range(20):
        body.take(pose(0.01 * k, speed * 0.01 * k))
    body.is_still = is_still
    assert body.take(pose(0.2, speed * 0.01 * 19)) == believed


def test_a_stream_with_y_up_is_turned_upright():
    upright, attitude = (
        Rotation.from_euler("x", 90, degrees=True),
        Rotation.from_euler("xyz", [0.2, -0.3, 2.5]),
    )
    streamed = [*upright.inv().apply([1, 2, 3]), *(upright.inv() * attitude * upright).as_quat()]
    seen = parse_pose(0, streamed, "y")
    assert seen.position == pytest.approx([1, 2, 3]) and seen.attitude == pytest.approx([0.2, -0.3, 2.5])


@pytest.mark.parametrize("numbers", [[0] * 7, [math.nan, 0, 0, 0, 0, 0, 1], [0, 0, 0, math.inf, 0, 0, 1]])
def test_what_servers_send_for_a_lost_body_is_no_pose(numbers):
    assert parse_pose(0, numbers, "z") is None
