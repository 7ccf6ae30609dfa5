"""A Tracker between ROS topics."""

import itertools
import math
import statistics
import time
from collections import deque
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
from nav_msgs import msg as nav
from rclpy.duration import Duration
from std_msgs.msg import Float64MultiArray, Header
from std_srvs.srv import SetBool
from visualization_msgs.msg import MarkerArray

from saloc_torch.core.arrays import Array
from saloc_torch.errors import SalocError, unknown_name
from saloc_torch.report.run_folder import Run
from saloc_torch.ros import messages
from saloc_torch.ros.outputs import Crazyswarm, output_for
from saloc_torch.ros.pursuer import STATES, Pursuer
from saloc_torch.ros.settings import RosSettings
from saloc_torch.ros.topics import NAMED_TYPES, POSE_TYPES, POSITION_TYPES, Headers, subscribe
from saloc_torch.tracker import Tracker

DRAWING_PERIOD = 0.1  # seconds between paths and markers, which take longer to build than a command
COMPLAINT_PERIOD = 5.0  # seconds
TIMED_TICKS, FAR_UNDER = 20, 0.6  # over which the rate is measured; and the share of it that gets a warning
POSES = "poses"  # motion_capture_tracking's topic
OUTPUTS = {"forecast": nav.Path, "plan": nav.Path, "radius": MarkerArray, "command": Float64MultiArray}


