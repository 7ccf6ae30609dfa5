"""The settings of the ROS node. Nothing here imports rclpy or torch."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from saloc_torch.control.settings import TrackerSettings
from saloc_torch.control.vehicles.crazyflie import GRAVITY, PAPER_MASS, PAPER_MAX_THRUST
from saloc_torch.flight.profiles import make_profile
from saloc_torch.methods.plugins import Spec

LEAST_THRUST = 0.7  # of a Crazyflie's weight; the last command may stay in force through a fade of the radio
SLOWEST_FLIGHT = 25  # Hz; a drone that is commanded more rarely rocks
Name = Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]


class RosSettings(TrackerSettings):
    """A Tracker as a ROS 2 node. Each setting is a ROS parameter too."""

    target_topic: str = "target"
    """The target's PoseStamped, PointStamped or Odometry."""
    target_body: Name | None = None
    """The target's name in motion capture's NamedPoseArray. Its topic is then poses, unless one is given."""
    odom_topic: str = "odom"
    """The pursuer's Odometry or PoseStamped. Until one arrives, the node only forecasts."""
    body: Name | None = None
    """The pursuer's name in motion capture's NamedPoseArray. Its topic is then poses, unless one is given."""
    others_topic: str | None = None
    """Bodies to stay --avoid.distance away from, as a NamedPoseArray or a MarkerArray. With --others alone,
    it is poses."""
    others: tuple[Name, ...] = ()
    """Their names there, or patterns such as 'people/*'. By default all but the target and the pursuer."""
    pillars: bool = False
    """Take the others for pillars, as people are, and not for spheres."""
    twist: Literal["body", "world", "none"] | None = None
    """The frame of the Odometry's twist: the body's, unless Crazyswarm2 is known to differ. With none, the
    velocity is found from the poses."""
    inverted_pitch: bool | None = None
    """Whether the pursuer's pitch has the sign of the Crazyflie's firmware: positive with its nose up."""
    frame: str = ""
    """The frame of all positions, with z up: by default that of the first message. Others are refused."""
    rate: Annotated[float, Field(ge=2, le=1000)] = 50.0
    """Commands and forecasts a second."""
    enabled: bool | None = None
    """Whether it publishes commands before the service ~/enable is called. It does, but for Crazyswarm2."""
    cmd_vel_frame: Literal["body", "world"] | None = None
    """The frame of the Twist for the vehicle velocity: the world's if it climbs, and else the body's."""
    crazyswarm: Annotated[str, Field(pattern=r"^[A-Za-z]\w*$")] | None = None
    """The name of a Crazyflie in Crazyswarm2, such as cf231, to fly through that. There is no guardian."""
    backend: Literal["cpp", "cflib"] | None = None
    """Crazyswarm2's server, if it is not recognised. The two take a pitch with opposite signs."""
    drone: Spec = "cf21"
    """With crazyswarm, the profile that gives the drone's mass and thrust curve."""
    learn_model: bool | None = None  # type: ignore[assignment]
    """Learn the drone's mass, drag, wind and attitude lag, or a steady push on any other vehicle. It is on
    for Crazyswarm2."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        make_profile(self.drone)
        if self.crazyswarm and not self.mpc.is_drone:
            raise ValueError("crazyswarm flies the vehicle crazyflie alone.")
        if self.crazyswarm and self.rate < SLOWEST_FLIGHT:
            raise ValueError(f"crazyswarm needs a rate of {SLOWEST_FLIGHT} or more, not {self.rate:g}.")
        if not self.crazyswarm and (self.backend or self.drone != "cf21"):
            raise ValueError("backend and drone need crazyswarm, the drone's name there.")
        has_others = bool(self.others_topic or self.others)
        if has_others != bool(self.avoid) or self.pillars > has_others:
            raise ValueError("Give both avoid.distance and whom to avoid, as others_topic or others.")
        if self.cmd_vel_frame and "vx" not in self.mpc.pursuer.commands:
            raise ValueError("cmd_vel_frame is for a vehicle that is commanded by vx and vy, as velocity is.")
        return self

    @property
    def for_tracker(self) -> dict[str, Any]:
        """The Tracker's settings. With Crazyswarm2, what was not changed follows the drone's profile."""
        own = {name: getattr(self, name) for name in TrackerSettings.model_fields}
        own["learn_model"] = bool(self.crazyswarm if self.learn_model is None else self.learn_model)
        if self.crazyswarm:
            profile, problem = make_profile(self.drone), self.mpc
            mass = profile.mass if problem.model.mass == PAPER_MASS else problem.model.mass
            most = profile.max_thrust if problem.max_thrust == PAPER_MAX_THRUST else problem.max_thrust
            own["mpc"] = replace(
                problem,
                model=replace(problem.model, mass=mass),
                min_thrust=problem.min_thrust or LEAST_THRUST * mass * GRAVITY,
                max_thrust=min(most, profile.max_thrust),
            )
        return own
