"""Between standard messages and arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, Pose, PoseStamped, Quaternion, Vector3
from nav_msgs.msg import Path
from rclpy.duration import Duration
from scipy.spatial.transform import Rotation
from std_msgs.msg import ColorRGBA, Float64MultiArray, Header, MultiArrayDimension
from visualization_msgs.msg import Marker, MarkerArray

from saloc_torch.arrays import Array

ODOMETRY_STATES = ("x", "y", "z", "vx", "vy", "vz", "roll", "pitch", "yaw", "speed", "turn_rate")
MARKER_LIFETIME = 1.0  # seconds


def position_of(message: Any) -> Array:
    """Of a PointStamped, a PoseStamped or an Odometry."""
    if hasattr(message, "point"):
        return _xyz(message.point)
    return _xyz(getattr(message.pose, "pose", message.pose).position)


def state_of(odometry: Any, age: float, names: Sequence[str]) -> Array:
    """The named `ODOMETRY_STATES`, with the position moved on by `age` seconds; NaN with no attitude."""
    turn, twist = odometry.pose.pose.orientation, odometry.twist.twist
    quaternion = [turn.x, turn.y, turn.z, turn.w]
    if not 0 < math.hypot(*quaternion) < math.inf:
        return np.full(len(names), np.nan)
    attitude = Rotation.from_quat(quaternion)
    velocity = attitude.apply(_xyz(twist.linear))  # an Odometry's twist is in the body's frame
    values = (*position_of(odometry) + age * velocity, *velocity, *attitude.as_euler("xyz"))
    state = dict(zip(ODOMETRY_STATES, (*values, twist.linear.x, twist.angular.z), strict=True))
    return np.array([state[name] for name in names])


def path(positions: Array, yaws: Array, frame: str, start: Any, step: float) -> Any:
    """Poses that are `step` seconds apart, from the time `start` on."""
    poses = [
        PoseStamped(
            header=Header(stamp=(start + Duration(seconds=index * step)).to_msg(), frame_id=frame),
            pose=Pose(
                position=_point(position), orientation=Quaternion(z=math.sin(yaw / 2), w=math.cos(yaw / 2))
            ),
        )
        for index, (position, yaw) in enumerate(zip(positions, yaws.tolist(), strict=True))
    ]
    return Path(poses=poses)


def spheres(positions: Array, radii: Array, header: Any) -> Any:
    """A translucent ball about each position."""
    markers = [
        Marker(
            header=header,
            ns="radius",
            id=index,
            type=Marker.SPHERE,
            pose=Pose(position=_point(position)),
            scale=Vector3(x=2 * radius, y=2 * radius, z=2 * radius),
            color=ColorRGBA(r=0.84, g=0.37, b=0.0, a=0.15),
            lifetime=Duration(seconds=MARKER_LIFETIME).to_msg(),
        )
        for index, (position, radius) in enumerate(zip(positions, radii.tolist(), strict=True))
    ]
    return MarkerArray(markers=markers)


def labelled(values: Array, names: Sequence[str]) -> Any:
    """Numbers, with their names as the label of their one dimension."""
    message = Float64MultiArray(data=values.tolist())
    message.layout.dim = [MultiArrayDimension(label=",".join(names), size=len(names), stride=len(names))]
    return message


def _xyz(vector: Any) -> Array:
    return np.array([vector.x, vector.y, vector.z])


def _point(position: Array) -> Any:
    x, y, z = position.tolist()
    return Point(x=x, y=y, z=z)
