"""Takes the positions out of the message types that hold them."""

from array import array
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.formats.px4 import NED
from saloc_torch.tracks.formats.rosbag.scanning import Topic
from saloc_torch.tracks.formats.rosbag.storage import Bag
from saloc_torch.tracks.recording import Frame, UnreadableError, shown

Pose = tuple[float, ...]
"""x, y, z and a quaternion."""
UNTURNED = (0.0, 0.0, 0.0, 1.0)
NO_FIX = -1


class Motion(NamedTuple):
    stamps: NDArray[np.int64]
    """Nanoseconds at which each pose was true; 0 where the message does not say."""
    received: NDArray[np.int64]
    poses: Array
    parent: str
    """The name of the frame that the poses are in."""
    frame: Frame | None
    """Where the axes point, if the type of message says so."""

    @property
    def is_stamped(self) -> bool:
        middle = np.sort(self.stamps)[len(self.stamps) // 2]
        return bool(middle and (self.stamps != middle).any())


def _point(point: Any) -> Pose:
    return point.x, point.y, point.z, *UNTURNED


def _transform(transform: Any) -> Pose:
    at, turn = transform.translation, transform.rotation
    return at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w


def _fix(fix: Any) -> Pose:
    return (np.nan if fix.status.status == NO_FIX else fix.latitude), fix.longitude, fix.altitude, *UNTURNED


TRANSFORMS = ("tf2_msgs/TFMessage", "tf/tfMessage")
ONE_BODY: dict[str, Callable[[Any], Pose]] = {
    "geometry_msgs/Point": _point,
    "geometry_msgs/PointStamped": lambda message: _point(message.point),
    "geometry_msgs/Pose": lambda message: _point(message.position),
    "geometry_msgs/PoseStamped": lambda message: _point(message.pose.position),
    "geometry_msgs/PoseWithCovariance": lambda message: _point(message.pose.position),
    "geometry_msgs/PoseWithCovarianceStamped": lambda message: _point(message.pose.pose.position),
    "geometry_msgs/Transform": _transform,
    "geometry_msgs/TransformStamped": lambda message: _transform(message.transform),
    "nav_msgs/Odometry": lambda message: _point(message.pose.pose.position),
    "sensor_msgs/NavSatFix": _fix,
    "px4_msgs/VehicleLocalPosition": _point,
    "px4_msgs/VehicleOdometry": lambda message: (*message.position, *UNTURNED),
}
# The field that lists the bodies, and the field of each that names it.
NAMED_POSES = {
    "motion_capture_tracking_interfaces/NamedPoseArray": ("poses", "name"),
    "motion_capture_tracking_interfaces/NamedPoseArrayV2": ("poses", "name"),
    "mocap4r2_msgs/RigidBodies": ("rigidbodies", "rigid_body_name"),
}
FRAMES = {
    "sensor_msgs/NavSatFix": Frame("wgs84", "ROS's convention"),
    "px4_msgs/VehicleLocalPosition": NED,
    "px4_msgs/VehicleOdometry": NED,
}


def holds_bodies(topic: Topic) -> bool:
    return topic.type in TRANSFORMS or topic.type in NAMED_POSES


def holds_positions(topic: Topic) -> bool:
    return holds_bodies(topic) or topic.type in ONE_BODY


def read_motions(bag: Bag, topic: Topic) -> dict[str, Motion]:
    """The motion of each body in a topic, by its name, which is empty if the messages give none."""
    decode, damaged = _decoder(topic), 0
    found: dict[str, dict[str, tuple[array[int], array[float]]]] = {}
    for received, data in bag.messages(topic):
        try:
            sightings = list(_sightings(topic.type, decode(data)))
        except Exception:  # whatever rosbags's generated code raises on bytes that do not fit
            damaged += 1
            continue
        for body, parent, stamp, pose in sightings:
            times, poses = found.setdefault(body, {}).setdefault(parent, (array("q"), array("d")))
            times.extend((stamp, received))
            poses.extend(pose)
    if damaged:
        cause = f"{damaged:,} messages of {shown(topic.name, 100)} cannot be decoded"
        if not found:
            raise UnreadableError(f"{cause} as {shown(topic.type, 100)}.")
        bag.warnings.append(f"{cause}, and are dropped.")
    motions = {}
    for body, parents in found.items():
        for parent, (times, poses) in parents.items():
            # Positions in different frames are not one motion.
            name = f"{parent}:{body}".strip(":") if len(parents) > 1 else body
            stamps, received_at = np.frombuffer(times, np.int64).reshape(-1, 2).T
            motions[name] = Motion(
                stamps, received_at, np.frombuffer(poses).reshape(-1, 7), parent, FRAMES.get(topic.type)
            )
    return motions


def _sightings(kind: str, message: Any) -> Iterator[tuple[str, str, int, Pose]]:
    """The body, its parent frame, the stamp and the pose, for each body in a message."""
    if kind in TRANSFORMS:
        for part in message.transforms:
            yield part.child_frame_id.strip("/"), *_header(part), _transform(part.transform)
    elif kind in NAMED_POSES:
        bodies, name = NAMED_POSES[kind]
        for part in getattr(message, bodies):
            yield getattr(part, name), *_header(message), _point(part.pose.position)
    else:
        yield getattr(message, "child_frame_id", "").strip("/"), *_header(message), ONE_BODY[kind](message)


def _header(message: Any) -> tuple[str, int]:
    if header := getattr(message, "header", None):
        return header.frame_id.strip("/"), header.stamp.sec * 10**9 + header.stamp.nanosec
    return "", getattr(message, "timestamp", 0) * 1000 % 2**63  # PX4 counts microseconds


def _decoder(topic: Topic) -> Callable[[bytes], Any]:
    """Decodes by ROS's own definition of the type, or else by the one in the bag."""
    from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore

    name = topic.type.replace("/", "/msg/")
    store = get_typestore(Stores.ROS1_NOETIC if topic.is_ros1 else Stores.ROS2_HUMBLE)
    if name not in store.types:
        definition = topic.definition or "geometry_msgs/TransformStamped[] transforms" * (
            topic.type in TRANSFORMS
        )
        try:
            types = get_types_from_msg(definition, name) if definition else {}
            store.register({key: fields for key, fields in types.items() if key not in store.types})
        except TypesysError:
            types = {}
        if not types:
            raise UnreadableError(
                f"the bag does not define {shown(topic.type, 100)}; record it as MCAP, or pick another topic."
            )
    decode = store.deserialize_ros1 if topic.is_ros1 else store.deserialize_cdr
    return lambda data: decode(data, name)
