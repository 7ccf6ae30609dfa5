"""The commands, the example script, and the examples in docs/flying.md."""

import contextlib
import io
import json
import re
import runpy
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from markupsafe import escape

from saloc_torch import read_run
from saloc_torch.cli.main import main
from saloc_torch.report.flight_page import flight_figure
from saloc_torch.report.run_folder import read_table

SALOC = [sys.executable, "-m", "saloc_torch"]
ROOT = Path(__file__).parents[2]
EXAMPLE = str(ROOT / "scripts" / "fly.py")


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


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/flying.md").read_text("utf-8"), re.DOTALL)


LINES = "".join(blocks("sh")).splitlines()
FLIGHTS = [shlex.split(line, comments=True)[1:] for line in LINES if line.startswith("saloc fly")]


@pytest.mark.parametrize("words", FLIGHTS, ids=" ".join)
def test_each_flight_in_the_docs_is_flown(world, in_lockstep, saloc, monkeypatch, words):
    """Briefly, and on the emulator, with the flags that the page gives for a rehearsal."""
    monkeypatch.setattr("saloc_torch.report.run_figure.save_run_figure", lambda _: None)
    monkeypatch.setattr("saloc_torch.report.events.EventLog.add_picture", lambda *_: None)
    Path("lab.yaml").write_text(blocks("yaml")[0])
    (program,) = (shlex.split(line)[2] for line in LINES if line.endswith("> hover.csv"))
    with Path("hover.csv").open("w") as file, contextlib.redirect_stdout(file):
        exec(program)
    crazysim = {"drone": "crazysim", "protocol": 7} if "crazysim" in words else {}
    drone = world.add_drone(mass_error=0.15, latency=0.04, mocap="--mocap.target" in words, **crazysim)
    flags = ["--uri", drone.uri, "--yes", "--duration", 0.5, "--out", world.folder]
    if cameras := drone.emulator.cameras:
        flags += ["--mocap.uri", cameras.server.uri, "--mocap.body", "cf1"]
    if "--target-uri" in words:
        flags += ["--target-uri", world.add_drone(start=(1, 0)).uri]
    code, _, said = saloc(*words, *flags)
    assert code == 0 and read_run(world.folder).summary["duration"] == 0.5, said
    world.sleep(0.3)
    for each in world.drones:
        if "--dry-run" in words:
            assert each["thrust"].max() == 0
        else:
            each.assert_landed()


def test_the_source_in_the_docs_is_followed(world, in_lockstep, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    drone, (program,) = world.add_drone(), blocks("python")
    program = program.replace("radio://emulator/80/2M/19850", drone.uri).replace("time.monotonic", "now")
    exec(program, {"now": world.now})
    assert drone.at(world.times["Landing."]) == pytest.approx([1, 0, 0.6], abs=0.05)


def test_the_example_flies_and_its_report_shows_the_whole_flight(world, in_lockstep, saloc, monkeypatch):
    drone = world.add_drone(True)
    world.after("Taking off.", 2, lambda: drone.body.suffer("link-loss", 0.7))
    flags = ["--uri", drone.uri, "--method", "hold", "--duration", "0.5", "--yes", "--out", str(world.folder)]
    monkeypatch.setattr(sys, "argv", [EXAMPLE, *flags])
    assert runpy.run_path(EXAMPLE)["main"]() == 0
    assert saloc("report", world.folder)[0] == 0
    page, run = (world.folder / "report.html").read_text("utf-8"), read_run(world.folder)
    assert "flight.pdf" in page and all(f"<td>{escape(event)}</td>" in page for event in world.times)
    curves = {axes.get_label(): axes.lines[0].get_ydata() for axes in flight_figure(run).axes if axes.lines}
    assert curves["z"][[0, -1]] == pytest.approx(0, abs=0.01)
    assert curves["z"].max() == pytest.approx(drone["z"].max(), abs=0.01)
    assert curves["state_age"].max() == pytest.approx(0.7, abs=0.1) and 3.5 < curves["battery"].min() < 4


def test_a_flight_that_never_tracked_has_a_report(world, saloc):
    world.fly(world.add_drone(protocol=7, faults=["silence@0"]))
    assert saloc("report", world.folder)[0] == 0
    assert "<td>Taking off.</td>" in (world.folder / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_command_lands_on_sigterm(start, tmp_path):
    truth, hover = tmp_path / "truth.csv", tmp_path / "hover.csv"
    hover.write_text("t,x,y,z\n" + "".join(f"{t},0,0,0.4\n" for t in range(61)))
    (documented,) = (shlex.split(line, comments=True) for line in LINES if line.startswith("saloc emulate"))
    emulate = start(*SALOC, *documented[1:], "--port", 0, "--protocol", 7, "--truth", truth)
    uri = emulate.stdout.readline().split()[5].rstrip(".")
    flags = ["--method", "hold", "--scenario", hover, "--yes", "--out", tmp_path / "fly"]
    fly = start(*SALOC, "fly", "--uri", uri, "--safety.patience", 5, *flags)
    assert "Tracking.\n" in fly.stdout
    fly.send_signal(signal.SIGTERM)
    said = fly.stdout.read()
    assert fly.wait(120) == 130, said
    summary = json.loads((tmp_path / "fly" / "summary.json").read_text())
    assert (summary["status"], summary["reason"]) == ("interrupted", "Stopped by SIGTERM.")
    assert summary["reason"] in said
    assert (tmp_path / "fly" / "run.png").exists()
    emulate.terminate()
    assert emulate.wait(60) == 0
    rows = read_table(truth)
    assert rows["z"].max() > 0.3 and rows["z"][-1] == 0 and rows["thrust"][-1] < 1e-3


@pytest.mark.parametrize(("answer", "code", "said"), [("n\n", 1, "Not flown."), ("", 2, "Pass --yes")])
def test_it_does_not_fly_unconfirmed(world, in_lockstep, saloc, monkeypatch, answer, code, said):
    monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
    drone = world.add_drone()
    given, _, errors = saloc("fly", "--uri", drone.uri, "--method", "hold", "--out", world.folder)
    assert given == code and said in errors
    assert drone["thrust"].max() == 0 and not world.folder.exists()


def test_the_uri_is_required(capsys):
    assert main(["fly"]) == 2
    assert capsys.readouterr().err == "saloc: error: uri needs a value.\n"
