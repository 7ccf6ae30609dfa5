"""The guardian as a real process on the wall clock, beside a tracker's process that truly fails."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

from saloc_torch import Flight, FlySettings, SalocError, read_run
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.emulator import Emulator, EmulatorSettings
from saloc_torch.flight.guardian.channel import Channel, Remote
from saloc_torch.flight.link.telemetry import Status

ENDINGS = {
    "killed": ("aborted", "The tracker's process has ended."),
    "stopped": ("aborted", "The tracker has stalled."),
    "locked": ("interrupted", "Stopped by Ctrl-C."),
    "hung-up": ("interrupted", "Stopped by SIGHUP."),
    "guardian-signalled": ("interrupted", "Stopped by SIGUSR1."),
}


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def kill(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        process.kill()


@pytest.mark.slow
def test_whatever_befalls_the_tracker_the_guardian_lands_finishes_the_folder_and_ends(tmp_path):
    """The flights are in the air together, since each mostly waits."""
    (track := tmp_path / "hover.csv").write_text("t,x,y,z\n" + "".join(f"{t},0,0,0.4\n" for t in range(61)))
    settings = EmulatorSettings(port=0, mass_error=0.15, parameters=["stabilizer.controller=2"])
    command = [sys.executable, Path(__file__).with_name("failing_host.py"), str(len(ENDINGS))]
    environment, heights, guardians = (
        os.environ | {"OMP_NUM_THREADS": "1"},
        {fault: [] for fault in ENDINGS},
        [],
    )
    with contextlib.ExitStack() as stack:
        hosts = stack.enter_context(
            subprocess.Popen(command, stdin=-1, stdout=-1, text=True, bufsize=1, env=environment)
        )
        emulators = {
            fault: stack.enter_context(Emulator(settings, lambda truth, log=log: log.append(truth.z)))
            for fault, log in heights.items()
        }
        for fault, emulator in emulators.items():
            uri = emulator.radio_uri if fault == "killed" else emulator.uri
            print(fault, uri, track, tmp_path / fault, file=hosts.stdin)
        for _ in ENDINGS:
            fault, *numbers = said = hosts.stdout.readline().split()
            assert fault in ENDINGS, said
            host, guardian = (psutil.Process(int(number)) for number in numbers)
            stack.callback(kill, host)
            stack.callback(kill, guardian)
            guardians.append(guardian)
            assert not any("torch/lib" in each.path for each in guardian.memory_maps())
            if fault == "locked":
                host.send_signal(signal.SIGINT)
            elif fault == "guardian-signalled":
                guardian.send_signal(signal.SIGUSR1)
        deadline = time.monotonic() + 90
        while not all(map(has_ended, guardians)):
            assert time.monotonic() < deadline
            time.sleep(0.1)
    for fault, ending in ENDINGS.items():
        drone, summary = emulators[fault].drone, read_run(tmp_path / fault).summary
        assert (summary["status"], summary["reason"], summary["landed"]) == (*ending, {"pursuer": True})
        assert max(heights[fault]) > 0.3 and heights[fault][-1] == 0 and drone.airframe.hardest_impact < 1, (
            fault
        )
        assert not drone.truth().status & (Status.FLYING | Status.LOCKED), fault
        assert drone.parameters["stabilizer.controller"] == 2 and drone.commander.priority == 1, fault


def test_a_frozen_tracker_with_small_socket_buffers_does_not_block_the_guardian():
    guardian, tracker = socket.socketpair()
    with guardian, tracker:
        guardian.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)  # Linux doubles it, to macOS's 8 KB
        remote, view, answers = Remote(guardian, Clock()), bytes(16_000), []
        asking = threading.Thread(target=lambda: answers.extend(map(remote.ask, [view] * 2)), daemon=True)
        asking.start()
        asking.join(10)
        assert answers == [None, None]
        assert Channel(tracker).receive() == view  # it thaws, and gets the request whole and once
        assert not Channel(tracker).has_message(0)


@pytest.mark.slow
def test_a_guardian_that_is_killed_is_reported(tmp_path):
    with Emulator(EmulatorSettings(port=0)) as emulator:
        with Flight(FlySettings(uri=emulator.uri, method="hold", duration=1, out=tmp_path / "run")) as flight:
            flight._guardian.process.kill()
            with pytest.raises(SalocError, match="The guardian has ended with code -9"):
                flight.fly()
        assert emulator.drone.lift_off is None
