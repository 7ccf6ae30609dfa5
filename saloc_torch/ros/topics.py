"""Taking positions from a topic, whichever standard message carries them."""

import importlib
from collections.abc import Callable, Collection, Sequence
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.exceptions import InvalidTopicNameException
from rclpy.qos import QoSProfile, ReliabilityPolicy

from saloc_torch.errors import SalocError

POSE_TYPES = ("nav_msgs/msg/Odometry", "geometry_msgs/msg/PoseStamped")
POSITION_TYPES = (*POSE_TYPES, "geometry_msgs/msg/PointStamped")
NAMED_TYPES = (
    "motion_capture_tracking_interfaces/msg/NamedPoseArray",
    "motion_capture_tracking_interfaces/msg/NamedPoseArrayV2",
    "visualization_msgs/msg/MarkerArray",
)
# A best-effort subscriber hears both kinds of publisher; a reliable one would not hear a sensor's.
ANY_PUBLISHER = QoSProfile(depth=50, reliability=ReliabilityPolicy.BEST_EFFORT)
DISCOVERY_PERIOD = 0.1  # seconds
MOST_AHEAD, MOST_BEHIND = 0.5, 5.0  # seconds by which a stamp may differ from the clock

Complain = Callable[[str], None]


def subscribe(
    node: Any, topic: str, types: Sequence[str], take: Callable[[Any], None], complain: Complain
) -> str:
    """Subscribe once a publisher shows which of `types` the topic has. Gives its name after remapping."""
    try:
        resolved: str = node.resolve_topic_name(topic)
    except (RuntimeError, InvalidTopicNameException):
        raise SalocError(f"{topic!r} is not the name of a ROS topic.") from None

    def look() -> None:
        offered = sorted({each.topic_type for each in node.get_publishers_info_by_topic(resolved)})
        if known := [name for name in offered if name in types]:
            package, _, name = known[0].split("/")
            try:
                kind = getattr(importlib.import_module(f"{package}.msg"), name)
            except (ImportError, AttributeError):
                complain(f"{resolved} carries {known[0]}, which cannot be imported. Source its workspace.")
            else:
                node.create_subscription(kind, topic, take, ANY_PUBLISHER)
                timer.cancel()
        elif offered:
            hint = " To choose one of its bodies, give its name." * (offered[0] in NAMED_TYPES)
            complain(f"{resolved} carries {offered[0]}, and not {' or '.join(types)}.{hint}")

    # On the steady clock, since a simulated one may not have started.
    timer = node.create_timer(DISCOVERY_PERIOD, look, clock=Clock(clock_type=ClockType.STEADY_TIME))
    return resolved


class Headers:
    """Admits the messages that are in one frame, or an alias of it, and stamped on one clock."""

    def __init__(self, frame: str, complain: Complain, aliases: Collection[str] = ()) -> None:
        self.frame, self._complain, self._aliases = frame.lstrip("/"), complain, aliases

    def stamp(self, message: Any, now: float, topic: str) -> float | None:
        """When the message was true, in seconds; or None, with a complaint, if it cannot be used."""
        header = message.header
        stamp, frame = header.stamp.sec + 1e-9 * header.stamp.nanosec, header.frame_id.lstrip("/")
        if not -MOST_AHEAD <= now - stamp <= MOST_BEHIND:
            self._complain(
                f"Ignoring {topic}: its stamps are {stamp - now:+.3g} s from the clock. With a bag or a "
                "simulator, publish /clock and set use_sim_time; between computers, synchronise their clocks."
                if stamp
                else f"Ignoring {topic}: its messages have no stamp. Set header.stamp to when each was true."
            )
            return None
        self.frame = self.frame or frame
        if frame and frame != self.frame and frame not in self._aliases:
            self._complain(
                f"Ignoring {topic}: it is in the frame {frame!r}, and not in {self.frame!r}. "
                "Publish all in one frame."
            )
            return None
        return stamp
