"""The emulator does what the firmware does, as plain cflib sees it."""

import itertools
import math
import warnings

import pytest
from cflib.crazyflie.log import LogConfig

from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.emulator import Emulator, EmulatorSettings
from saloc_torch.flight.link import connection
from saloc_torch.flight.link.connection import connect, disconnect
from saloc_torch.flight.link.telemetry import Status
from saloc_torch.flight.profiles import PROFILES

CLIMB = 50_000


@pytest.fixture
def connected(world):
    clients = []

    def add(**settings):
        drone = world.add_drone(**settings)
        clients.append(connect(drone.uri, 20, world))
        return drone, clients[-1]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The supervisor subsystem")
        yield add
    for client in clients:
        disconnect(client)


def send(world, client, seconds, roll=0, pitch=0, yaw_rate=0, thrust=CLIMB):
    for _ in range(round(seconds / 0.02)):
        client.commander.send_setpoint(roll, pitch, yaw_rate, thrust)
        world.sleep(0.02)


def take_off(world, client):
    client.supervisor.send_arming_request(True)
    send(world, client, 0.1, thrust=0)
    send(world, client, 0.5)


def test_signs_and_units(world, connected):
    drone, client = connected()
    logged, block = {}, LogConfig("attitude", 10)
    for name in ("roll", "pitch", "yaw"):
        block.add_variable(f"stateEstimate.{name}")
    block.data_received_cb.add_callback(lambda _, values, __: logged.update(values))
    client.log.add_config(block)
    block.start()
    take_off(world, client)
    send(world, client, 1, roll=5, pitch=10, yaw_rate=10)
    truth = drone.rows[-1]
    assert truth.vx > 0.5 and truth.vy < -0.25 and truth.yaw < -0.1
    assert list(logged.values()) == pytest.approx([5, -10, math.degrees(truth.yaw)], abs=1)


def test_the_accelerometer_feels_the_floor_the_thrust_and_a_fall(world, connected):
    drone, client = connected(noise=0)
    lifts, block = [], LogConfig("lift", 10)
    block.add_variable("acc.z", "FP16")
    block.data_received_cb.add_callback(lambda _, values, __: lifts.append(values["acc.z"]))
    client.log.add_config(block)
    block.start()
    send(world, client, 0.1, thrust=0)
    send(world, client, 0.3, thrust=20_000)
    assert lifts[-1] == pytest.approx(1, abs=0.01)
    send(world, client, 0.3)
    assert lifts[-1] == pytest.approx(0.48 * CLIMB / 65535 / (0.029 * 9.81), abs=0.02)
    send(world, client, 0.2, thrust=0)
    assert drone.rows[-1].z > 0 and lifts[-1] == pytest.approx(0, abs=0.02)


def test_the_thrust_is_locked_until_a_zero_arrives(world, connected):
    drone, client = connected(protocol=7)
    send(world, client, 0.3)
    assert drone["thrust"].max() == 0
    send(world, client, 0.02, thrust=0)
    send(world, client, 0.3, thrust=6900)
    assert drone["thrust"].max() == 0
    send(world, client, 0.5, thrust=65535)
    assert drone.rows[-1].thrust == pytest.approx(PROFILES["cf21"].max_thrust, rel=1e-3)


@pytest.mark.parametrize("protocol", [7, 12])
def test_it_flies_only_when_armed(world, connected, protocol):
    drone, client = connected(protocol=protocol, arming="manual")
    assert client.platform.get_protocol_version() == protocol
    assert ("pm" in client.log.toc.toc) == (protocol == 12)
    send(world, client, 0.02, thrust=0)
    send(world, client, 0.3)
    assert drone["thrust"].max() == 0
    take_off(world, client)
    assert drone.rows[-1].z > 0.05
    client.supervisor.send_arming_request(False)
    send(world, client, 0.3)
    assert drone.rows[-1].thrust < 1e-3
    assert bool(drone.rows[-1].status & Status.LOCKED) == (protocol == 7)


@pytest.mark.parametrize(("requests", "stays_armed"), [(1, True), (10, False)])
def test_it_arms_itself_again_after_one_disarm_and_not_after_many(world, connected, requests, stays_armed):
    drone, client = connected()
    assert drone.rows[-1].status & Status.CAN_FLY
    for _ in range(requests):
        client.supervisor.send_arming_request(False)
        world.sleep(0.02)
    world.sleep(1)
    assert bool(drone.rows[-1].status & Status.CAN_FLY) == stays_armed


def test_the_watchdog_levels_it_and_then_locks_it(world, connected):
    drone, client = connected()
    take_off(world, client)
    send(world, client, 0.5, roll=10)
    last = world.now()
    world.sleep(2.3)
    assert drone.at(last + 0.45, "roll")[0] > 0.15
    assert abs(drone.at(last + 1.5, "roll")[0]) < 0.02
    assert drone.at(last + 1.9, "thrust")[0] > 0.3
    take_off(world, client)
    assert drone.rows[-1].thrust < 1e-3 and drone.rows[-1].status & Status.LOCKED


@pytest.mark.parametrize("lost", [0, 8], ids=["first reply", "a table entry"])
def test_a_lost_reply_does_not_stall_the_connection(monkeypatch, lost):
    monkeypatch.setattr(connection, "RETRY_AFTER", 30 if lost else 0.5)  # an entry must be resent
    with Emulator(EmulatorSettings(port=0)) as emulator:
        answer, count = emulator.services.answer, itertools.count()
        emulator.services.answer = lambda packet: None if next(count) == lost else answer(packet)
        client = connect(emulator.uri, 25, Clock())
        assert client.param.get_value("stabilizer.estimator") == "2"
        disconnect(client)


def test_nonsense_packets_are_ignored():
    with Emulator(EmulatorSettings(port=0)) as emulator:
        for header in range(256):
            for data in (b"", b"\x02", b"\x06\x01\xff\xff\xff", b"\xff" * 30):
                reply = emulator.services.answer(bytes([header]) + data)
                assert reply is None or len(reply) <= 31
        with pytest.raises(SalocError, match="Cannot listen"):
            Emulator(EmulatorSettings(port=int(emulator.uri.rpartition(":")[2])))


@pytest.mark.parametrize(
    ("fault", "message"), [("tumbel@3", "Did you mean 'tumble'"), ("jump@soon", "NAME@START")]
)
def test_a_misspelt_fault_is_refused(fault, message):
    with pytest.raises(SalocError, match=message):
        EmulatorSettings(faults=[fault])


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("crazysim", 24.5307 * (7460.8 * math.sqrt(0.3 / 4) - 380.8359)),
        ("cf21", 65535 * 0.3 / 0.48),
        ("cf21-thrust-upgrade", 65535 * 0.3 / 0.72),
        ("cf21-brushless", 65535 * 0.3 / 0.8),
    ],
)
def test_thrust_curves(name, command):
    assert PROFILES[name].command(0.3) == round(command)
    assert PROFILES[name].thrust(command) == pytest.approx(0.3)
