"""Between standard messages and arrays."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, Pose, PoseStamped, Quaternion, Vector3
from nav_msgs.msg import Path
from rclpy.duration import Duration
from std_msgs.msg import ColorRGBA, Float64MultiArray, Header, MultiArrayDimension
from visualization_msgs.msg import Marker, MarkerArray

from saloc_torch.core.arrays import Array

MARKER_LIFETIME = 1.0  # seconds


def position_of(message: Any) -> Array:
    """Of a PointStamped, a PoseStamped, a Marker or an Odometry."""
    while hasattr(message, "pose"):
        message = message.pose
    point = message.point if hasattr(message, "point") else message.position
    return np.array([point.x, point.y, point.z])


def bodies_in(message: Any) -> dict[str, Any]:
    """The PoseStamped, or its like, of each body in a NamedPoseArray or a MarkerArray."""
    if isinstance(message, MarkerArray):
        added = (each for each in message.markers if each.action == Marker.ADD)
        return {f"{each.ns}/{each.id}".lstrip("/"): each for each in added}
    return {each.name: SimpleNamespace(header=message.header, pose=each.pose) for each in message.poses}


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


def _point(position: Array) -> Any:
    x, y, z = position.tolist()
    return Point(x=x, y=y, z=z)
