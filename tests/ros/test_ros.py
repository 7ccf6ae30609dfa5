import contextlib
import math
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from saloc_torch import DroneModel, SalocError, read_run
from saloc_torch.flight.emulator import Emulator, EmulatorSettings
from saloc_torch.simulation.plants import NominalPlant, at_rest

pytest.importorskip("rclpy")

from geometry_msgs.msg import PointStamped, PoseStamped
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import GetParameters
from rclpy.time import Time
from ros_lab import clock, odometry, stamped
from std_msgs.msg import Float64MultiArray, String
from visualization_msgs.msg import MarkerArray

from saloc_torch.ros import messages
from saloc_torch.ros.source import TopicSource

START = 1000.0


def line(seconds):
    return np.array([0.5 * (seconds - START), 0, 1])


@pytest.mark.slow
def test_the_node_flies_a_simulated_lab_and_starts_again_when_its_clock_jumps_back(lab):
    node = lab.start(
        *("ros", "--out", "run", "--ros-args", "-r", "target:=/rover/pose", "-r", "__ns:=/cf1"),
        *("-p", "use_sim_time:=true", "-p", "mpc.max_tilt:=0.2", "-p", "method:=adaptive"),
    )
    for topic, kind in {
        "command": Float64MultiArray,
        "forecast": Path,
        "plan": Path,
        "radius": MarkerArray,
    }.items():
        lab.listen(f"/cf1/saloc/{topic}", kind)
    commands, plant, now = (
        lab.heard["/cf1/saloc/command"],
        NominalPlant(at_rest(line(START)), DroneModel()),
        START,
    )

    def tell(frame="map"):
        lab.publish("/rover/pose", stamped(PoseStamped, now - 0.1, line(now - 0.1), frame))  # 100 ms late
        lab.publish("/cf1/odom", odometry(now, plant.state()))
        lab.publish("/clock", clock(now))

    def tick(frame="map"):
        nonlocal now
        now, count = now + 0.02, len(commands)
        lab.until(lambda: len(commands) > count, lambda: tell(frame))
        plant.apply(np.array(commands[-1].data))

    def creep():
        nonlocal now
        now += 0.005
        tell()

    lab.until(lambda: all(lab.heard.values()), creep)
    plant = NominalPlant(at_rest(line(now)), DroneModel())
    for _ in range(250):
        tick()
    assert np.linalg.norm(plant.state()[:3] - line(now)) < 0.02  # the delay alone would leave 0.05
    assert max(abs(command.data[1]) for command in commands) <= 0.2
    assert commands[-1].layout.dim[0].label == "roll,pitch,yaw,thrust"
    forecast, plan, radius = (
        lab.heard[f"/cf1/saloc/{topic}"][-1] for topic in ("forecast", "plan", "radius")
    )
    assert (len(forecast.poses), len(plan.poses), len(radius.markers), plan.header.frame_id) == (
        10,
        11,
        10,
        "map",
    )
    for pose in (forecast.poses[-1], plan.poses[-1]):
        seconds = Time.from_msg(pose.header.stamp).nanoseconds / 1e9
        assert messages.position_of(pose) == pytest.approx(line(seconds), abs=0.03)
    assert {each.laddr.ip for each in psutil.Process(node.pid).net_connections()} == {"127.0.0.1"}

    client = lab.node.create_client(GetParameters, "/cf1/saloc/get_parameters")
    lab.until(client.service_is_ready)
    answer = client.call_async(GetParameters.Request(names=["rate", "mpc.max_tilt"]))
    lab.until(answer.done)
    assert [value.double_value for value in answer.result().values] == [50, 0.2]

    for _ in range(80):
        tick("camera")
    assert "in the frame 'camera', and not in 'map'" in lab.output and "is holding" in lab.output

    now, plant = START, NominalPlant(at_rest(line(START)), DroneModel())
    lab.until(lambda: "run_2" in lab.output and lab.output.count("is tracking") == 2, creep)
    node.send_signal(signal.SIGINT)
    assert node.wait() == 0 and "tensorboard" in lab.output
    first, second = (read_run(lab.folder / name) for name in ("run", "run_2"))
    assert first.summary["status"] == second.summary["status"] == "finished"
    assert math.isfinite(first.summary["regret"]) and list(first.folder.glob("events.out.tfevents.*"))


@pytest.mark.parametrize("kind", [PoseStamped, PointStamped, Odometry])
def test_a_flights_source_dates_each_kind_of_message_by_its_stamp(lab, kind):
    source, samples = TopicSource("/target"), []

    def tell():
        lab.publish("/target", stamped(kind, time.time() - 0.3, [time.monotonic() - 0.3, 2, 3]))
        samples.extend(source.read())

    try:
        lab.until(lambda: len(samples) > 4, tell)
    finally:
        source.close()
    assert np.median([abs(at - position[0]) for at, position in samples]) < 0.05


def test_a_flights_source_follows_a_simulators_clock_and_names_what_is_wrong(lab):
    source, wrong = TopicSource("/target"), TopicSource("/text")

    def tell():
        lab.publish("/target", stamped(PointStamped, START, [1, 2, 3]))
        lab.publish("/text", String())

    def has_samples():
        with contextlib.suppress(SalocError):
            return source.read()

    try:
        with pytest.raises(SalocError, match="publish /clock"):
            lab.until(source.read, tell)
        with pytest.raises(SalocError, match="carries std_msgs/msg/String"):
            lab.until(wrong.read, tell)
        lab.until(has_samples, lambda: (lab.publish("/clock", clock(START)), tell()))
    finally:
        source.close()
        wrong.close()


@pytest.mark.parametrize(
    ("before", "arguments", "cause"),
    [
        ("sys.modules['rclpy'] = None", [], "needs ROS 2"),
        ("", ["--ros-args", "-p", "methd:=imm"], "Did you mean 'method'"),
        ("", ["--ros-args", "--nonsense"], "ROS cannot start"),
    ],
)
def test_mistakes_get_one_line(tmp_path, monkeypatch, before, arguments, cause):
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path))
    code = (
        f"import sys\n{before}\nfrom saloc_torch.cli.main import main\nsys.exit(main({['ros', *arguments]}))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_flight_follows_a_topic_from_another_process(lab):
    with Emulator(EmulatorSettings(port=0)) as drone:
        flags = ("--method", "hold", "--duration", "1", "--safety.patience", "5", "--out", "run")
        flight = lab.start(
            "fly", "--uri", drone.uri, "--target-topic", "/gazebo/odom", "--dry-run", "--yes", *flags
        )
        while flight.poll() is None:
            lab.publish("/gazebo/odom", stamped(Odometry, time.time(), [0.8, 0.1, 0.3]))
            time.sleep(0.02)
    assert flight.returncode == 0, lab.output
    trace = read_run(lab.folder / "run").tables["trace"]
    assert [trace[f"forecast_{axis}"][-1] for axis in "xyz"] == pytest.approx([0.8, 0.1, 0.3 + 0.4])
