"""The emulator behind the emulated dongle, as cflib's own radio driver sees it."""

import errno
import itertools
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import usb.core
from cflib.crazyflie import Crazyflie
from cflib.crazyflie.log import LogConfig
from cflib.crtp import radiodriver
from cflib.crtp.crtpstack import CRTPPacket, CRTPPort
from cflib.drivers.crazyradio import Crazyradio, get_serials
from lockstep import Lockstep

from saloc_torch.errors import SalocError
from saloc_torch.flight.emulator import Emulator, EmulatorSettings
from saloc_torch.flight.link.telemetry import Status


class Room(Lockstep):
    def connect(self, **settings):
        rows = []
        emulator = self.add(EmulatorSettings(**settings), rows.append)
        emulator.rows, client = rows, Crazyflie()
        client.link_statistics.latency.start = lambda: None
        client.errors, connected = [], threading.Event()
        client.fully_connected.add_callback(lambda uri: connected.set())
        client.connection_lost.add_callback(lambda uri, message: client.errors.append(message))
        self.clients.append(client)
        client.open_link(emulator.radio_uri)
        self.until(connected.is_set)
        return emulator, client

    def until(self, condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline
            self.sleep(0.004)

    def do(self, action, *arguments):
        """One packet at a time: cflib's send waits while its queue of one is full."""
        action(*arguments)
        self.sleep(0.02)

    def stream(self, client):
        stamps, block = [], LogConfig("height", 20)
        block.add_variable("stateEstimate.z")
        block.data_received_cb.add_callback(lambda stamp, *_: stamps.append(stamp))
        client.log.add_config(block)
        block.start()
        self.until(lambda: stamps)
        return stamps

    def hover(self, client):
        """Take off by the high-level commander, and then hold on with setpoints, as a flight does."""
        self.do(client.supervisor.send_arming_request, True)
        self.do(client.high_level_commander.takeoff, 1.0, 2.0)
        self.sleep(3.5)
        for thrust in (0, 38_850, 38_850):
            self.do(client.commander.send_setpoint, 0, 0, 0, thrust)


@pytest.fixture
def room(monkeypatch):
    monkeypatch.setattr("cflib.crtp.CLASSES", [radiodriver.RadioDriver])
    monkeypatch.setattr(radiodriver, "_nr_of_retries", 10**9)
    with Room() as room:
        room.clients = []
        yield room
        for client in room.clients:
            if client.link:
                client.link.close()


def ask(room, client, port, channel, data):
    replies, packet = [], CRTPPacket()
    client.add_header_callback(lambda reply: replies.append(bytes(reply.data)), port, channel)
    packet.set_header(port, channel)
    packet.data = data
    client.send_packet(packet)
    room.until(lambda: replies)
    return replies[0]


def test_two_drones_share_the_dongle_and_one_fades_alone(room):
    (first, first_client), (_, second_client) = room.connect(), room.connect()
    assert len(radiodriver.RadioManager._radios) == 1
    faded, clear = room.stream(first_client), room.stream(second_client)
    first.drone.suffer("link-loss")
    room.sleep(0.02)
    before = len(faded), len(clear)
    room.sleep(0.4)
    assert len(faded) == before[0] and len(clear) - before[1] == pytest.approx(20, abs=1)


@pytest.mark.parametrize("fault", ["link-loss", "silence"])
def test_a_short_fade_delays_packets_but_loses_and_doubles_none(room, fault):
    emulator, client = room.connect(loss=0.1)
    stamps = room.stream(client)
    emulator.drone.suffer(fault, 0.8)
    room.until(lambda: len(stamps) > 70)
    assert set(np.diff(stamps)) == {20}


def test_a_second_of_silence_deletes_the_log_blocks(room):
    emulator, client = room.connect()
    stamps = room.stream(client)
    emulator.drone.suffer("link-loss", 1.1)
    before = len(stamps)
    room.sleep(1.5)
    assert ask(room, client, CRTPPort.LINKCTRL, 0, b"echo") == b"echo"
    assert len(stamps) <= before + 2
    assert room.stream(client)[0] > stamps[-1] + 1400


def test_cflib_as_it_comes_gives_up_within_half_a_second(room, monkeypatch):
    monkeypatch.setattr(radiodriver, "_nr_of_retries", 100)
    emulator, client = room.connect()
    emulator.drone.suffer("link-loss", 0.45)
    room.until(lambda: client.errors)
    assert client.errors == ["Too many packets lost"]


def test_an_unplugged_dongle_stays_dead_and_comes_back_as_a_new_one(room):
    emulator = room.add(EmulatorSettings())
    radio = Crazyradio()
    radio.set_address(tuple(bytes.fromhex(f"{emulator.port:010}")))
    assert radio.send_packet([0xFF]).ack
    emulator.drone.suffer("unplug", 0.1)
    room.sleep(0.02)
    assert radio.send_packet([0xFF]) is None and get_serials() == ()
    with pytest.raises(usb.core.USBError):
        radio.set_address((0xE7,) * 5)
    room.sleep(0.1)
    assert get_serials() == ("EMULATOR",) and radio.send_packet([0xFF]) is None
    assert not Crazyradio().send_packet([0xFF]).ack  # nobody is at the default address


def test_the_firmware_lands_by_itself_once_the_host_lets_go(room):
    emulator, client = room.connect()
    room.hover(client)
    assert emulator.rows[-1].z == pytest.approx(1, abs=0.1)
    room.do(client.high_level_commander.land, 0.0, 3.0)
    room.do(client.commander.send_notify_setpoint_stop)
    emulator.drone.suffer("link-loss")
    room.sleep(5.5)
    last = emulator.rows[-1]
    assert last.z == 0 and last.thrust < 1e-3 and not last.status & (Status.LOCKED | Status.FLYING)
    assert min(row.vz for row in emulator.rows) == pytest.approx(-0.75, abs=0.1)


@pytest.mark.parametrize("order", ["land", "let go", "land, setpoint, let go"])
def test_any_other_order_drops_it(room, order):
    emulator, client = room.connect()
    room.hover(client)
    actions = {
        "land": lambda: client.high_level_commander.land(0.0, 3.0),
        "let go": client.commander.send_notify_setpoint_stop,
        "setpoint": lambda: client.commander.send_setpoint(0, 0, 0, 38_850),
    }
    for action in order.split(", "):
        room.do(actions[action])
    room.sleep(2.8)
    assert emulator.drone.airframe.hardest_impact > 2


def test_high_level_commands_need_arming_and_the_priority(room):
    emulator, client = room.connect(arming="manual")
    take_off = b"\x07\0" + np.float32([0.5, 0]).tobytes() + b"\1" + np.float32(1).tobytes()
    assert ask(room, client, CRTPPort.SETPOINT_HL, 0, take_off)[3] == errno.EBUSY
    room.do(client.supervisor.send_arming_request, True)
    room.sleep(0.1)
    room.do(client.commander.send_stop_setpoint)
    assert ask(room, client, CRTPPort.SETPOINT_HL, 0, take_off)[3] == 0
    room.sleep(1)
    assert emulator.drone.lift_off is None


def test_its_version_and_parameters(room):
    emulator, client = room.connect(firmware="2025.02", parameters=["stabilizer.controller=4"])
    assert ask(room, client, CRTPPort.PLATFORM, 1, b"\1") == b"\x012025.02\0"
    room.do(client.supervisor.send_arming_request, True)
    for controller, flies in ((4, False), (1, True)):
        room.until(lambda wanted=str(controller): client.param.get_value("stabilizer.controller") == wanted)
        for thrust in itertools.chain([0], [50_000] * 10):
            room.do(client.commander.send_setpoint, 0, 0, 0, thrust)
        assert (emulator.drone.lift_off is not None) == flies
        client.param.set_value("stabilizer.controller", 1)
    client.param.set_value("kalman.initialYaw", 1.5)
    room.until(lambda: emulator.drone.parameters["kalman.initialYaw"] == 1.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stabiliser.controller=2", "Did you mean"),
        ("kalman.initialX", "NAME=NUMBER"),
        ("deck.bcFlow2=0.5", "whole"),
    ],
)
def test_a_bad_parameter_is_refused(text, message):
    with pytest.raises(SalocError, match=message):
        EmulatorSettings(parameters=[text])


