"""Each system's real client, against an emulated server on loopback that speaks the least of its protocol."""

import contextlib
import itertools
import math
import queue
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from scipy.spatial.transform import Rotation

from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.emulator import Emulator, EmulatorSettings
from saloc_torch.flight.emulator.vrpn import VrpnServer
from saloc_torch.flight.link.mocap.settings import MocapSettings
from saloc_torch.flight.link.mocap.stream import Stream

POSITION, ATTITUDE = (0.5, -1.25, 0.75), (0.1, -0.2, 2.0)
MILLIMETRES, ROTATION = [1000 * x for x in POSITION], Rotation.from_euler("xyz", ATTITUDE)


def vicon(listener):
    def block(kind, payload):
        return struct.pack("<II", kind, len(payload)) + payload

    name, objects = struct.pack("<I", 3) + b"cf1", 0x1A2B0001
    subject = struct.pack("<I", 1) + name + struct.pack("<3I6f", 1, 0, 1, *[0] * 6) + name + bytes(8)
    segment = struct.pack("<3I12d", 1, 1, 1, *MILLIMETRES, *ROTATION.as_matrix().ravel())
    with listener.accept()[0] as client:
        client.sendall(block(objects, block(100001, struct.pack("<5I", 4, 1, 2, 5, 9))))
        for frame in itertools.count(1):
            parts = {1: struct.pack("<q", 1_350_000), 2: subject, 5: struct.pack("<I", frame), 9: segment}
            client.sendall(block(objects, b"".join(itertools.starmap(block, parts.items()))))
            time.sleep(0.01)


def qualisys(listener):
    def packet(kind, payload):
        return struct.pack("<II", len(payload) + 8, kind) + payload

    body = "<Body><Name>cf1</Name><RGBColor>0</RGBColor></Body>"
    xml = f"<QTM_Parameters_Ver_1.19><The_6D><Bodies>1</Bodies>{body}</The_6D></QTM_Parameters_Ver_1.19>\0"
    replies = {
        b"Version 1.19": packet(1, b"Version set to 1.19\0"),
        b"GetState": packet(6, b"\1"),
        b"GetParameters 6D": packet(2, xml.encode()),
        b"QTMVersion": packet(1, b"QTM Version is 2.17\0"),
    }
    pose = struct.pack("<IIIHH6f", 40, 6, 1, 0, 0, *MILLIMETRES, *ROTATION.as_euler("XYZ", degrees=True))
    with listener.accept()[0] as client, client.makefile("rb") as requests:
        client.sendall(packet(1, b"QTM RT Interface connected\0"))
        request = None
        while request != b"QTMVersion":
            request = requests.read(int.from_bytes(requests.read(8)[:4], "little") - 8).rstrip(b"\0")
            client.sendall(replies.get(request, b""))
        for frame in itertools.count(1):
            time.sleep(0.01)
            client.sendall(packet(3, struct.pack("<qII", 0, frame, 1) + pose))


@contextlib.contextmanager
def port_of(system):
    """A socket of the kind that the system's client calls, and its URI."""
    kind = socket.SOCK_STREAM if system in ("vicon", "qualisys") else socket.SOCK_DGRAM
    with socket.socket(socket.AF_INET, kind) as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1] - (system == "qualisys")  # its client adds one to the base port
        yield listener, f"{system}://127.0.0.1:{port}"


@pytest.mark.parametrize("server", [vicon, qualisys])
def test_a_pose_comes_in_metres_and_right_handed(server):
    def serve():
        with contextlib.suppress(OSError):
            server(listener)

    with port_of(server.__name__) as (listener, uri):
        listener.listen()
        threading.Thread(target=serve, daemon=True).start()
        with contextlib.closing(Stream(MocapSettings(uri=uri, body="cf1"), 30, Clock())) as stream:
            pose = stream.bodies["cf1"].poses[-1]
    assert pose.position == pytest.approx(POSITION) and pose.attitude == pytest.approx(ATTITUDE, abs=1e-5)


@pytest.mark.parametrize(("system", "up"), [("optitrack", "z"), ("optitrack", "y"), ("vrpn", "y")])
def test_the_emulators_cameras_with_either_axis_up(system, up):
    cameras = {"port": 0, "up": up, "system": system}
    with Emulator(
        EmulatorSettings(port=0, start=(1, -2), heading=120, mocap=True, cameras=cameras)
    ) as emulator:
        uri = emulator.cameras.server.uri.replace("127.0.0.1", "localhost")
        with contextlib.closing(
            Stream(MocapSettings(uri=uri, body="cf1", target="rover", up=up), 30, Clock())
        ) as stream:
            pose = stream.bodies["cf1"].poses[-1]
    assert pose.position == pytest.approx([1, -2, 0], abs=0.002)
    assert pose.attitude == pytest.approx([0, 0, math.radians(120)], abs=0.04)


def test_no_vrpn_report_is_lost_to_the_empty_frame_that_follows_it():
    with contextlib.closing(VrpnServer(0)) as server, ThreadPoolExecutor(1) as pool:
        connecting = pool.submit(Stream, MocapSettings(uri=server.uri, body="cf1"), 30, Clock())
        while not connecting.done():
            server.answer(["cf1", "rover"])
            server.send(0, {"cf1": [0, 0, 0, 0, 0, 0, 1]})
            time.sleep(0.01)
        with contextlib.closing(connecting.result()) as stream:
            heights = queue.Queue()
            stream.listeners["cf1"] = lambda pose: pose.position[2] and heights.put(pose.position[2])
            for height in np.arange(1, 21) / 1024:
                server.send(0, {"cf1": [0, 0, height, 0, 0, 0, 1]})
                server.send(0, {"cf1": None, "rover": [1, 0, 0, 0, 0, 0, 1]})
                assert heights.get(timeout=5) == height


@pytest.mark.parametrize("system", ["optitrack", "vicon", "qualisys", "vrpn"])
def test_a_dead_server_is_an_error_and_leaves_no_process(system):
    before = set(psutil.Process().children())
    with port_of(system) as (_, uri), pytest.raises(SalocError, match=uri):
        Stream(MocapSettings(uri=uri, body="cf1"), 0.3, Clock())
    assert set(psutil.Process().children()) <= before


def test_an_unknown_name_gets_the_names_that_there_are():
    with (
        Emulator(EmulatorSettings(port=0, mocap=True, cameras={"port": 0})) as emulator,
        pytest.raises(
            SalocError, match=r"Unknown rigid body 'rober'. Did you mean 'rover'\? Known: cf1, rover."
        ),
    ):
        Stream(MocapSettings(uri=emulator.cameras.server.uri, body="cf1", target="rober"), 30, Clock())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"uri": "lab-pc", "body": "cf1"}, "SYSTEM://HOST"),
        ({"uri": "vicon://pc:port", "body": "cf1"}, "SYSTEM://HOST"),
        ({"uri": "optitrak://pc", "body": "cf1"}, "Did you mean 'optitrack'"),
        ({"uri": "vrpn://pc"}, "name the pursuer's rigid body"),
        ({"uri": "vrpn://pc", "body": 7, "target": "7"}, "be different"),
        ({"uri": "vrpn://pc", "body": "cf1", "others": ["cf1"]}, "be different"),
        ({"body": "cf1"}, "need a uri"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(SalocError, match=message):
        MocapSettings(**settings)
