import shlex
import signal

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from saloc_torch import RunSettings, make_predictor
from saloc_torch.cli.flags import parse
from saloc_torch.cli.main import main
from saloc_torch.experiments.tune.module import Tuner

QUICK = """
method: {name: rff, eta: 0.01, history: 2, features: 8, chained: false}
scenarios: [track.csv]
clip: 2
window: 0.5
batches: 1
batch_size: 2
learning_rate: 0.4
"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = np.arange(0, 10, 0.02)
    rows = np.column_stack((times, 0.4 * times, np.sin(0.05 * times**2), np.ones_like(times)))
    np.savetxt("track.csv", rows, delimiter=",", header="t,x,y,z", comments="")
    (tmp_path / "quick.yaml").write_text(QUICK)


def tune(flags):
    return main(["tune", "--config", "quick.yaml", *flags.split()])


def parameters(path):
    return dict(make_predictor(path).named_parameters())


def logged(folder, tag):
    return [event.value for event in EventAccumulator(folder).Reload().Scalars(tag)]


@pytest.mark.slow
def test_leaves_logs_and_a_better_method_that_run_takes(tmp_path, capsys):
    assert tune("--epochs 2 --out a") == 0
    losses, etas = logged("a", "val_loss"), logged("a", "parameters/eta")
    assert len(losses) == 3
    assert losses[2] < 0.7 * losses[0]
    assert f"{losses[2]:.4f} m at best" in capsys.readouterr().out
    assert parameters("a/best.ckpt")["log_eta"].exp().item() == pytest.approx(etas[2])
    assert str(tmp_path).encode() not in (tmp_path / "a/best.ckpt").read_bytes()
    assert main(["run", "--method", "a/best.ckpt", "--duration", "0.1", "--solver", "torch"]) == 0
    assert logged("a", "summary/best_val_loss")[-1] == pytest.approx(losses[2])
    assert "_hparams_/session_start_info" in EventAccumulator("a").Reload().PluginTagToContent("hparams")


def test_the_printed_command_works_for_a_class_of_the_user(tmp_path, capsys):
    (tmp_path / "mine.py").write_text("from saloc_torch import RFF\nclass Mine(RFF): pass")
    assert tune("--epochs 1 --out a --method mine.py:Mine --method.features 4 --method.chained no") == 0
    command = shlex.split(capsys.readouterr().out.partition("To use it:\n")[2].splitlines()[0])
    method = parse(RunSettings, command[2:], "", "", None).method
    assert make_predictor(method).frequencies.shape[-1] == 4


@pytest.mark.slow
def test_an_interrupted_tuning_resumes_to_the_same_result(monkeypatch, capsys):
    assert tune("--epochs 2 --out whole") == 0
    with monkeypatch.context() as patch:
        patch.setattr(
            Tuner,
            "on_train_batch_start",
            lambda self, *_: self.current_epoch and signal.raise_signal(signal.SIGINT),
        )
        assert tune("--epochs 2 --out cut") == 130
    assert "saloc tune --resume --out cut" in capsys.readouterr().err
    assert main(["tune", "--resume", "--out", "cut"]) == 0
    torch.testing.assert_close(parameters("cut/best.ckpt"), parameters("whole/best.ckpt"), rtol=0, atol=0)


def test_the_start_is_kept_if_tuning_only_harms_it(monkeypatch):
    monkeypatch.setattr(Tuner, "manual_backward", lambda _, loss: (-loss).backward())
    assert tune("--epochs 1 --out a") == 0
    assert parameters("a/last.ckpt")["log_eta"].exp() < 0.005
    assert parameters("a/best.ckpt")["log_eta"].exp().item() == pytest.approx(0.01)


def test_a_folder_is_replaced_only_when_asked(tmp_path, capsys):
    assert tune("--epochs 1 --out a") == 0
    (tmp_path / "a/notes.txt").write_text("mine")
    before = (tmp_path / "a/best.ckpt").read_bytes()
    for flags, message in (
        ("--epochs 1 --out a", "already holds a tuning"),
        ("--epochs 1 --out a --resume", "done 1 epochs already"),
        ("--epochs 2 --out a --resume --seed 1", "tuned with seed=0"),
        ("--out . --overwrite", "not a tuning"),
    ):
        assert tune(flags) == 2
        assert message in capsys.readouterr().err
    assert (tmp_path / "a/best.ckpt").read_bytes() == before
    assert tune("--epochs 1 --out a --overwrite --seed 1") == 0
    assert (tmp_path / "a/best.ckpt").read_bytes() != before
    assert (tmp_path / "a/notes.txt").exists()
    assert len(logged("a", "val_loss")) == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method hold", "no parameters to tune"),
        ("--method optimal", "nothing to tune"),
        ("--method missing.ckpt", "Cannot read"),
        ("--scenarios stra", "Did you mean 'star'"),
        ("--validation track.csv", "repeats the training"),
        ("--parameters eta", "log_eta"),
        ("--window 0", "window"),
        ("--loss cost", "window of at least 1 s"),
        ("--device abacus", "Cannot use device"),
        ("--resume", "holds last.ckpt"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(tmp_path, capsys, flags, message):
    assert tune(f"--out a {flags}") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "a").exists()


@pytest.mark.slow
def test_the_tracking_loss_leaves_harder_weights_that_run_takes(capsys):
    what = "--loss tracking --method kalman-ca --scenarios track.csv --spread.noise 0.01 --mpc.soften-at 0.02"
    how = "--clip 2 --window 1 --batches 1 --batch-size 3 --epochs 1 --learning-rate 0.5"
    assert main(["tune", *f"{what} {how} --out a".split()]) == 0
    assert "saloc run --config a/mpc.yaml" in capsys.readouterr().out
    before, after = logged("a", "val_loss")
    assert after < 0.9 * before
    tuned = RunSettings.load("a/mpc.yaml").mpc
    assert tuned.command_weights[0] == tuned.command_weights[1] < 60
    assert (tuned.state_weights[0], tuned.soften_at) == (20, 0.02)
