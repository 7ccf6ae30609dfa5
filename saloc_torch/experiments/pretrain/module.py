"""The LightningModule that trains the network of `pretrained`."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from saloc_torch.experiments.pretrain.data import Moments
from saloc_torch.predictors.neural.motion_network import HORIZON, MotionNetwork

EASY = 0.03  # seconds of a clip's usual travel; an error below this is hardly worth lowering
WARM_UP, COOL_DOWN = 0.01, 0.7  # shares of the steps


class Pretrainer(LightningModule):
    """Lowers the geometric mean over clips of their prediction error, by which predictors are compared."""

    def __init__(self, network: MotionNetwork, steps: int, learning_rate: float) -> None:
        super().__init__()
        self.network, self.steps, self.learning_rate = network, steps, learning_rate

    def loss(self, batch: Moments) -> Tensor:
        past, age, future = (each.flatten(0, 1) for each in batch)
        misses = self.network(past, age, self.network.character(past)) - future
        errors = torch.linalg.vector_norm(misses, dim=(1, 2)) / HORIZON**0.5
        return (errors.view(len(batch.past), -1).mean(1) + EASY).log().mean()

    def training_step(self, batch: Moments) -> Tensor:
        loss = self.loss(batch)
        self.log("train_loss", loss, batch_size=len(batch.past))
        return loss

    def validation_step(self, batch: Moments) -> None:
        self.log("val_loss", self.loss(batch), batch_size=len(batch.past))

    def configure_optimizers(self) -> Any:
        def share(step: int) -> float:
            return min((step + 1) / (WARM_UP * self.steps), 1, (1 - step / self.steps) / COOL_DOWN)

        optimizer = torch.optim.AdamW(self.parameters(), self.learning_rate, betas=(0.9, 0.98), foreach=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
