"""A Tracker between ROS topics."""

import itertools
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
from nav_msgs import msg as nav
from rclpy.duration import Duration
from std_msgs.msg import Float64MultiArray, Header
from visualization_msgs.msg import MarkerArray

from saloc_torch.errors import SalocError
from saloc_torch.report.run_folder import Run
from saloc_torch.ros import messages
from saloc_torch.ros.settings import RosSettings
from saloc_torch.ros.topics import POSITION_TYPES, Headers, subscribe
from saloc_torch.tracker import Tracker
from saloc_torch.tracker_settings import TrackerSettings

OLDEST_STATE = 0.25  # seconds; an older one is no state
DRAWING_PERIOD = 0.1  # seconds between paths and markers, which take longer to build than a command
COMPLAINT_PERIOD = 5.0  # seconds


class TrackerNode:
    """Gives `node` its topics and its timer. When the clock jumps back, a new Tracker starts a new folder."""

    def __init__(self, node: Any, settings: RosSettings, folder: Path) -> None:
        self._node, self._settings, self._folder = node, settings, folder
        self.runs: list[Run] = []
        self._complained: dict[str, float] = {}
        self._start(folder, settings.overwrite)
        vehicle = self._tracker.problem.pursuer
        self._states, self._commands = vehicle.states, vehicle.commands
        for state in set(self._states) - set(messages.ODOMETRY_STATES):
            self.close("failed", reason := f"An Odometry has no {state!r}, which the vehicle's state needs.")
            raise SalocError(reason)
        self._headers = Headers(settings.frame, self._complain)
        self._target = subscribe(node, settings.target_topic, POSITION_TYPES, self._see, self._complain)
        odometry = {"nav_msgs/msg/Odometry": nav.Odometry}
        self._odom = subscribe(node, settings.odom_topic, odometry, self._locate, self._complain)
        if self._odom == self._target:
            self.close(
                "failed",
                reason := f"The target and the pursuer are both {self._odom}: give another odom_topic.",
            )
            raise SalocError(reason)
        outputs = {
            "forecast": nav.Path,
            "plan": nav.Path,
            "radius": MarkerArray,
            "command": Float64MultiArray,
        }
        self._publish = {
            name: node.create_publisher(kind, f"~/{name}", 1).publish for name, kind in outputs.items()
        }
        node.create_timer(1 / settings.rate, self._tick)
        node.get_logger().info(
            f"Waiting for the target on {self._target}, and for the pursuer on {self._odom}."
        )

    def close(self, status: str = "finished", reason: str = "") -> None:
        """Finish the run folder."""
        if run := self._tracker.close(status, reason):
            self.runs.append(run)

    def _start(self, folder: Path, overwrite: bool) -> None:
        own = {name: getattr(self._settings, name) for name in TrackerSettings.model_fields}
        own |= {"out": folder, "overwrite": overwrite}
        self._tracker = Tracker(own.pop("method"), own.pop("mpc"), **own)
        self._pursuer: tuple[float, Any] | None = None
        self._time = self._drawn = -math.inf
        self._node.get_logger().info(f"Recording in {folder}.")

    def _now(self) -> Any:
        """The node's time, after starting again if that has jumped back, as when a bag loops."""
        now = self._node.get_clock().now()
        if now.nanoseconds / 1e9 < self._time:
            self._node.get_logger().warning("The clock jumped back, so the tracker starts again.")
            self.close()
            later = (Path(f"{self._folder}_{lap}") for lap in itertools.count(2))
            self._start(next(folder for folder in later if not folder.exists()), overwrite=False)
            now = self._node.get_clock().now()
        self._time = now.nanoseconds / 1e9
        return now

    def _stamp(self, message: Any, topic: str) -> float | None:
        if not self._now().nanoseconds:
            self._complain("use_sim_time is set, but nothing has come on /clock.")
            return None
        return self._headers.stamp(message, self._time, topic)

    def _see(self, message: Any) -> None:
        if (stamp := self._stamp(message, self._target)) is not None:
            self._tracker.observe(stamp, messages.position_of(message))

    def _locate(self, message: Any) -> None:
        if (stamp := self._stamp(message, self._odom)) is not None and (
            not self._pursuer or stamp >= self._pursuer[0]
        ):
            self._pursuer = stamp, message

    def _tick(self) -> None:
        now = self._now()
        tracker, status = self._tracker, self._tracker.status
        if self._pursuer is None:
            tracker.predict(self._time)
        else:
            stamp, odometry = self._pursuer
            state = messages.state_of(odometry, age := self._time - stamp, self._states)
            if age > OLDEST_STATE or not np.isfinite(state).all():
                self._complain(
                    f"{self._odom} has stopped, or is not finite: sending the command that keeps still."
                )
                state[:] = np.nan
            self._publish["command"](messages.labelled(tracker.command(self._time, state), self._commands))
        if tracker.status != status:
            self._node.get_logger().info(f"The tracker is {tracker.status}.")
        if self._time - self._drawn > DRAWING_PERIOD - 0.5 / self._settings.rate:
            self._drawn = self._time
            self._draw(now)

    def _draw(self, now: Any) -> None:
        tracker, frame = self._tracker, self._headers.frame
        header, step, paths = Header(stamp=now.to_msg(), frame_id=frame), tracker.problem.step, {}
        if (forecast := tracker.forecast) is not None:
            paths["forecast"] = forecast, np.zeros(len(forecast)), frame, now + Duration(seconds=step)
            if (radius := tracker.radius) is not None:
                self._publish["radius"](messages.spheres(forecast, radius, header))
        if (plan := tracker.plan) is not None:
            yaws = plan[:, self._states.index("yaw")] if "yaw" in self._states else np.zeros(len(plan))
            paths["plan"] = tracker.problem.pursuer.in_space(plan)[:, :3], yaws, frame, now
        for name, parts in paths.items():
            message = messages.path(*parts, step)
            message.header = header
            self._publish[name](message)

    def _complain(self, complaint: str) -> None:
        """Log an error, but one of a kind only now and then."""
        kind = "".join(filter(str.isalpha, complaint))
        if time.monotonic() - self._complained.get(kind, -math.inf) > COMPLAINT_PERIOD:
            self._complained[kind] = time.monotonic()
            self._node.get_logger().error(complaint)
