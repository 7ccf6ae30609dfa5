"""The commands and the example script, on the wall clock."""

import io
import json
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from saloc_torch.cli.main import main
from saloc_torch.flight.emulator import Emulator, EmulatorSettings
from saloc_torch.report.run_folder import read_table

SALOC = [sys.executable, "-m", "saloc_torch"]
EXAMPLE = str(Path(__file__).parents[2] / "scripts" / "fly.py")


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    processes = []

    def start_process(*arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
        processes.append(subprocess.Popen(list(map(str, arguments)), text=True, **pipes))
        return processes[-1]

    yield start_process
    for process in processes:
        process.kill()
        process.communicate()


def test_the_example_flies_to_the_end(monkeypatch, track_file, tmp_path):
    with Emulator(EmulatorSettings(port=0)) as emulator:
        flags = ["--uri", emulator.uri, "--method", "hold", "--scenario", track_file(), "--duration", 0.5]
        monkeypatch.setattr(
            sys, "argv", list(map(str, [EXAMPLE, *flags, "--yes", "--out", tmp_path / "run"]))
        )
        assert runpy.run_path(EXAMPLE)["main"]() == 0
    drone = emulator.drone
    assert drone.lift_off and drone.truth().z == 0 and not drone.interlocks.armed
    assert (tmp_path / "run" / "run.png").exists()


def test_the_command_lands_on_sigterm(start, tmp_path):
    truth = tmp_path / "truth.csv"
    emulate = start(*SALOC, "emulate", "--port", 0, "--protocol", 7, "--mass-error", 0.15, "--truth", truth)
    uri = emulate.stdout.readline().split()[5].rstrip(".")
    flags = ["--method", "hold", "--scenario", "lissajous", "--yes", "--out", tmp_path / "fly"]
    fly = start(*SALOC, "fly", "--uri", uri, "--safety.patience", 5, *flags)
    assert "Tracking.\n" in fly.stdout
    fly.send_signal(signal.SIGTERM)
    said = fly.stdout.read()
    assert fly.wait(120) == 130, said
    summary = json.loads((tmp_path / "fly" / "summary.json").read_text())
    assert (summary["status"], summary["reason"]) == ("interrupted", "Stopped by SIGTERM.")
    assert summary["reason"] in said
    emulate.terminate()
    assert emulate.wait(60) == 0
    rows = read_table(truth)
    assert rows["z"].max() > 0.8 and rows["z"][-1] == 0 and rows["thrust"][-1] < 1e-3


@pytest.mark.parametrize(("answer", "code", "said"), [("n\n", 1, "Not flown."), ("", 2, "Pass --yes")])
def test_it_does_not_fly_unconfirmed(monkeypatch, capsys, tmp_path, answer, code, said):
    monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
    with Emulator(EmulatorSettings(port=0, protocol=7)) as emulator:
        assert (
            main(["fly", "--uri", emulator.uri, "--method", "hold", "--out", str(tmp_path / "run")]) == code
        )
    assert said in capsys.readouterr().err
    assert emulator.drone.lift_off is None and not (tmp_path / "run").exists()


def test_the_uri_is_required(capsys):
    assert main(["fly"]) == 2
    assert capsys.readouterr().err == "saloc: error: uri needs a value.\n"
