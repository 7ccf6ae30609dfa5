"""The node in this process, in lockstep with a simulated clock, judged by where its vehicle goes."""

import collections
import contextlib
import math
import struct
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("rclpy")

import rclpy
from cflib.crazyflie.commander import Commander
from geometry_msgs.msg import PoseStamped, Twist
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import ParameterEvent
from rclpy.parameter import Parameter
from rclpy.publisher import Publisher
from ros_lab import odometry, stamped
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import SetBool, Trigger
from visualization_msgs.msg import Marker, MarkerArray

from saloc_torch import DroneModel, SalocError
from saloc_torch.flight.emulator import EmulatorSettings
from saloc_torch.flight.emulator.crtp import CrtpServices
from saloc_torch.flight.emulator.drone import Drone
from saloc_torch.report.recorder import Recorder
from saloc_torch.ros import node as node_module
from saloc_torch.ros.node import TrackerNode
from saloc_torch.ros.settings import RosSettings

pytestmark = pytest.mark.filterwarnings("ignore:The target's sightings have stopped")
START, FACING = 1000.0, {"distance": 1, "face": True}


class Bench:
    """Hands the node its messages and ticks directly; its publishers and its service are ROS's own."""

    def __init__(self, lab, monkeypatch, **settings):
        self.lab, self.now, self._takers, self._clock = lab, START, {}, SimpleNamespace()
        self.node = rclpy.create_node("saloc", context=lab.node.context)
        lab.executor.add_node(self.node)
        monkeypatch.setattr(node_module, "subscribe", self._subscribe)
        monkeypatch.setattr(self.node, "create_timer", lambda _, tick: setattr(self, "_tick", tick))
        self._clock.now = lambda: rclpy.time.Time(nanoseconds=round(1e9 * self.now))
        monkeypatch.setattr(self.node, "get_clock", lambda: self._clock)
        self._published, publish = collections.defaultdict(list), Publisher.publish

        def watched(publisher, message):
            self._published[publisher.topic_name].append(message)
            publish(publisher, message)

        monkeypatch.setattr(Publisher, "publish", watched)
        monkeypatch.setattr(node_module, "DRAWING_PERIOD", 10)
        monkeypatch.setitem(Recorder.finish.__kwdefaults__, "draw", False)
        self.tracker = TrackerNode(self.node, RosSettings(method="kalman-cv", **settings), lab.folder / "run")

    def _subscribe(self, node, topic, types, take, complain):
        self._takers.setdefault(name := node.resolve_topic_name(topic), []).append(take)
        return name

    def tell(self, topic, message):
        for take in self._takers[topic]:
            take(message)

    def listen(self, topic, kind):
        """What is published there, without waiting for ROS to carry it."""
        (publisher,) = (each for each in self.node.publishers if each.topic_name == topic)
        self.lab.listen(topic, kind)
        self.lab.until(publisher.get_subscription_count)
        return self._published[topic]

    def tick(self, heard=None, dt=0.02):
        """The message that the tick adds to `heard`."""
        count = len(heard or ())
        self._tick()
        self.now += dt
        return None if heard is None else heard[count]

    def enable(self, on):
        return self.call("enable", SetBool, data=on)

    def call(self, service, kind, **request):
        client = self.lab.node.create_client(kind, f"/saloc/{service}")
        self.lab.until(client.service_is_ready)
        self.lab.until((answer := client.call_async(kind.Request(**request))).done)
        return answer.result()


@pytest.fixture
def bench(lab, monkeypatch):
    with contextlib.ExitStack() as undo:

        def make(**settings):
            made = Bench(lab, monkeypatch, **settings)
            undo.callback(made.node.destroy_node)
            undo.callback(lambda: made.tracker.runs or made.tracker.close())
            return made

        yield make


def walker(now):
    return np.array([-1.5 - 0.5 * (now - START), 0.3, 1])


def named_poses(now, **bodies):
    """In the shape of motion_capture_tracking's NamedPoseArray, whose package pip does not have."""
    poses = {
        name: stamped(PoseStamped, now, at[:3], "mocap", at[6:] if len(at) > 3 else None)
        for name, at in bodies.items()
    }
    named = [SimpleNamespace(name=name, pose=pose.pose) for name, pose in poses.items()]
    return SimpleNamespace(header=next(iter(poses.values())).header, poses=named)


