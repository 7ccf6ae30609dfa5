import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

PATIENCE = 120  # seconds; only a failure waits this long


@pytest.fixture(autouse=True)
def on_loopback(monkeypatch):
    """Holds discovery and data to 127.0.0.1, in a domain that no other test process is likely to have."""
    pytest.importorskip("rclpy")
    monkeypatch.setenv("RMW_IMPLEMENTATION", "rmw_fastrtps_cpp")
    monkeypatch.setenv("FASTDDS_DEFAULT_PROFILES_FILE", str(Path(__file__).with_name("loopback.xml")))
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "SYSTEM_DEFAULT")  # as that file says
    monkeypatch.setenv("ROS_DOMAIN_ID", str(1 + os.getpid() % 100))
    monkeypatch.delenv("ROS_STATIC_PEERS", raising=False)


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """The rest of a lab, as one node of this process."""
    from saloc_torch.ros.runtime import spinnable

    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "log"))
    with spinnable("lab") as (node, executor):
        yield (lab := Lab(node, executor, tmp_path))
        for process in lab.processes:
            process.kill()
            process.wait()


class Lab:
    def __init__(self, node, executor, folder):
        self.node, self.executor, self.folder = node, executor, folder
        self.processes, self.heard, self._publishers = [], {}, {}

    def start(self, *arguments):
        with (self.folder / "output").open("w") as output:
            command = [sys.executable, "-m", "saloc_torch", *arguments]
            self.processes.append(subprocess.Popen(command, cwd=self.folder, stdout=output, stderr=output))
        return self.processes[-1]

    @property
    def output(self):
        return (self.folder / "output").read_text()

    def listen(self, topic, kind):
        self.node.create_subscription(kind, topic, self.heard.setdefault(topic, []).append, 10)

    def publish(self, topic, message):
        """Best effort, as a sensor's driver does."""
        from rclpy.qos import qos_profile_sensor_data

        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(
                type(message), topic, qos_profile_sensor_data
            )
        self._publishers[topic].publish(message)

    def until(self, condition, meanwhile=lambda: None):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline and all(each.poll() is None for each in self.processes)
            meanwhile()
            self.executor.spin_once(timeout_sec=0.02)
