"""What a software Crazyflie is like, and what goes wrong with it."""

import math
import re
from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator

from saloc_torch.core.settings import Settings
from saloc_torch.errors import SalocError, unknown_name
from saloc_torch.flight.profiles import make_profile
from saloc_torch.methods.plugins import Spec

LINK_FAULTS = ("silence", "deafness", "link-loss", "unplug")
CAMERA_FAULTS = (
    *("body-hidden", "body-frozen", "body-flipped", "bodies-swapped"),
    *("target-hidden", "target-frozen", "cameras-off"),
)
FAULTS = (*LINK_FAULTS, *CAMERA_FAULTS, "freeze", "jump", "diverge", "battery", "gust", "tumble")
# The firmware's parameters at power-on: a byte, or a float.
PARAMETERS: dict[str, float] = {
    "commander.enHighLevel": 0,
    "deck.bcFlow2": 0,
    "deck.bcLighthouse4": 1,
    "flightmode.althold": 0,
    "flightmode.poshold": 0,
    "flightmode.posSet": 0,
    "flightmode.yawMode": 2,
    "flightmode.stabModeYaw": 0,
    "flightmode.stabModeRoll": 1,
    "flightmode.stabModePitch": 1,
    "kalman.resetEstimation": 0,
    "kalman.initialX": 0.0,
    "kalman.initialY": 0.0,
    "kalman.initialZ": 0.0,
    "kalman.initialYaw": 0.0,
    "locSrv.extPosStdDev": 0.01,
    "locSrv.extQuatStdDev": 0.0045,
    "stabilizer.estimator": 2,
    "stabilizer.controller": 1,
}


class Fault(NamedTuple):
    name: str
    start: float | None
    """Seconds after the first lift-off, or None for from power-on."""
    duration: float


def parse_fault(text: str) -> Fault:
    """Read NAME, NAME@START or NAME@START+DURATION.

    >>> parse_fault("silence@5+0.3")
    Fault(name='silence', start=5.0, duration=0.3)
    """
    match = re.fullmatch(r"([^@]+)(?:@(\d*\.?\d+)(?:\+(\d*\.?\d+))?)?", text)
    if not match:
        raise SalocError(f"A fault is NAME, NAME@START or NAME@START+DURATION in seconds, not {text!r}.")
    name, start, duration = match.groups()
    if name not in FAULTS:
        raise unknown_name("fault", name, FAULTS)
    return Fault(name, float(start) if start else None, float(duration) if duration else math.inf)


def parse_parameter(text: str) -> tuple[str, float]:
    """Read NAME=VALUE.

    >>> parse_parameter("stabilizer.controller=2")
    ('stabilizer.controller', 2)
    """
    match = re.fullmatch(r"([^=]+)=(-?\d{1,6}(\.\d+)?)", text)
    if not match:
        raise SalocError(f"A parameter is NAME=NUMBER, such as stabilizer.controller=2, not {text!r}.")
    name, value = match[1], float(match[2])
    if name not in PARAMETERS:
        raise unknown_name("parameter", name, PARAMETERS)
    if isinstance(PARAMETERS[name], int) and value not in range(256):
        raise SalocError(f"{name} must be a whole number from 0 to 255, not {match[2]}.")
    return name, type(PARAMETERS[name])(value)


class CameraSettings(Settings):
    system: Literal["optitrack", "vrpn"] = "optitrack"
    """The protocol that they speak."""
    port: int | None = Field(default=None, ge=0, le=65535)
    """The server's UDP port, if not the system's usual one; 0 takes a free one."""
    natnet: str = Field(default="4.2", pattern=r"^\d\.\d$", coerce_numbers_to_str=True)
    """OptiTrack's version of NatNet, from 3.0 to 4.2. Under any other number it sends the nearest."""
    multicast: bool = False
    """Have OptiTrack multicast, on loopback alone."""
    noise: float = Field(default=1.0, ge=0, le=10)
    """A factor on the noise of its poses."""
    latency: float = Field(default=0.01, ge=0, le=1)
    """How old a frame is when it is sent, in s."""
    gaps: bool = False
    """Lose the frames of 50 to 110 ms every 3 s."""
    up: Literal["z", "y"] = "z"
    """The stream's vertical axis."""
    heading_error: float = 0.0
    """How far to the left of the drone's nose its rigid body points, in degrees."""
    rover_pace: float = Field(default=1.0, ge=0, le=5)
    """1 drives the robot round its figure of eight in 12 s, and 0 parks it."""


class EmulatorSettings(Settings):
    """Serve a software Crazyflie on loopback, for cflib to fly."""

    port: int = Field(default=19850, ge=0, le=65535)
    """The UDP port; 0 takes a free one."""
    drone: Spec = "cf21"
    """The profile that gives its mass and thrust curve."""
    protocol: Literal[7, 12] = 12
    """12 is today's firmware. 7 is CrazySim's, which reports no battery."""
    firmware: str = Field(default="2026.08", pattern=r"^[ -~]{1,29}$")
    """The version that its firmware reports."""
    parameters: tuple[str, ...] = ()
    """Firmware parameters that another program left changed, each as NAME=VALUE."""
    arming: Literal["auto", "manual"] | None = None
    """Whether it arms itself. By default it does, unless it is the brushless one."""
    deck: Literal["lighthouse", "flow"] = "lighthouse"
    """What gives it its position, without --mocap."""
    mass_error: float = Field(default=0.0, gt=-0.9, le=10)
    """How much heavier than its profile it is: 0.15 is 15%."""
    wind: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Wind in m/s."""
    latency: float = Field(default=0.0, ge=0, le=1)
    """The link's round trip in s, half of it each way."""
    jitter: float = Field(default=0.0, ge=0, le=1)
    """The most that a packet is delayed beyond that, in s."""
    loss: float = Field(default=0.0, ge=0, le=1)
    """The share of packets that are lost, each way."""
    noise: float = Field(default=1.0, ge=0, le=10)
    """A factor on the noise of its estimate."""
    start: tuple[float, float] = (0.0, 0.0)
    """Where it stands, in m."""
    heading: float = 0.0
    """Its yaw at the start, in degrees."""
    carried: bool = False
    """Carry it round a circle of 0.5 m at 0.6 m height, as a target to listen to."""
    mocap: bool = False
    """Serve it as cf1, and a ground robot as rover, from a motion capture server. It then has no position
    but what it is sent."""
    cameras: CameraSettings = CameraSettings()
    faults: tuple[str, ...] = ()
    """Each is NAME, NAME@START or NAME@START+DURATION, in s from lift-off. The names are silence,
    deafness, link-loss, unplug, freeze, jump, diverge, battery, gust and tumble; and with --mocap,
    body-hidden, body-frozen, body-flipped, bodies-swapped, target-hidden, target-frozen and cameras-off."""
    seed: int = Field(default=0, ge=0)
    """The seed of its noise and of the link's."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        make_profile(self.drone)
        for fault in self.faults:
            if parse_fault(fault).name in CAMERA_FAULTS and not self.mocap:
                raise ValueError(f"The fault {fault} needs --mocap.")
        if self.cameras != CameraSettings() and not self.mocap:
            raise ValueError("The cameras' settings need --mocap.")
        for parameter in self.parameters:
            parse_parameter(parameter)
        return self