@pytest.mark.slow
@pytest.mark.parametrize("twist", [None, "world"])
def test_a_facing_drone_with_a_twist_in_the_worlds_frame_stops_or_follows(bench, capfd, twist):
    rig, state = bench(follow=FACING, twist=twist), np.array([0, 0, 1, 0, 0, 0, 0, 0, 3.0])
    commands = rig.listen("/saloc/command", Float64MultiArray)
    for _ in range(300):
        rig.tell("/target", stamped(PoseStamped, rig.now, walker(rig.now)))
        rig.tell("/odom", odometry(rig.now, state, twist="world"))
        state = np.array(DroneModel().step(state, rig.tick(commands).data, 0.02))
    rig.tracker.close()
    summary = rig.tracker.runs[0].summary
    if twist:
        assert math.dist(state[:3], walker(rig.now)) == pytest.approx(1, abs=0.05)
        assert summary["status"] == "finished"
    else:
        assert math.hypot(*state[3:6]) < 0.05 and math.dist(state[:3], (0, 0, 1)) < 1.5
        assert "give --twist world" in capfd.readouterr().err and "give --twist world" in summary["reason"]
        assert "give --twist world" in rig.enable(True).message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vehicle", "in_body"),
    [("velocity", False), ({"name": "velocity", "climbs": False}, True), ("unicycle", True)],
)
def test_a_twist_drives_a_robot_that_has_only_a_pose_and_ends_with_zeros(bench, vehicle, in_body):
    rig, place, velocity, yaw = bench(vehicle=vehicle, follow=FACING), np.array([0, 0, 1.0]), np.zeros(3), 2.0
    twists = rig.listen("/saloc/cmd_vel", Twist)
    assert not rig.enable(True).success
    for tick in range(175):
        rig.tell("/target", stamped(PoseStamped, rig.now, walker(rig.now)))
        rig.tell("/odom", stamped(PoseStamped, rig.now, place, angles=(0, 0, yaw)))
        twist = rig.tick(twists if tick > 2 else None) or Twist()
        wanted = complex(twist.linear.x, twist.linear.y) * np.exp(1j * yaw * in_body)
        velocity += 0.02 / 0.4 * ((wanted.real, wanted.imag, twist.linear.z) - velocity)
        place, yaw = place + 0.02 * velocity, yaw + 0.02 * twist.angular.z
    x, y, _ = walker(rig.now) - place
    assert complex(x, y) == pytest.approx(np.exp(1j * yaw), abs=0.1)
    assert rig.enable(False).success
    assert twists[-1] == Twist()
    count = len(twists)
    rig.tick()
    assert rig.enable(False).success and len(twists) == count


class Server:
    """Crazyswarm2's two servers, as their source has them, in front of the emulated firmware."""

    def __init__(self, backend):
        self.backend, self.drone = (
            backend,
            Drone(EmulatorSettings(arming="auto", mass_error=0.1, heading=100)),
        )
        self._firmware = CrtpServices(self.drone)
        link = SimpleNamespace(
            send_packet=lambda sent: self._firmware.answer(bytes([sent.header, *sent.data]))
        )
        self._cflib = Commander(link)
        self._is_first = True
        self.run(1.5)

    def take_off(self):
        self.drone.commander.relax()  # notify_setpoints_stop
        assert self.drone.commander.climb((0, 0, 0), 1, 2, False) == 0
        self.run(2.5)

    def run(self, seconds):
        for _ in range(round(seconds / 0.004)):
            self.drone.step()

    def cmd_vel_legacy(self, twist):
        setpoint = twist.linear.y, -twist.linear.x, twist.angular.z, int(min(max(twist.linear.z, 0), 60000))
        if self.backend == "cpp":
            self._firmware.answer(b"\x3c" + struct.pack("<fffH", *setpoint))
            return
        if self._is_first:
            self._cflib.send_setpoint(0, 0, 0, 0)
            self.run(0.012)
        self._is_first = False
        self._cflib.send_setpoint(*setpoint)

    def odom(self, now) -> Odometry:
        state = np.array(self.drone.estimate())
        if self.backend == "cpp":
            return odometry(now, state.round(3), "cf231", "world")
        message = odometry(now, state.astype(np.float16).astype(float), "world", signs=(1, -1, 1))
        message.child_frame_id = "cf231"
        return message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "topic"), [("cpp", "odom"), ("cflib", "odom"), ("cflib", "poses"), ("cpp", "pose")]
)
def test_crazyswarm_flies_with_one_setting(bench, lab, backend, topic):
    rig, server = bench(crazyswarm="cf231", target_body="hat", follow=FACING), Server(backend)
    if topic != "odom":  # it is then known by what it offers
        graph = rclpy.create_node("crazyflie_server", context=lab.node.context)
        if backend == "cpp":
            graph.create_subscription(ParameterEvent, "/parameter_events", lambda _: None, 1)
        else:
            graph.create_service(SetBool, "cf231/add_logging", lambda _, response: response)
    assert "Nothing listens" in rig.call("unlock", Trigger).message
    twists, heights = rig.listen("/cf231/cmd_vel_legacy", Twist), []
    rig.now -= 2.9  # until it hovers
    for tick in range(-20, 260):
        if tick == 0:
            assert rig.call("unlock", Trigger).success
            server.cmd_vel_legacy(twists.pop())
            server.take_off()
            rig.now += 2.5
        estimate = np.array(server.drone.estimate())
        seen = {"cf231": estimate} if topic == "poses" else {}
        rig.tell("/poses", named_poses(rig.now, hat=walker(rig.now), **seen))
        if topic == "odom":
            rig.tell("/cf231/odom", server.odom(rig.now))
        elif tick % 5 == 0:
            rig.tell("/cf231/pose", stamped(PoseStamped, rig.now, estimate[:3], "world", estimate[6:]))
        if tick == 20:
            lab.until(lambda: rig.enable(True).success)
            assert not twists
        if twist := rig.tick(twists if tick >= 20 else None):
            server.cmd_vel_legacy(twist)
        server.run(0.02)
        heights += [server.drone.truth().z] * (tick >= 20)
    truth = server.drone.truth()
    x, y, z = walker(rig.now) - truth[1:4]
    assert complex(x, y) == pytest.approx(np.exp(1j * truth.yaw), abs=0.15) and abs(z) < 0.06
    assert np.abs(np.diff([twist.linear.x for twist in twists])).max() < math.degrees(0.151)
    thrusts = [twist.linear.z for twist in twists]
    assert min(heights) > 0.9 and min(thrusts) > 20000 and np.std(thrusts[-50:]) < 4000