def test_another_process_reaches_it_with_no_torch():
    program = """
import sys, usb.core
from cflib.crtp.crtpstack import CRTPPacket
from cflib.crtp import radiodriver
from saloc_torch.flight.emulator.dongle import plug_in
usb.core.find = lambda **query: []
plug_in()
radiodriver.set_retries_before_disconnect(10**9)
driver = radiodriver.RadioDriver()
driver.connect(sys.argv[1], None, print)
driver.send_packet(CRTPPacket(0xF0, b"echo"))
while driver.receive_packet(-1).data != b"echo":
    pass
assert "torch" not in sys.modules
"""
    with Emulator(EmulatorSettings(port=0)) as emulator:
        subprocess.run([sys.executable, "-c", program, emulator.radio_uri], check=True, timeout=60)


def test_with_cameras_it_has_no_position_but_what_it_is_sent(room):
    emulator, client = room.connect(mocap=True, start=(1, 2))
    drone = emulator.drone
    client.param.set_value("stabilizer.estimator", 2)
    room.until(lambda: drone.parameters["stabilizer.estimator"] == 2)
    room.sleep(0.2)
    assert drone.estimate()[:2] == pytest.approx([0, 0], abs=0.01)
    for _ in range(300):
        client.extpos.send_extpose(-1, 0.5, 0.2, 0, 0, np.sin(0.25), np.cos(0.25))
        room.sleep(0.008)
    assert np.take(drone.estimate(), [0, 1, 2, 8]) == pytest.approx([-1, 0.5, 0.2, 0.5], abs=0.01)
    room.sleep(2)
    # Two seconds after its last pose, CrazySim's firmware reported 0.0074.
    assert drone.log_values()["kalman.varPX"] == pytest.approx(0.0074, rel=0.15)
