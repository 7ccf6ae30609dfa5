"""The settings of the ROS node. Nothing here imports rclpy or torch."""

from typing import Annotated

from pydantic import Field

from saloc_torch.tracker_settings import TrackerSettings


class RosSettings(TrackerSettings):
    """A Tracker as a ROS 2 node. Each setting is a ROS parameter too."""

    target_topic: str = "target"
    """The target's PoseStamped, PointStamped or Odometry."""
    odom_topic: str = "odom"
    """The pursuer's Odometry. Until one arrives, the node only forecasts."""
    frame: str = ""
    """The frame of both, with z up: by default that of the first message. Others are refused."""
    rate: Annotated[float, Field(ge=2, le=1000)] = 50.0
    """Commands and forecasts a second."""
