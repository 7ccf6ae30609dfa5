import os
import socket
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from torch.optim import lr_scheduler

from saloc_torch import SalocError, make_predictor
from saloc_torch.experiments.tune.data import MotionData
from saloc_torch.experiments.tune.module import Tuner

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}
SMALL = {"name": "rff", "eta": 0.01, "history": 2, "features": 8, "chained": False}
TWO_PROCESSES = f"""
import sys, torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from saloc_torch.experiments.tune.data import MotionData
from saloc_torch.experiments.tune.module import Tuner

class OverAFile(DDPStrategy):
    # torch's own rendezvous would listen on every interface.
    def setup_distributed(self):
        self.set_world_ranks()
        torch.distributed.init_process_group("gloo", sys.argv[2], rank=self.global_rank, world_size=2)
        super().setup_distributed()

class Watched(Tuner):
    def training_step(self, batch):
        self.seen = batch.observed
        super().training_step(batch)

tuner = Watched({{"name": "hedge", "experts": [{SMALL}, "hold"]}}, window=0.2)
short = dict(max_epochs=1, num_sanity_val_steps=0, enable_checkpointing=False)
trainer = Trainer(devices=2, strategy=OverAFile(), **short, **{QUIET})
data = MotionData(scenarios=[sys.argv[1]], validation=[sys.argv[3]], clip=2, batch_size=1, batches=4)
trainer.fit(tuner, data)
result = (dict(tuner.predictor.named_parameters()), tuner.seen, trainer.callback_metrics["val_loss"])
torch.save(result, f"rank{{trainer.global_rank}}.pt")
if trainer.is_global_zero:
    torch.save(tuner.predictor.state_dict(), "state.pt")
trainer.strategy.barrier()
"""


@pytest.fixture
def track(tmp_path):
    times = np.arange(0, 12.01, 0.02)
    rows = np.column_stack((times, 0.4 * times, np.sin(0.05 * times**2), np.ones_like(times)))
    np.savetxt(tmp_path / "track.csv", rows, delimiter=",", header="t,x,y,z", comments="")
    return str(tmp_path / "track.csv")


def learned(tuner):
    return {name.rpartition(".")[2] for name, value in tuner.named_parameters() if value.requires_grad}


def test_parameters_are_chosen_by_name():
    assert learned(Tuner()) == {"log_eta", "log_sigma", "log_rate", "log_sharpness", "logit_forgetting"}
    assert learned(Tuner(parameters=["log_s*", "phases"])) == {"log_sigma", "log_sharpness", "phases"}
    with pytest.raises(SalocError, match="Did you mean 'log_eta'"):
        Tuner(parameters=["logeta"])


def test_a_mixer_averages_unless_it_was_told_to_draw():
    assert Tuner("paper").predictor.mix == "average"
    assert Tuner({"name": "paper", "mix": "draw"}).predictor.mix == "draw"


def test_validation_loss_is_the_mean_prediction_error_without_the_padding(track):
    data = MotionData(scenarios=["star"], validation=[track], duration=8, clip=4.5)
    (result,) = Trainer(enable_checkpointing=False, **QUIET).validate(
        Tuner(SMALL, window=0.7), data, verbose=False
    )

    (motion,), model, errors = data.validation, make_predictor(SMALL), []
    for tick in range(len(motion) - 50):
        if tick == 225:
            model.reset()
        model.update(motion.observed[tick])
        miss = model.predict().numpy() - motion.truth[tick + 5 : tick + 51 : 5, :3]
        errors.append(np.sqrt((miss**2).sum(1).mean()))
    assert result["val_loss"] == pytest.approx(np.mean(errors), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        (SMALL, {"loss": "cost", "learning_rate": 1.5}),
        ({"name": "mlp", "learning_rate": 1e-4, "replay": 0}, {"parameters": ["initial"], "window": 0.4}),
    ],
)
def test_training_lowers_the_loss_and_any_trainers_checkpoint_is_a_method(tmp_path, track, method, settings):
    tuner = Tuner(method, **settings)
    data = MotionData(scenarios=[track], clip=2, batch_size=3, batches=1)
    trainer = Trainer(max_epochs=1, limit_val_batches=0, default_root_dir=tmp_path, **QUIET)
    data.setup()
    batch = next(iter(data.train_dataloader()))
    with torch.no_grad():
        before = sum(tuner.window_losses(batch))
    trainer.fit(tuner, data)
    with torch.no_grad():
        assert (
            sum(Tuner(trainer.checkpoint_callback.best_model_path, **settings).window_losses(batch))
            < 0.95 * before
        )


