"""A link that fades, fails and comes back, through cflib's radio driver."""

import errno
import math
import queue
from types import SimpleNamespace

import fly_faults
import numpy as np
import pytest
import usb.core
from cflib.crtp.crtpstack import CRTPPort
from hypothesis import given
from hypothesis import strategies as st

from saloc_torch.cli import doctor
from saloc_torch.flight.emulator.dongle import Dongle
from saloc_torch.flight.link.crazyflie import Link
from saloc_torch.flight.link.radio import SHELF_LIFE, Outbox
from saloc_torch.flight.link.telemetry import DroneClock, Status, make_packet

ONSET = 0.8  # seconds into the tracking, when the drone moves at about 0.6 m/s
CALM = ["Arming.", "Taking off.", "Moving to the start.", "Tracking.", "Landing."]


def by_radio(world, **settings):
    return world.add_drone(True, **{"mass_error": 0.15, "latency": 0.04, **settings})


def fade(world, drone, seconds, start=ONSET, event="Tracking.", fault="link-loss"):
    world.after(event, start, lambda: drone.body.suffer(fault, seconds))


def test_short_fades_in_each_phase_change_nothing_but_the_error(world):
    drone = by_radio(world)
    fade(world, drone, 0.4, 1.5, "Taking off.")
    fade(world, drone, 0.4, fault="unplug")
    fade(world, drone, 0.4, 1.0, "Landing.")
    outcome = world.fly(drone, method="optimal")
    assert outcome.ending == ("finished", "") and list(outcome.times)[:-1] == CALM
    assert np.linalg.norm(outcome.misses(drone)[-1]) < 0.05
    assert outcome.summary["learned_model"]["mass"] == pytest.approx(1.15 * 0.029, rel=0.02)
    # The states that the fade held up are recorded as old, though they come all at once.
    assert (outcome.tables["flight"]["pursuer_state_age"] > 0.3).sum() >= 3 * 7
    drone.assert_landed()


def test_the_setpoint_that_was_in_the_air_when_a_fade_began_never_arrives(world, monkeypatch):
    drone, thrusts = by_radio(world, latency=0), []
    with Link(drone.uri, 5, world) as link:
        monkeypatch.setattr(drone.body.commander, "receive", lambda setpoint: thrusts.append(setpoint.thrust))
        for thrust, seconds in ((1, 0.5 * SHELF_LIFE), (2, 2 * SHELF_LIFE), (3, 0)):
            drone.body.suffer("link-loss", seconds)
            link.send(0, 0, 0, thrust)
            world.sleep(seconds + 0.1)
    assert thrusts == [1, 3]


def test_after_a_fade_that_deletes_the_log_blocks_the_flight_goes_on(world):
    drone, resets = by_radio(world), []
    log = drone.emulator.services.log
    world.after("Tracking.", ONSET + 1.08, lambda: resets.append(not log._blocks))
    fade(world, drone, 1.1)
    outcome = world.fly(drone, duration=4)
    assert resets == [True] and outcome.ending == ("finished", "")
    assert np.linalg.norm(outcome.misses(drone)[-1]) < 0.15
    drone.assert_landed()


@pytest.mark.parametrize(("event", "start"), [("Taking off.", 1.6), ("Landing.", 2.0)])
def test_the_longest_fade_ends_in_a_soft_landing(world, event, start):
    drone = by_radio(world)
    fade(world, drone, 1.5, start, event)
    outcome = world.fly(drone, duration=1)
    assert outcome.summary["landed"] == {"pursuer": True}
    drone.assert_landed(0.9)


def test_on_a_failing_link_the_firmware_lands_with_no_more_packets(world):
    drone = by_radio(world)
    fade(world, drone, 1.4)
    fade(world, drone, math.inf, ONSET + 1.5)
    outcome = world.fly(drone, duration=10)
    assert drone.at(outcome.started + ONSET + 1.5)[2] > 0.5
    assert "The pursuer's firmware has taken over, and lands it." in outcome.times
    assert "Landing." not in outcome.times and outcome.summary["landed"] == {"pursuer": None}
    drone.assert_landed(0.6)


def test_a_firmware_with_no_high_level_commander_is_landed_by_setpoints(world, monkeypatch):
    drone = by_radio(world)
    answer, unknown = drone.emulator.services.answer, {CRTPPort.SETPOINT_HL, CRTPPort.COMMANDER_GENERIC}
    monkeypatch.setattr(
        drone.emulator.services,
        "answer",
        lambda packet: None if packet[0] >> 4 in unknown else answer(packet),
    )
    world.after("Landing.", 1, unknown.clear)  # so that it can be seen to be left free
    fade(world, drone, 1.4)
    outcome = world.fly(drone, duration=10)
    assert outcome.times["Landing."] > outcome.times["Asking the pursuer's firmware to land it."]
    drone.assert_landed(0.9)


