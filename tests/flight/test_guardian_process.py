"""The guardian as a real process on the wall clock, beside a tracker's process that truly fails."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from saloc_torch import Flight, FlySettings, SalocError, read_run
from saloc_torch.flight.emulator import Emulator, EmulatorSettings
from saloc_torch.flight.link.status import Status


@pytest.fixture(scope="module")
def hosts():
    command = [sys.executable, Path(__file__).with_name("failing_host.py")]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True, bufsize=1, env=environment) as process:
        yield process


def has_ended(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize(
    ("fault", "ending"),
    [
        ("killed", ("aborted", "The tracker's process has ended.")),
        ("stopped", ("aborted", "The tracker has stalled.")),
        ("locked", ("interrupted", "Stopped by Ctrl-C.")),
        ("hung-up", ("interrupted", "Stopped by SIGHUP.")),
        ("guardian-signalled", ("interrupted", "Stopped by SIGUSR1.")),
    ],
)
def test_the_guardian_lands_finishes_the_folder_and_ends(hosts, tmp_path, fault, ending):
    (track := tmp_path / "hover.csv").write_text("t,x,y,z\n" + "".join(f"{t},0,0,0.4\n" for t in range(61)))
    heights, settings = [], EmulatorSettings(port=0, mass_error=0.15, parameters=["stabilizer.controller=2"])
    with Emulator(settings, lambda truth: heights.append(truth.z)) as emulator:
        uri = emulator.radio_uri if fault == "killed" else emulator.uri
        print(fault, uri, track, tmp_path / "run", file=hosts.stdin)
        said = hosts.stdout.readline()
        assert said[0].isdigit(), said
        host, guardian = (psutil.Process(int(number)) for number in said.split())
        try:
            assert not any("torch/lib" in each.path for each in guardian.memory_maps())
            if fault == "locked":
                host.send_signal(signal.SIGINT)
            elif fault == "guardian-signalled":
                guardian.send_signal(signal.SIGUSR1)
            deadline = time.monotonic() + 90
            while not has_ended(guardian):
                assert time.monotonic() < deadline
                time.sleep(0.1)
        finally:
            for process in (host, guardian):
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
    drone, run = emulator.drone, read_run(tmp_path / "run")
    assert (run.summary["status"], run.summary["reason"]) == ending
    assert run.summary["landed"] == {"pursuer": True}
    assert max(heights) > 0.3 and heights[-1] == 0 and drone.airframe.hardest_impact < 1
    assert not drone.truth().status & (Status.ARMED | Status.LOCKED)
    assert drone.parameters["stabilizer.controller"] == 2 and drone.commander.priority == 1


def test_a_guardian_that_is_killed_is_reported(tmp_path):
    with Emulator(EmulatorSettings(port=0)) as emulator:
        with Flight(FlySettings(uri=emulator.uri, method="hold", duration=1, out=tmp_path / "run")) as flight:
            flight._guardian.process.kill()
            with pytest.raises(SalocError, match="The guardian has ended with code -9"):
                flight.fly()
        assert emulator.drone.lift_off is None