class TrackerNode:
    """Gives `node` its topics and its timer. When the clock jumps back, a new Tracker starts a new folder."""

    def __init__(self, node: Any, settings: RosSettings, folder: Path) -> None:
        self._node, self._settings, self._folder = node, settings, folder
        self.runs: list[Run] = []
        self._complained: dict[str, float] = {}
        self._bodies_seen: set[str] = set()
        self._states, self._commands = settings.mpc.pursuer.states, settings.mpc.pursuer.commands
        for state in set(self._states) - set(STATES):
            raise SalocError(f"An Odometry has no {state!r}, which the vehicle's state needs.")
        self._subscribe()
        self._output = output_for(node, settings)
        self._publish = {
            name: node.create_publisher(kind, f"~/{name}", 1).publish for name, kind in OUTPUTS.items()
        }
        self._is_enabled = not settings.crazyswarm if settings.enabled is None else settings.enabled
        self._is_commanding = self._is_slow = False
        self._start(folder, settings.overwrite)
        service = node.create_service(SetBool, "~/enable", self._enable).service_name
        node.create_timer(1 / settings.rate, self._tick)
        log, sources = node.get_logger(), " or ".join(self._sources)
        log.info(f"Waiting for the target on {self._target}, and for the pursuer on {sources}.")
        if settings.crazyswarm:
            log.warning(
                "There is no guardian here: nothing fences or lands the drone, and it falls 2 s after the "
                "commands stop. Its stabilizer.controller must be 1, and Crazyswarm2's default is 2."
            )
            if not settings.follow.is_set:
                log.warning("It will fly at the target itself: give --follow.height or --follow.distance.")
            log.info(f"Before a take-off by Crazyswarm2, call {node.resolve_service_name('~/unlock')}.")
        if not self._is_enabled:
            log.info(
                f'To start the commands: ros2 service call {service} std_srvs/srv/SetBool "{{data: true}}"'
            )

    def close(self, status: str = "finished", reason: str = "") -> None:
        """Stop the commands, and finish the run folder."""
        self._output.stop()
        if self._disagreement and not reason:
            status, reason = "failed", self._disagreement
        if run := self._tracker.close(status, reason):
            self.runs.append(run)

    def _subscribe(self) -> None:
        settings, name = self._settings, self._settings.crazyswarm
        if name:  # by default, its servers and its motion capture have three names for the one frame
            self._headers = Headers(settings.frame or "world", self._complain, (name, "mocap", "world"))
        else:
            self._headers = Headers(settings.frame, self._complain)

        def listen(topic: str, body: str | None, types: tuple[str, ...], take: Any) -> str:
            def heard(message: Any) -> None:
                part = self._named(message, body, resolved) if body else message
                if part is not None and (stamp := self._stamp(part, resolved)) is not None:
                    take(label, stamp, part)

            resolved = subscribe(self._node, topic, NAMED_TYPES if body else types, heard, self._complain)
            label = f"{resolved} ({body})" if body else resolved
            return label

        target = (
            POSES if settings.target_body and settings.target_topic == "target" else settings.target_topic
        )
        self._target = listen(target, settings.target_body, POSITION_TYPES, self._see)
        if settings.odom_topic != "odom" or not (name or settings.body):
            sources = [(settings.odom_topic, settings.body)]
        else:
            sources = [(POSES, settings.body or name)]
            if name and not settings.body:
                sources = [(f"{name}/odom", None), *sources, (f"{name}/pose", None)]
        self._sources = [listen(topic, body, POSE_TYPES, self._locate) for topic, body in sources]
        """The best first."""
        if self._target in self._sources:
            raise SalocError(f"The target and the pursuer are both {self._target}.")
        if settings.avoid:
            topic = settings.others_topic or POSES
            self._others = subscribe(self._node, topic, NAMED_TYPES, self._see_others, self._complain)

    def _start(self, folder: Path, overwrite: bool) -> None:
        own: dict[str, Any] = self._settings.for_tracker | {"out": folder, "overwrite": overwrite}
        self._tracker = Tracker(own.pop("method"), own.pop("mpc"), **own)
        self._pursuers: dict[str, Pursuer] = {}
        self._ticks: deque[float] = deque(maxlen=TIMED_TICKS)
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

    def _named(self, message: Any, body: str, topic: str) -> Any:
        """One body's part. One that is hidden is left out of the message."""
        poses = messages.bodies_in(message)
        self._bodies_seen.update(poses)
        if body not in self._bodies_seen and body in (self._settings.body, self._settings.target_body):
            self._complain(f"{topic}: {unknown_name('rigid body', body, self._bodies_seen)}")
        return poses.get(body)

    def _see(self, topic: str, stamp: float, message: Any) -> None:
        if not self._disagreement:
            self._tracker.observe(stamp, messages.position_of(message))

    def _see_others(self, message: Any) -> None:
        settings = self._settings
        own = settings.body or settings.crazyswarm, settings.target_body
        if not (settings.others or all(own) or isinstance(message, MarkerArray)):
            self._complain(f"{self._others} may hold the pursuer and its target too: name the --others.")
            return
        bodies = messages.bodies_in(message)
        self._bodies_seen.update(bodies)
        for pattern in settings.others:
            if pattern not in self._bodies_seen and not set(pattern) & set("*?["):
                self._complain(f"{self._others}: {unknown_name('rigid body', pattern, self._bodies_seen)}")
        for name, body in bodies.items():
            is_meant = name not in own and any(fnmatchcase(name, each) for each in settings.others or "*")
            if is_meant and (stamp := self._stamp(body, self._others)) is not None:
                self._tracker.observe(stamp, messages.position_of(body)[: 2 if settings.pillars else 3], name)

    def _locate(self, topic: str, stamp: float, message: Any) -> None:
        settings, is_odometry = self._settings, hasattr(message, "twist")
        if topic not in self._pursuers:
            output = self._output
            server = output.recognise(message) if is_odometry and isinstance(output, Crazyswarm) else None
            twist = settings.twist or ("world" if server == "cpp" else "body")
            # Of Crazyswarm2's several topics, the setting is for the one that is known to need it.
            is_meant = settings.inverted_pitch is not None and topic == self._sources[0]
            inverted = bool(settings.inverted_pitch if is_meant else server == "cflib")
            self._pursuers[topic] = Pursuer(twist, inverted, settings.mpc.is_drone)
        if is_odometry:
            self._pursuers[topic].add(stamp, message.pose.pose, message.twist.twist)
        else:
            self._pursuers[topic].add(stamp, message.pose)

    @property
    def _disagreement(self) -> str:
        for topic, pursuer in self._pursuers.items():
            if pursuer.disagreement:
                return f"{topic} disagrees with itself: {pursuer.disagreement}."
        return ""

    def _state(self) -> Array | None:
        """From the best topic that has one now. NaN if none has, and None if none ever had."""
        state = None
        for pursuer in map(self._pursuers.get, self._sources):
            if pursuer and pursuer.has_begun:
                state = pursuer.state(self._time, self._states)
                if np.isfinite(state).all():
                    break
        return state

    def _enable(self, request: Any, response: Any) -> Any:
        self._now()
        refusal = ""
        if request.data:
            is_known = (state := self._state()) is not None and np.isfinite(state).all()
            unseen = f"No state has come on {' or '.join(self._sources)}."
            refusal = self._disagreement or (self._output.refusal() if is_known else unseen)
        if not refusal:
            self._is_enabled = request.data
            self._is_commanding &= request.data
            if not request.data:
                self._output.stop()
        switched = (
            f"Commands are {'on' if request.data else 'off'}, and the tracker is {self._tracker.status}."
        )
        response.success, response.message = not refusal, refusal or switched
        self._node.get_logger().info(response.message)
        return response

    def _tick(self) -> None:
        now = self._now()
        tracker, status, state = self._tracker, self._tracker.status, self._state()
        if state is not None:
            self._output.watch(dict(zip(self._states, state.tolist(), strict=True)))
        if self._is_enabled and state is not None and not self._is_commanding:
            self._is_commanding = not (refusal := self._output.refusal())
            if refusal:
                self._complain(refusal)
        if disagreement := self._disagreement:
            self._complain(f"The target is no longer followed, since {disagreement}")
        if state is not None and self._is_commanding:
            self._command(state)
        else:
            tracker.predict(self._time)
        if tracker.status != status:
            self._node.get_logger().info(f"The tracker is {tracker.status}.")
        self._check_rate()
        if self._time - self._drawn > DRAWING_PERIOD - 0.5 / self._settings.rate:
            self._drawn = self._time
            self._draw(now)

    def _command(self, state: Array) -> None:
        if not (np.isfinite(state).all() or self._disagreement):
            topics = " or ".join(self._pursuers)
            self._complain(f"{topics} has stopped, or is not finite: sending the command that keeps still.")
        command = self._tracker.command(self._time, state)
        self._output.send(
            dict(zip(self._commands, command.tolist(), strict=True)),
            dict(zip(self._states, state.tolist(), strict=True)),
        )
        self._publish["command"](messages.labelled(command, self._commands))

    def _check_rate(self) -> None:
        """By the median interval, which a pause does not move."""
        self._ticks.append(self._time)
        if len(self._ticks) < TIMED_TICKS:
            return
        interval = statistics.median(after - before for before, after in itertools.pairwise(self._ticks))
        if FAR_UNDER * interval * self._settings.rate > 1 and not self._is_slow:
            self._is_slow = True
            cause = (
                "It cannot tick more often than /clock does: publish that faster, or slow the simulation."
                if self._node.get_parameter("use_sim_time").value
                else "The computer is too busy: choose a lighter method, or a lower rate."
            )
            rates = f"{1 / interval:.3g} Hz, far under its rate of {self._settings.rate:g}"
            self._node.get_logger().warning(f"The node runs at {rates}. {cause}")
        self._is_slow &= interval * self._settings.rate > 1.1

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
