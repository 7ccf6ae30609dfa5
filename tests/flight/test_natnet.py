"""Our NatNet client against the emulated Motive, and that against an independent reader."""

import contextlib
import random
import socket
import struct
import threading
import time

import natnet as independent
import pytest
from natnet.packet_buffer import PacketBuffer

from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.emulator import natnet as motive
from saloc_torch.flight.link.mocap import natnet
from saloc_torch.flight.link.mocap.settings import MocapSettings, parse_server
from saloc_torch.flight.link.mocap.stream import Stream

VERSIONS = [(3, 0), (3, 1), (4, 0), (4, 1), (4, 2)]
POSES = {"cf1": [0.5, -1.25, 0.75, 0.5, 0.5, -0.5, 0.5], "hidden": None, "Gürtel 2": [1, 2, 3, 0, 0, 0, 1]}
IN_VIEW = {name: pose for name, pose in POSES.items() if pose}


@contextlib.contextmanager
def serving(version="4.2", multicast=False, port=0, poses=POSES):
    def serve():
        while not done.wait(0.005):
            server.answer(list(now := dict(poses)))
            server.send(0.0, now)

    with contextlib.closing(motive.NatNetServer(port, version, multicast)) as server:
        done, thread = threading.Event(), threading.Thread(target=serve)
        thread.start()
        try:
            yield server
        finally:
            done.set()
            thread.join()


def stream_of(server, timeout=10):
    return contextlib.closing(Stream(MocapSettings(uri=server.uri, body="cf1"), timeout, Clock()))


def seen(stream):
    return {name: [*pose.position, *pose.quaternion] for name, pose in stream.in_view.items()}


def wait_for(condition):
    deadline = time.monotonic() + 10
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize("version", VERSIONS)
def test_an_independent_reader_agrees_with_the_emulator(monkeypatch, version):
    floats = PacketBuffer.read_float32_array  # it gives a force plate three corners, and the SDK four
    monkeypatch.setattr(PacketBuffer, "read_float32_array", lambda self, n: floats(self, 12 if n == 9 else n))
    theirs = independent.Version.create(*version)
    models = PacketBuffer(motive.models(version, list(POSES))[4:])
    described = independent.DataDescriptions.read_from_buffer(models, theirs)
    frame = independent.DataFrame.read_from_buffer(
        PacketBuffer(motive.frame(version, 9, 1.5, POSES, 0)[4:]), theirs
    )
    names = {body.id_num: body.name for body in described.rigid_bodies}
    assert models.pointer == len(models.data) and frame.suffix.timestamp == 1.5
    assert {names[b.id_num]: [*b.pos, *b.rot] for b in frame.rigid_bodies if b.tracking_valid} == IN_VIEW


@pytest.mark.parametrize("multicast", [False, True])
@pytest.mark.parametrize("version", VERSIONS)
def test_each_version_is_read_by_unicast_and_multicast(version, multicast):
    with serving("{}.{}".format(*version), multicast) as server, stream_of(server) as stream:
        assert seen(stream) == IN_VIEW and not stream.warnings


def test_keep_alives_keep_unicast_coming(monkeypatch):
    monkeypatch.setattr(motive, "TIME_OUT", 0.15)
    monkeypatch.setattr(natnet, "REQUEST_PERIOD", 0.01)
    monkeypatch.setattr(natnet, "LONGEST_SILENCE", 60)
    with serving() as server, stream_of(server) as stream:
        began = stream.last_frame
        wait_for(lambda: stream.last_frame > began + 0.4)


def test_it_outlasts_a_new_body_and_a_restart_with_other_settings(monkeypatch):
    monkeypatch.setattr(natnet, "REQUEST_PERIOD", 0.01)
    monkeypatch.setattr(natnet, "LONGEST_SILENCE", 0.05)
    poses, hat = dict(POSES), [4, 4, 2, 0, 0, 0, 1]
    with contextlib.ExitStack() as streams:
        with serving(poses=poses) as server:
            stream = streams.enter_context(stream_of(server))
            poses["hat"] = hat
            wait_for(lambda: seen(stream) == IN_VIEW | {"hat": hat})
        renumbered = {"cap": hat} | POSES
        with serving("3.1", True, parse_server(server.uri).port, renumbered):
            wait_for(lambda: seen(stream) == IN_VIEW | {"cap": hat})


