"""A drone whose position comes from the cameras, over the radio."""

import itertools
import math

from saloc_torch.flight.link.crazyflie import Link
from saloc_torch.flight.link.mocap.body import MOVING, Pose
from saloc_torch.flight.link.mocap.stream import ON_THE_FLOOR, Stream
from saloc_torch.flight.link.telemetry import Status

# The cameras' attitude comes late and may flip, so the filter trusts it a tenth as much as by default.
ESTIMATOR = {"stabilizer.estimator": 2, "locSrv.extPosStdDev": 0.01, "locSrv.extQuatStdDev": 0.05}
UNSEEN_AFTER = 0.25  # seconds; gaps of half that are ordinary
FRESH = 0.15  # seconds for which the drone's own attitude can be compared with the cameras'
FLIPPED = math.radians(45)
AGREED_POSITION, AGREED_HEADING, LEVEL = 0.03, math.radians(5), math.radians(8)
AT_REST = 0.05  # m in half a second
SETTLED = 0.005  # m above where it stood


class PoseFeed:
    """Forwards a rigid body's poses to its drone, and says when the two do not agree."""

    def __init__(self, stream: Stream, name: str, link: Link) -> None:
        self.stream, self.body, self._link = stream, stream.bodies[name], link
        self._last_unflipped = -math.inf
        self._exact_floor: float | None = None  # the height at which it stood, if the cameras have no noise

    def start(self) -> None:
        """Choose the Kalman filter, and start it afresh where the cameras see the drone."""
        link, pose = self._link, self.body.poses[-1]
        if Status.FLYING in link.health.status:
            return  # a reset would drop a drone that another program flies
        # From a heading that is far out, the filter's first correction would be wild.
        initial = zip(("X", "Y", "Z", "Yaw"), (*pose.position, pose.attitude[2]), strict=True)
        for name, value in (ESTIMATOR | {f"kalman.initial{part}": value for part, value in initial}).items():
            link.set_parameter(name, value)
        link.set_parameter("kalman.resetEstimation", 1, restore=False)
        self.stream.listeners[self.body.name] = self._forward

    def watch(self, airborne: bool) -> None:
        """Say whether a pose may repeat. In flight, only cameras with no noise give one twice in earnest."""
        body, newest = self.body, self.body.poses[-1]
        if not airborne:
            body.is_still = None
            return
        if body.is_still is None:
            spooling = [tuple(pose.position) for pose in list(body.poses) if pose.time > newest.time - 1.5]
            repeated = [before[2] for before, after in itertools.pairwise(spooling) if before == after]
            self._exact_floor = repeated[-1] if len(repeated) > len(spooling) / 3 else None
        hovers = body.is_slow and math.hypot(*self._link.latest.state[3:6]) < MOVING
        hovers &= newest.time > (self.stream.last_frame or 0) - self.stream.settings.latency - FRESH
        body.is_still = self._exact_floor is not None and (
            hovers or bool(newest.position[2] < self._exact_floor + SETTLED)
        )

    def trouble(self, now: float) -> str | None:
        """Why the drone gets no position, if it gets none."""
        if self.body.age(now) < self.stream.settings.latency + UNSEEN_AFTER:
            return None
        if now - (self.stream.last_frame or 0) > UNSEEN_AFTER / 2:
            return "motion capture has stopped"
        return f"rigid body {self.body.name} {self.body.complaint}"

    def is_flipped(self) -> bool:
        """Whether the cameras have had its attitude wrong for more than a moment."""
        return self.body.poses[-1].time - self._last_unflipped > UNSEEN_AFTER

    def problem(self, now: float, lowest_flight: float) -> str | None:
        """Why it may not take off. `lowest_flight` is the height of the fence's floor."""
        if trouble := self.trouble(now):
            return f"its {trouble}"
        pose, state, name = self.body.poses[-1], self._link.latest.state, self.body.name
        _, y, z = pose.position
        if abs(y) < ON_THE_FLOOR < z - lowest_flight:
            return (
                f"the cameras put {name} at a height of {z:.2f} m. {self.stream.wrong_axis}. If it does "
                "stand that high, set the z of --safety.fence-low to that"
            )
        recent = [earlier for earlier in list(self.body.poses) if earlier.time > pose.time - 0.5]
        if math.dist(recent[0].position, pose.position) > AT_REST:
            return f"its rigid body {name} is moving. If the drone is not, that body is something else"
        if pose.tilt > LEVEL:
            return (
                f"the cameras see {name} tilted by {math.degrees(pose.tilt):.0f}°. If it stands level, "
                "define its rigid body again"
            )
        apart, turned = math.dist(pose.position, state[:3]), self._turned(pose)
        if apart > AGREED_POSITION or turned > AGREED_HEADING:
            return (
                f"its estimate does not agree with the cameras, by {apart:.2f} m and "
                f"{math.degrees(turned):.0f}°. A positioning deck may be pulling it away"
            )
        return None

    def _forward(self, pose: Pose) -> None:
        link = self._link
        reading = link.latest
        is_comparable = pose.time - reading.time < link.latency + FRESH
        roll, pitch, _ = pose.attitude
        agrees = max(self._turned(pose), math.dist((roll, pitch), reading.state[6:8])) < FLIPPED
        if agrees or not is_comparable:
            self._last_unflipped = pose.time
        # The firmware takes a pose to be of the instant at which it arrives.
        position = pose.position + self.body.velocity * (self.stream.settings.latency + link.latency)
        link.send_pose(position, pose.quaternion if agrees and is_comparable else None)

    def _turned(self, pose: Pose) -> float:
        return abs(math.remainder(pose.attitude[2] - self._link.latest.state[8], math.tau))
