"""The settings of a flight. Nothing here imports torch or cflib."""

from dataclasses import replace
from typing import Self

from pydantic import Field, model_validator

from saloc_torch.control.problem import MPCProblem
from saloc_torch.errors import SalocError
from saloc_torch.experiments.run_settings import LoopSettings, OneRun
from saloc_torch.flight.link.mocap.settings import MocapSettings
from saloc_torch.flight.profiles import DroneProfile, make_profile
from saloc_torch.flight.safety import SEPARATION_MARGIN, SafetyLimits
from saloc_torch.methods.plugins import Spec

DEFAULT_OFFSET = 0.4
MAX_TILT = 0.6  # rad; with more, ordinary flight would come near to what counts as a tumble


class FlySettings(LoopSettings, OneRun):
    """A flight.

    >>> FlySettings(uri="udp://127.0.0.1:19850", follow={"distance": 0.8}).follow.distance
    0.8
    """

    uri: str
    """The pursuer, such as radio://0/80/2M/E7E7E7E7E7, usb://0 or udp://127.0.0.1:19850."""
    drone: Spec = "cf21"
    """Its profile: cf21, cf21-thrust-upgrade, cf21-brushless or crazysim. It sets the MPC's mass and
    caps its thrust."""
    target_uri: str | None = None
    """A second Crazyflie to follow. It is flown along the scenario, unless --listen is given."""
    target_drone: Spec | None = None
    """The second Crazyflie's profile, if it is not the pursuer's."""
    listen: bool = False
    """Only listen to the second Crazyflie, and send it no command."""
    source: Spec | None = None
    """A source of a real target's positions, as file.py:Class."""
    target_topic: str | None = None
    """A ROS 2 topic with the target's position: PoseStamped, PointStamped or Odometry."""
    offset: float = DEFAULT_OFFSET
    """How far above a real target the pursuer flies, in m. Below zero, it flies under it."""
    learn_model: bool = True
    """Track with the learned model and compensate for latency. Without it, the MPC is the paper's."""
    connect_timeout: float = Field(default=5.0, gt=0, le=600)
    """Seconds to wait for a drone or a motion capture server that does not answer."""
    mocap: MocapSettings = MocapSettings()
    safety: SafetyLimits = SafetyLimits()
    # Left out of the saved settings, so that repeating a flight asks again.
    yes: bool = Field(default=False, exclude=True)
    """Take off without asking."""
    dry_run: bool = False
    """Connect, check and run the loop for up to 5 s, but do not arm, and send no setpoint."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.mpc.is_drone:
            raise ValueError("Only a crazyflie can be flown.")
        if self.follow.is_set and self.offset != DEFAULT_OFFSET:
            raise ValueError("follow takes the place of offset: give follow.height.")
        for drone in (self.drone, self.target_drone or self.drone):
            self.problem_for(make_profile(drone))
        if self.mpc.model.mass != MPCProblem().model.mass:
            raise ValueError(
                "In flight the mass is the profile's: set `drone: {name: cf21, mass: ...}` in YAML."
            )
        if self.mpc.max_tilt > MAX_TILT:
            raise ValueError(f"mpc.max_tilt must be at most {MAX_TILT} rad in flight.")
        if (
            len(targets := [name for name in ("target_uri", "source", "target_topic") if getattr(self, name)])
            > 1
        ):
            raise ValueError(f"Give one target, not {' and '.join(targets)}.")
        if (self.listen or self.target_drone) and not self.target_uri:
            raise ValueError("listen and target_drone need a target_uri.")
        if self.mocap.target and (self.source or self.listen or self.target_topic):
            raise ValueError("Give one target: mocap.target takes no source, listen or target_topic.")
        if bool(self.mocap.others) != bool(self.avoid):
            raise ValueError("avoid.distance and mocap.others go together: how far to stay, and from what.")
        if self.avoid and self.target_uri and not self.listen:
            raise ValueError("A second drone would not avoid mocap.others, so it cannot be flown among them.")
        if self.avoid and self.avoid.distance < (least := self.safety.separation + SEPARATION_MARGIN) - 1e-9:
            raise ValueError(f"avoid.distance must be at least {least:g} m, to keep the separation.")
        if self.target_uri == self.uri:
            raise ValueError("uri and target_uri must be two different drones.")
        return self

    @property
    def follows_a_rigid_body(self) -> bool:
        """Whether the target is one that the cameras see and that we do not fly."""
        return bool(self.mocap.target) and not self.target_uri

    def check_offset(self) -> None:
        """Raise unless the pursuer's place keeps the separation from a real target."""
        least, follow = self.safety.separation + SEPARATION_MARGIN, self.follow
        if not follow.is_set and abs(self.offset) < least - 1e-9:
            raise SalocError(f"offset must be at least {least:g} m, up or down, to keep the separation.")
        if follow.is_set and max(abs(follow.height), follow.keep_away) < least - 1e-9:
            raise SalocError(
                f"To keep the separation from a real target, follow.keep_away, or follow.height up or down, "
                f"must be at least {least:g} m."
            )

    def height_above(self, is_real: bool) -> float:
        """How far above a real or a virtual target the pursuer flies."""
        return self.follow.height if self.follow.is_set else self.offset * is_real

    def problem_for(self, profile: DroneProfile) -> MPCProblem:
        """The MPC's problem for a drone. Unless it was changed, the most thrust is the drone's own."""
        changed = self.mpc.max_thrust != MPCProblem().max_thrust
        max_thrust = min(self.mpc.max_thrust, profile.max_thrust) if changed else profile.max_thrust
        return replace(self.mpc, model=replace(self.mpc.model, mass=profile.mass), max_thrust=max_thrust)
