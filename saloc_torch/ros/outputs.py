"""A command as the Twist that a robot, an autopilot or Crazyswarm2 takes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from geometry_msgs.msg import Twist, Vector3
from std_srvs.srv import Trigger

from saloc_torch.flight.profiles import make_profile
from saloc_torch.ros.settings import RosSettings

Named = Mapping[str, float]
TWIST_COMMANDS = {"vx", "vy", "vz", "speed", "turn_rate"}
YAW_GAIN, FASTEST_TURN = 2.0, math.radians(150)  # 1/s and rad/s
FASTEST_SWING = 7.5  # rad/s of roll or pitch; commands that swing faster use up the lift
STANDING_HEIGHT, STANDING_SPEED = 0.1, 0.2  # m above z = 0, and m/s
CRAZYSWARM_SERVER = "crazyflie_server"


class Output:
    """For a vehicle that has no Twist."""

    def watch(self, state: Named) -> None:
        """Take the pursuer's state, whether or not it is commanded."""

    def refusal(self) -> str:
        """Why commands cannot be sent yet, if they cannot."""
        return ""

    def send(self, command: Named, state: Named) -> None:
        """The state is NaN when it is not known."""

    def stop(self) -> None:
        """No more commands follow, for now."""


class CmdVel(Output):
    """Publishes velocities on ~/cmd_vel, and ends with zeros, since many robots keep the last for ever."""

    def __init__(self, node: Any, settings: RosSettings) -> None:
        self._publish = node.create_publisher(Twist, "~/cmd_vel", 1).publish
        usual = "world" if "vz" in settings.mpc.pursuer.commands else "body"
        self._in_body, self._is_moving = (settings.cmd_vel_frame or usual) == "body", False

    def send(self, command: Named, state: Named) -> None:
        yaw = state.get("yaw", 0.0) if self._in_body else 0.0
        x, y, z, speed, turn = (command.get(name, 0.0) for name in ("vx", "vy", "vz", "speed", "turn_rate"))
        cos, sin = (math.cos(yaw), math.sin(yaw)) if math.isfinite(yaw) else (0.0, 0.0)
        linear = Vector3(x=speed + cos * x + sin * y, y=cos * y - sin * x, z=z)
        self._publish(Twist(linear=linear, angular=Vector3(z=turn)))
        self._is_moving = True

    def stop(self) -> None:
        if self._is_moving:
            self._publish(Twist())
        self._is_moving = False


class Crazyswarm(Output):
    """Publishes a Crazyflie's cmd_vel_legacy, after crazyflie_server.cpp and crazyflie_server.py.

    Both servers negate `linear.x`, and cflib negates it again, so the pitch's sign depends on the server.

    After each start, the firmware gives these commands no thrust until one has asked for none, even if its
    own planner is flying it (crtp_commander_rpyt.c). That one is sent only while the drone stands.
    """

    def __init__(self, node: Any, settings: RosSettings) -> None:
        self._node, self._name, self._backend = node, settings.crazyswarm, settings.backend
        self._profile, problem = make_profile(settings.drone), settings.mpc
        # An MPC that faces its target counts on yaw to follow as fast as roll and pitch do.
        self._yaw_gain = 1 / problem.model.attitude_lag if problem.follow.face else YAW_GAIN
        self._publisher = node.create_publisher(Twist, f"{self._name}/cmd_vel_legacy", 10)
        self._unlock_service = node.create_service(Trigger, "~/unlock", self._unlock).service_name
        self._tilt, self._swing = np.zeros(2), FASTEST_SWING / settings.rate
        self._is_unlocked = self._is_sending = self._stands = self._has_flown = False

    def recognise(self, odometry: Any) -> str | None:
        """The server that sent an Odometry, by where that has the drone's name."""
        frames = {odometry.child_frame_id: "cflib", odometry.header.frame_id: "cpp"}
        self._backend = self._backend or frames.get(self._name)  # type: ignore[assignment]
        return frames.get(self._name)

    def watch(self, state: Named) -> None:
        speed = math.hypot(state["vx"], state["vy"], state["vz"])
        self._stands = state["z"] < STANDING_HEIGHT and speed < STANDING_SPEED
        self._has_flown |= state["z"] > 2 * STANDING_HEIGHT
        if not self._is_sending and ((self._has_flown and self._stands) or self._unheard()):
            self._is_unlocked = self._has_flown = False  # it may be restarted now, as for a new battery

    def refusal(self) -> str:
        if unheard := self._unheard():
            return unheard
        if not (self._stands or self._is_unlocked):
            return (
                f"The drone's thrust may be locked, so it would fall. Land, and call {self._unlock_service}."
            )
        if not self._backend:
            self._look_for_server()
        return "" if self._backend else "Crazyswarm2's server is not recognised: give --backend cpp or cflib."

    def send(self, command: Named, state: Named) -> None:
        self._is_sending = True
        if not self._is_unlocked:
            self._unlock(None, Trigger.Response())
            return  # the C++ server may keep only the newest command
        turn = math.remainder(command["yaw"] - state["yaw"], math.tau) if math.isfinite(state["yaw"]) else 0.0
        yaw_rate = min(max(self._yaw_gain * turn, -FASTEST_TURN), FASTEST_TURN)
        self._tilt += np.clip((command["roll"], command["pitch"]) - self._tilt, -self._swing, self._swing)
        roll, pitch = np.degrees(self._tilt).tolist()
        thrust = float(self._profile.command(command["thrust"]))
        linear = Vector3(x=pitch if self._backend == "cpp" else -pitch, y=roll, z=thrust)
        self._publisher.publish(Twist(linear=linear, angular=Vector3(z=-math.degrees(yaw_rate))))

    def stop(self) -> None:
        self._is_sending, self._tilt = False, np.zeros(2)

    def _unheard(self) -> str:
        if self._publisher.get_subscription_count():
            return ""
        return f"Nothing listens to {self._publisher.topic_name}: is Crazyswarm2 running, with that drone?"

    def _unlock(self, request: Any, response: Any) -> Any:
        aloft = f"The drone is not seen standing still, under z = {STANDING_HEIGHT:g} m."
        refusal = self._unheard() or ("" if self._stands else aloft)
        if not refusal:
            self._publisher.publish(Twist())
            self._is_unlocked = True
        response.success = not refusal
        response.message = refusal or f"Unlocked. Call {self._name}/notify_setpoints_stop before a takeoff."
        return response

    def _look_for_server(self) -> None:
        """Only the C++ one listens to parameter events, and only the Python one can add a log block."""
        listeners = self._node.get_subscriptions_info_by_topic("/parameter_events")
        is_cpp = any(each.node_name == CRAZYSWARM_SERVER for each in listeners)
        services = (name for name, _ in self._node.get_service_names_and_types())
        if is_cpp != any(name.endswith(f"/{self._name}/add_logging") for name in services):
            self._backend = "cpp" if is_cpp else "cflib"


def output_for(node: Any, settings: RosSettings) -> Output:
    if settings.crazyswarm:
        return Crazyswarm(node, settings)
    return CmdVel(node, settings) if set(settings.mpc.pursuer.commands) <= TWIST_COMMANDS else Output()