def test_crazyswarm_gets_zero_thrust_only_while_the_drone_stands(bench):
    rig = bench(crazyswarm="cf231", backend="cpp")
    twists = rig.listen("/cf231/cmd_vel_legacy", Twist)

    def stay_at(height):
        rig.now += 1
        for _ in range(3):
            rig.tell("/cf231/odom", odometry(rig.now, np.array([0, 0, height, *[0] * 6]), "cf231"))
            rig.tick()

    assert not rig.call("unlock", Trigger).success
    stay_at(1)
    assert "call /saloc/unlock" in rig.enable(True).message and not rig.call("unlock", Trigger).success
    stay_at(0.02)
    assert not twists and rig.call("unlock", Trigger).success and twists.pop() == Twist()
    for _ in range(2):
        stay_at(1)
        assert rig.enable(True).success
        stay_at(1)
        assert rig.enable(False).success
    assert min(twist.linear.z for twist in twists) > 20000
    twists.clear()
    stay_at(0.02)  # where its battery may be changed
    stay_at(1)
    assert not rig.enable(True).success
    stay_at(0.02)
    assert rig.enable(True).success
    stay_at(0.02)
    assert [twist.linear.z > 0 for twist in twists] == [False, True, True]


@pytest.mark.parametrize("topic", ["/poses", "/people"])
def test_it_gives_way_to_the_other_bodies_of_a_topic_and_not_to_itself(bench, topic):
    others = {"others": ["walker*"]} if topic == "/poses" else {"others_topic": topic}
    rig = bench(avoid={"distance": 0.5}, pillars=True, **others)
    commands, state, gaps = (
        rig.listen("/saloc/command", Float64MultiArray),
        np.array([0, 0, 1.0, *[0] * 6]),
        [],
    )
    for tick in range(150):
        head = (1.5 - 0.02 * tick, 0.05, 1.8)
        rig.tell("/target", stamped(PoseStamped, rig.now, (0, 0, 1), "mocap"))
        rig.tell("/odom", odometry(rig.now, state, "mocap"))
        markers = MarkerArray(
            markers=[Marker(action=Marker.DELETEALL), stamped(Marker, rig.now, head, "mocap")]
        )
        rig.tell(topic, named_poses(rig.now, walker7=head, cf1=state) if topic == "/poses" else markers)
        state = np.array(DroneModel().step(state, rig.tick(commands).data, 0.02))
        gaps.append(math.dist(state[:2], head[:2]))
    assert min(gaps) > 0.45 and math.dist(state[:3], (0, 0, 1)) < 0.5


def test_a_clock_that_is_too_slow_for_the_rate_gets_one_warning(bench, capfd):
    rig = bench()
    for _ in range(30):
        rig.tick()
    assert "far under" not in capfd.readouterr().err
    rig.node.set_parameters([Parameter("use_sim_time", value=True)])
    for _ in range(50):
        rig.tick(dt=0.1)
    assert capfd.readouterr().err.count("runs at 10 Hz, far under its rate of 50. It cannot tick") == 1


def test_an_unknown_body_gets_the_names_that_there_are(bench, capfd):
    rig = bench(target_body="hta", body="cf1")
    rig.tell("/poses", named_poses(rig.now, hat=(0, 0, 0), cf1=(1, 1, 1)))
    assert "Unknown rigid body 'hta'. Did you mean 'hat'?" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"crazyswarm": "cf1", "vehicle": "velocity"}, "crazyflie alone"),
        ({"crazyswarm": "cf1", "rate": 5}, "a rate of 25"),
        ({"crazyswarm": "cf1", "drone": "cf12"}, "Did you mean 'cf21'"),
        ({"others_topic": "people"}, "Give both avoid.distance"),
        ({"backend": "cpp"}, "need crazyswarm"),
        ({"cmd_vel_frame": "body"}, "commanded by vx and vy"),
    ],
)
def test_settings_that_would_be_ignored_are_refused(settings, cause):
    with pytest.raises(SalocError, match=cause):
        RosSettings(**settings)