@pytest.mark.parametrize("version", ["2.9", "5.0"])
def test_a_version_that_cannot_be_read_is_named(version):
    with serving(version) as server, pytest.raises(SalocError, match=f"speaks NatNet {version}, and"):
        stream_of(server)


def test_a_newer_minor_version_is_read_with_a_warning():
    with serving("4.3") as server, stream_of(server) as stream:
        assert seen(stream) == IN_VIEW and "NatNet 4.3, which is newer" in stream.warnings[0]


@pytest.mark.parametrize(("packet", "name"), [("frame", "frame"), ("models", "list of models")])
def test_a_damaged_packet_is_named(monkeypatch, packet, name):
    whole = getattr(motive, packet)
    monkeypatch.setattr(motive, packet, lambda *arguments: whole(*arguments)[:-9])
    with serving() as server, pytest.raises(SalocError, match=f"damaged NatNet 4.2 {name}: .* bytes are due"):
        stream_of(server, 0.3)


def test_a_multicast_that_does_not_arrive_is_named(monkeypatch):
    monkeypatch.setattr(motive.NatNetServer, "send", lambda *_: None)
    with serving(multicast=True) as server, pytest.raises(SalocError, match="It answers, but its multicast"):
        stream_of(server, 0.3)


def test_duplicates_late_frames_and_other_senders_are_passed_over():
    def frame(number):
        return motive.frame((4, 2), number, 0, {"cf1": [number / 1024, 0, 0, 0, 0, 0, 1]}, 0)

    with serving() as server, stream_of(server) as stream, socket.socket(type=socket.SOCK_DGRAM) as other:
        server.send = lambda *_: None
        (client,), numbers = server._clients, []
        stream.deliver = lambda frame: numbers.append(round(frame["cf1"][0] * 1024))
        with contextlib.suppress(OSError):  # macOS has only one loopback address
            other.bind(("127.0.0.2", 0))
            other.sendto(frame(7000), client)
        for number in (5000, 5000, 4999, 5001):
            server._commands.sendto(frame(number), client)
            time.sleep(0.02)
        wait_for(lambda: 5001 in numbers)
    assert [number for number in numbers if number > 4000] in ([5000, 5001], [5001])


@pytest.mark.parametrize("version", VERSIONS)
def test_fuzzed_packets_are_read_or_called_damaged(version):
    chance, outcomes = random.Random(0), set()
    readers = {
        motive.models(version, list(POSES))[4:]: lambda data: natnet.read_models(data, version),
        motive.frame(version, 1, 0, POSES, 0)[4:]: lambda data: natnet.read_frame(data, version),
        struct.pack("<260xBB10xH?4B", *version, 1511, True, 239, 255, 42, 99): natnet.read_server_info,
        motive.frame(version, 1, 0, POSES, 0): natnet.open_packet,
    }
    for whole, read in readers.items():
        for _ in range(1500):
            data = bytearray(whole)
            for _ in range(chance.randint(1, 4)):
                at, count = chance.randint(0, len(data)), chance.choice([-1, 0, 1, 300, 2**31 - 1, -(2**31)])
                patch = chance.choice([struct.pack("<i", count), chance.randbytes(chance.randint(0, 8))])
                data[at : at + chance.choice([len(patch), len(patch), 0, 9999])] = patch
            try:
                read(bytes(data))
                outcomes.add("read")
            except (natnet.DamagedPacketError, ConnectionError):
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("version", VERSIONS)
def test_a_list_of_models_that_is_cut_short_is_never_taken_for_whole(version):
    whole = motive.models(version, list(POSES))[4:]
    for end in range(len(whole)):
        with pytest.raises(natnet.DamagedPacketError):
            natnet.read_models(whole[:end], version)
