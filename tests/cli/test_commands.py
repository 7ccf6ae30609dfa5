import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from saloc_torch import RunSettings
from saloc_torch.cli import doctor
from saloc_torch.cli.main import COMMANDS


@pytest.mark.slow
def test_no_help_imports_torch():
    program = f"""
import contextlib, sys
from saloc_torch.cli.main import main
main(["--help"])
for command in {list(COMMANDS)}:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
    assert "torch" not in sys.modules, command
"""
    output = subprocess.run(
        [sys.executable, "-c", program], check=True, capture_output=True, text=True
    ).stdout
    assert output.count("usage: saloc") == 1 + len(COMMANDS) and "Largest thrust in N." in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rnu", "Did you mean 'run'"),
        ("run --method papr", "Did you mean 'paper'"),
        ("run --method none", "optimal, paper"),
        ("run --scenario lemniscat", "Known: adversarial"),
        ("run --scenario nowhere.csv", "nowhere.csv"),
        ("run --method nowhere.ckpt", "nowhere.ckpt"),
        ("run --method nowhere.py:Mine", "nowhere.py"),
        ("run --plant real", "'nominal' or 'rotorpy'"),
        ("run --duration 0", "duration: must be greater"),
        ("run --duration nan", "duration"),
        ("run --duration 1e9", "86400"),
        ("run --noise -1", "noise"),
        ("run --seed one", "seed"),
        ("run --durtion 3", "Did you mean '--duration'"),
        ("run --device cuda:99", "cuda:99"),
        ("run --mpc.model.mass 1", "cannot lift"),
        ("run --mpc.step 0.05", "whole number"),
        ("run --config nowhere.yaml", "nowhere.yaml"),
        ("forecast", "file needs a value"),
        ("compare --methods hold hold", "2 times"),
        ("compare --methods hold papr", "Did you mean 'paper'"),
        ("compare --seeds 0", "seeds"),
        ("report .", "not a run folder"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(saloc, tmp_path, arguments, message):
    code, output, errors = saloc(*arguments.split())
    assert (code, output, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nois: 0.1", "Did you mean 'noise'"),
        ("mpc: {model: {mas: 0.03}}", "Did you mean 'mpc.model.mass'"),
        ("method: {name: rff, sigm: 1}", "Did you mean 'sigma'"),
        ("method: {name: rff, eta: fast}", "eta must be"),
        ("method: {name: hedge, experts: [hold, 3]}", "not 3"),
        ("method: {name: hold, horizon: 4}", "the loop needs 10"),
        ("method: {name: rff, kernel: [gaussian]}", "Cannot make rff"),
        ("method: {name: rff, chained: maybe}", "true or false"),
        ("method: {name: hedge, experts: [hold], seed: -1}", "seed must be"),
        ("method: {name: optimal, foo: 1}", "'foo'"),
        ("noise: yes", "cannot be true"),
        ("seed: 1\nseed: 2", "line 2"),
        ("seed: [", "line"),
        ("- 1", "key: value"),
        ("format: 2", "format 2"),
    ],
)
def test_bad_settings_files_are_explained(saloc, tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    code, _, errors = saloc("run", "--config", "bad.yaml")
    assert code == 2 and message in errors and errors.count("\n") == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_files_as_people_write_them(tmp_path, encoding):
    path = tmp_path / "réglages.yaml"
    path.write_text(
        "seed: 010\r\nnoise: 1e-3\r\nmethod: {name: rff, eta: 5e-2}\r\nmpc: {horizon: 8}\r\n",
        encoding=encoding,
    )
    settings = RunSettings.load(path, mpc={"max_tilt": 0.2})
    assert (settings.seed, settings.noise, settings.method["eta"]) == (10, 0.001, 0.05)
    assert settings.changed(mpc={"step": 0.2}).mpc.horizon == 8
    assert (settings.mpc.horizon, settings.mpc.max_tilt) == (8, 0.2)


@pytest.mark.parametrize("interval", [0.004, 0.02])
def test_forecast_scores_hold_as_the_formula_says(saloc, track_file, interval):
    code, output, errors = saloc(
        "forecast", track_file(np.arange(0, 4.001, interval)), "--method", "hold", "--json"
    )
    result = json.loads(output)
    assert code == 0 and "samples at" in errors and result["forecasts"] == 151
    assert result["prediction_error"] == pytest.approx(
        np.sqrt(np.mean((0.05 * np.arange(1, 11)) ** 2)), rel=1e-4
    )


def test_forecast_sees_no_sample_before_its_time(saloc, track_file):
    result = json.loads(
        saloc("forecast", track_file(np.arange(0, 9.01, 0.2)), "--method", "hold", "--json")[1]
    )
    lags = 0.02 * (np.arange(401) % 10)[:, None] + 0.1 * np.arange(1, 11)
    assert result["prediction_error"] == pytest.approx(0.5 * np.sqrt((lags**2).mean(1)).mean(), rel=1e-4)


def test_forecast_names_a_gap_and_scores_nothing_across_it(saloc, track_file):
    file = track_file(np.concatenate((np.arange(0, 2.001, 0.02), np.arange(5, 7.001, 0.02))))
    _, output, errors = saloc("forecast", file, "--method", "hold", "--json")
    assert json.loads(output)["forecasts"] == 2 * 51 and "gap" in errors.lower()


@pytest.mark.slow
def test_a_run_says_how_to_see_it_and_can_be_animated(saloc, tmp_path):
    code, output, _ = saloc("run", "--duration", 1)
    (folder,) = (tmp_path / "runs").iterdir()
    assert code == 0 and "adaptive on lemniscate" in output and f"--logdir runs/{folder.name}" in output
    assert saloc("report", folder, "--animate")[0] == 0
    assert Image.open(folder / "chase.gif").n_frames == 10


@pytest.mark.slow
def test_doctor_passes_here_and_says_how_to_mend(saloc, monkeypatch):
    assert saloc("doctor")[0] == 0
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr("casadi.CasadiMeta.version", lambda: "3.7.2")
    code, output, _ = saloc("doctor")
    assert code == 1 and "build-essential" in output and "mixed" in output and doctor.MEND_CASADI in output
