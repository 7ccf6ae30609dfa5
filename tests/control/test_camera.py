"""The camera: what it sees, and keeping the target in its image."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from saloc_torch import Camera, DroneModel, Obstacle, RunSettings, SalocError
from saloc_torch.control.obstacles import Bodies


def test_it_sees_what_a_pinhole_projects_into_its_image():
    random, camera = np.random.default_rng(0), Camera((1.4, 1.0), pitch=0.3)
    states, points = random.normal(0, 0.4, (500, 9)), random.normal((1, 0, 0), 1, (500, 3))
    mount = Rotation.from_euler("xyz", states[:, 6:]) * Rotation.from_euler("y", 0.3)
    ahead, left, up = mount.inv().apply(points - states[:, :3]).T
    expected = (abs(left) < ahead * np.tan(0.7)) & (abs(up) < ahead * np.tan(0.5))
    assert 50 < expected.sum() < 450
    np.testing.assert_array_equal(camera.sees(DroneModel(), states, points), expected)


@pytest.mark.parametrize(
    ("at", "seen"),
    [((1, 0.25), False), ((1, 0.35), True), ((2.4, 0), True), ((1, 0, 0.25), False), ((1, 0, 0.35), True)],
)
def test_an_obstacle_hides_only_what_is_behind_it(at, seen):
    blockers = (
        Bodies.placed([Obstacle(at, 0.3)], None, np.zeros(1)),
        Bodies(np.full((1, 1, 1, 3), np.nan)),
        None,
    )
    assert Camera().sees(DroneModel(), np.zeros((1, 9)), np.array([[2.0, 0, 0]]), *blockers) == [seen]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"camera": {"field_of_view": [80, 60]}}, "80 looks like degrees: give 1.4"),
        ({"camera": {"pitch": -15}}, "looks like degrees"),
        ({"camera": {"field_of_view": [1.4, 0]}}, "field_of_view must be"),
        ({"camera": {"pitch": 0.1}}, "needs follow.distance"),
    ],
)
def test_a_camera_that_cannot_be_meant_is_refused(settings, cause):
    with pytest.raises(SalocError, match=cause):
        RunSettings(**settings)