@pytest.mark.filterwarnings("ignore:Detected call of", "ignore:.*LeafSpec")
def test_a_step_with_a_broken_gradient_is_skipped(track):
    class Broken(Tuner):
        def tick_losses(self, clip, forecasts, costs):
            return super().tick_losses(clip, forecasts, costs) * torch.nan

    tuner, trainer = (
        Broken(SMALL),
        Trainer(max_epochs=1, limit_val_batches=0, enable_checkpointing=False, **QUIET),
    )
    with pytest.warns(RuntimeWarning, match="skipped"):
        trainer.fit(tuner, MotionData(scenarios=[track], clip=2, batch_size=1, batches=1))
    assert tuner.predictor.log_eta.exp().item() == pytest.approx(0.01)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="gloo cannot be held to loopback by name")
def test_two_ddp_processes_learn_the_same_parameters_from_different_clips(tmp_path, track):
    (tmp_path / "train.py").write_text(TWO_PROCESSES)
    times, held_out = np.arange(0, 7.01, 0.02), str(tmp_path / "held_out.csv")
    rows = np.column_stack((times, np.sin(0.2 * times**2), 0 * times, np.ones_like(times)))
    np.savetxt(held_out, rows, delimiter=",", header="t,x,y,z", comments="")
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    network = {"GLOO_SOCKET_IFNAME": loopback, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    subprocess.run(
        [sys.executable, "train.py", track, (tmp_path / "rendezvous").as_uri(), held_out],
        cwd=tmp_path,
        env=os.environ | network | {"OMP_NUM_THREADS": "1"},
        check=True,
        timeout=600,
    )
    (first, first_clip, first_loss), (second, second_clip, second_loss) = (
        torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2)
    )
    torch.testing.assert_close((first, first_loss), (second, second_loss), rtol=0, atol=0)
    assert not torch.equal(first_clip, second_clip)
    assert first["experts.0.log_eta"].exp() > 0.015

    alone = Tuner({"name": "hedge", "experts": [SMALL, "hold"]})
    data = MotionData(scenarios=[track], validation=[held_out], clip=2)
    alone.predictor.load_state_dict(torch.load(tmp_path / "state.pt"))
    (result,) = Trainer(enable_checkpointing=False, **QUIET).validate(alone, data, verbose=False)
    assert len(data.val_dataloader().dataset) == 3
    assert first_loss == pytest.approx(result["val_loss"], rel=1e-5)


@pytest.mark.parametrize(
    ("scheduler", "config", "halvings"),
    [
        (partial(lr_scheduler.StepLR, step_size=1, gamma=0.5), {}, 2),
        (partial(lr_scheduler.StepLR, step_size=1, gamma=0.5), {"interval": "step", "frequency": 4}, 1),
        (partial(lr_scheduler.ReduceLROnPlateau, factor=0.5, patience=0, threshold=0.99), {}, 1),
    ],
)
def test_a_subclasss_scheduler_is_stepped(track, scheduler, config, halvings):
    class Scheduled(Tuner):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD([self.predictor.log_eta], lr=1e-3)
            return [optimizer], [{"scheduler": scheduler(optimizer), **config}]

    trainer = Trainer(max_epochs=2, num_sanity_val_steps=0, enable_checkpointing=False, **QUIET)
    trainer.fit(Scheduled(SMALL, window=1), MotionData(scenarios=[track], clip=2, batch_size=1, batches=1))
    assert trainer.optimizers[0].param_groups[0]["lr"] == 1e-3 / 2**halvings


@pytest.mark.slow
@pytest.mark.parametrize(("method", "loss"), [("adaptive", "prediction"), (SMALL, "cost")])
def test_mixed_precision_learns_what_full_precision_does(track, method, loss):
    def fitted(precision):
        tuner, short = Tuner(method, loss=loss), {"max_epochs": 1, "limit_val_batches": 0}
        trainer = Trainer(precision=precision, enable_checkpointing=False, **short, **QUIET)
        trainer.fit(tuner, MotionData(scenarios=[track], clip=2, batch_size=1, batches=1))
        return trainer.callback_metrics["train_loss"], [each.grad for each in tuner.parameters()]

    torch.testing.assert_close(fitted("bf16-mixed"), fitted("32-true"), rtol=0, atol=0)