def test_one_drones_fade_delays_none_of_the_others_commands(world, monkeypatch):
    pursuer, target, heard = by_radio(world, start=(-0.5, 0)), by_radio(world, start=(0.5, 0)), []
    receive = pursuer.body.commander.receive
    monkeypatch.setattr(
        pursuer.body.commander, "receive", lambda *a: (heard.append(world.now()), receive(*a))
    )
    fade(world, target, math.inf)
    outcome = world.fly(pursuer, target_uri=target.uri, duration=10)
    assert np.diff(heard).max() < 0.05
    assert outcome.summary["landed"] == {"pursuer": True, "target": None}
    assert "Landing the pursuer." in outcome.times and "Landing." not in outcome.times
    pursuer.assert_landed()


def test_with_the_dongle_gone_the_flight_ends_and_claims_nothing(world):
    drones = by_radio(world, start=(-0.5, 0)), by_radio(world, start=(0.5, 0))
    for drone in drones:
        fade(world, drone, math.inf, fault="unplug")
    outcome = world.fly(drones[0], target_uri=drones[1].uri, duration=10)
    assert outcome.summary["status"] == "aborted" and set(outcome.summary["landed"].values()) == {None}
    assert not any(event.startswith("Landing") or "taken over" in event for event in outcome.times)
    assert "how it came down is not known" in list(outcome.times)[-1]
    assert all(drone.rows[-1].status & Status.LOCKED for drone in drones)
    assert len(outcome.trace["t"]) >= 30


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "kind"), [(1, fly_faults.Trial), (0, fly_faults.WorstTrial)])
def test_the_fault_script(tmp_path, seed, kind):
    trial, _, verdicts = fly_faults.fly(seed, tmp_path / "run", kind)
    assert trial.suffered
    assert [verdict.failure for verdict in verdicts if not verdict.excuse] in ([None], [None, None])


@given(st.lists(st.tuples(st.sampled_from(["setpoint", "pose", "stop", "land", "wait"]), st.integers(0, 3))))
def test_the_outbox_gives_only_fresh_setpoints_and_poses_and_loses_no_order(steps):
    clock = SimpleNamespace(time=0.0, now=lambda: clock.time)
    outbox, newest, orders = Outbox(clock), {}, []
    kinds = {
        "setpoint": (3, 0, b""),
        "pose": (6, 1, b"\x08"),
        "stop": (6, 1, b"\x03"),
        "land": (8, 0, b"\x08"),
    }
    for kind, number in steps:
        if kind == "wait":
            clock.time += 0.3 * SHELF_LIFE * number
            continue
        port, channel, start = kinds[kind]
        outbox.put(make_packet(port, channel, data := start + bytes([number + 16])), True, 2)
        if kind in ("setpoint", "pose"):
            newest[kind] = (port, data), clock.time
        else:
            orders.append((port, data))
    sent = []
    with pytest.raises(queue.Empty):
        while packet := outbox.get():
            sent.append((packet.port, bytes(packet.data)))
    fresh = {packet for packet, time in newest.values() if clock.time - time < SHELF_LIFE}
    assert [packet for packet in sent if packet not in fresh] == list(dict.fromkeys(orders))
    assert fresh <= set(sent)


def test_the_drones_clock_is_followed_when_slow_but_not_through_a_backlog():
    stamps = 0.02 * np.arange(100)
    slow, rushed = DroneClock(), DroneClock()
    lateness = [2 * stamp - slow.convert(stamp, 2 * stamp) for stamp in stamps]
    assert max(lateness) < 0.1
    arrivals = np.where(stamps < 1, stamps, np.maximum(stamps, 1.4 + 0.1 * (stamps - 1)))
    assert [rushed.convert(*times) for times in zip(stamps, arrivals, strict=True)] == pytest.approx(stamps)


class ForbiddenDongle(Dongle):
    def ctrl_transfer(self, *_, **__):
        raise usb.core.USBError("Access denied (insufficient permissions)", -3, errno.EACCES)


@pytest.mark.parametrize(
    ("devices", "code", "said"),
    [
        ([], 0, "ok       Crazyradio: none is found"),
        ([Dongle], 0, "ok       Crazyradio: radio://0 (firmware 5.00) is found and may be opened"),
        ([Dongle, ForbiddenDongle], 1, "radio://1 (firmware 5.00) is found, but cannot be opened: Access"),
    ],
)
def test_the_doctor_says_whether_a_crazyradio_may_be_opened(saloc, monkeypatch, devices, code, said):
    monkeypatch.setattr(doctor, "CHECKS", {"Crazyradio": doctor.CHECKS["Crazyradio"]})
    monkeypatch.setattr(Dongle, "reset", lambda _: pytest.fail("that would disturb a flight"))
    monkeypatch.setattr(usb.core, "find", lambda **query: [device(None) for device in devices])
    given_code, output, _ = saloc("doctor")
    assert given_code == code and said in output and ("udev" in output) == bool(code)
