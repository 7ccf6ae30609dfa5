"""The LightningModule: truncated backpropagation through a method's online updates."""

import math
import warnings
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from saloc_torch.control.differentiable.mpc import DifferentiableMPC
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import SalocError, unknown_name
from saloc_torch.experiments.tune.data import Clip
from saloc_torch.experiments.tune.settings import DescentSettings
from saloc_torch.methods.build import OPTIMAL, build
from saloc_torch.methods.checkpoint import SECTION, describe, read_checkpoint
from saloc_torch.methods.plugins import Spec
from saloc_torch.methods.recipes import resolve_method
from saloc_torch.predictors.base import Predictor
from saloc_torch.simulation.rollout import Pursuit, Rollout
from saloc_torch.simulation.targets import start_offset

RANDOM_FEATURES = ("frequencies", "phases")
HYPERPARAMETER_PREFIXES = ("log_", "logit_")
MAX_GRADIENT = 1.0


class Tuner(LightningModule):
    """Learns a method's parameters from batches of `Clip`s, and logs `train_loss` and `val_loss`.

    To subclass it, override `tick_losses` or `configure_optimizers`. A mixer that draws by default is made to
    average, for the sake of gradients.

    Args:
        method: as for `make_predictor`; then every checkpoint of this module is a method too,
            unless it was given as an object. A predictor is tuned in place.
        problem: the MPC's, which sets the method's step and horizon.
        seed: the method's.
        settings: the flags of `saloc tune` that shape the descent, such as `loss` and `window`.

    >>> tuner = Tuner("rff", window=1.0)  # then Trainer().fit(tuner, MotionData())
    >>> type(tuner.predictor).__name__
    'RFF'
    """

    def __init__(
        self,
        method: Any = "paper",
        problem: MPCProblem | None = None,
        seed: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False  # a batch takes one step for each window
        self.settings = DescentSettings(**settings)
        self.mpc = DifferentiableMPC(problem)
        reach = self.mpc.problem.horizon * self.mpc.problem.step
        if self.settings.loss != "prediction" and self.settings.window < reach - 1e-9:
            raise SalocError(
                f"The {self.settings.loss} loss needs a window of at least {reach:g} s, the MPC's horizon: "
                "a shorter one sees a command's effort but not its effect."
            )
        self.method: Spec | None = None
        if isinstance(method, Predictor):
            self.predictor = method
        else:
            timing = {"dt": TICK, "step": self.mpc.problem.step, "horizon": self.mpc.problem.horizon}
            self.method, self.predictor = _made(method, seed=seed, **timing)
        self.predictor.reset()
        self.select_parameters()

    def select_parameters(self) -> None:
        """Turn on the gradients of what is to be learned."""
        if self.settings.loss == "tracking":
            raise SalocError("The tracking loss learns the MPC's weights: run `saloc tune --loss tracking`.")
        _select(self.predictor, self.settings.parameters)

    def tick_losses(self, clip: Clip, forecasts: Tensor, costs: Tensor | None) -> Tensor:
        """The loss (streams, ticks) at each tick of a window.

        `forecasts` is (streams, ticks, horizon, 3). `costs` is the closed loop's, if the loss is "cost".
        """
        if costs is not None:
            return costs
        stride, horizon = self.predictor.stride, self.predictor.horizon
        ahead = clip.truth[..., :3].unfold(1, horizon * stride + 1, 1)[..., stride::stride].mT
        return torch.linalg.vector_norm(forecasts - ahead, dim=(2, 3)) / math.sqrt(horizon)

    def rollout(self, batch: Clip) -> Rollout:
        """The closed loops in which a batch is followed."""
        return Rollout(self.predictor, self.mpc, self.starts(batch))

    def starts(self, batch: Clip) -> Tensor:
        """The pursuers' first states: at rest, where a run's would be."""
        vehicle, offset = self.mpc.problem.pursuer, start_offset(self.mpc.problem.follow)
        positions = (batch.truth[:, 0, :3] + batch.truth.new_tensor(offset))[:, : vehicle.dim]
        return nn.functional.pad(positions, (0, len(vehicle.states) - vehicle.dim))

    def pursuit_losses(self, clip: Clip, pursuit: Pursuit) -> Tensor:
        """The loss (streams, ticks) of a window in the closed loop."""
        return self.tick_losses(clip, pursuit.forecasts, pursuit.costs)

    def training_step(self, batch: Clip) -> None:
        # Mixed precision would reach the backward pass, and positions need more digits than it has.
        with torch.autocast(self.device.type, enabled=False):
            self.log("train_loss", self._descend(batch), prog_bar=True, sync_dist=True)

    def _descend(self, batch: Clip) -> Tensor:
        optimizer: Any = self.optimizers()
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        total = torch.zeros((), device=self.device)
        for loss in self.window_losses(batch):
            optimizer.zero_grad()
            # DDP waits for a gradient for every parameter, even one that this window did not use.
            self.manual_backward(loss + sum(parameter.flatten()[:0].sum() for parameter in learned))
            if nn.utils.clip_grad_norm_(learned, MAX_GRADIENT).isfinite():
                optimizer.step()
                self._step_schedulers("step", self.global_step)
            else:
                warnings.warn(
                    "A gradient was not finite; its step was skipped.", RuntimeWarning, stacklevel=1
                )
            total = total + loss.detach()
        return total

    def validation_step(self, batch: Clip) -> None:
        loss = sum(self.window_losses(batch), torch.zeros((), device=self.device))
        self.log("val_loss", loss, prog_bar=True, sync_dist=True, batch_size=int(batch.scored.sum()))

    def window_losses(self, batch: Clip) -> Iterator[Tensor]:
        """Follow the clips from a fresh start. Yields each window's share of their mean loss."""
        predictor, rollout = self.predictor, None
        ticks, lead = batch.observed.shape[1], predictor.horizon * predictor.stride
        if batch.truth.shape[1] != ticks + lead or predictor.dt != TICK:
            raise SalocError(
                f"The clips do not fit the method: it needs dt={TICK}, and the data its MPCProblem."
            )
        if self.settings.loss != "prediction":
            rollout = self.rollout(batch)
        window, count = round(self.settings.window / TICK), batch.scored.sum().clamp(min=1)
        try:
            for first in range(0, ticks, window):
                now = slice(first, min(first + window, ticks))
                clip = Clip(
                    batch.observed[:, now], batch.truth[:, first : now.stop + lead], batch.scored[:, now]
                )
                if rollout:
                    losses = self.pursuit_losses(clip, rollout.follow(clip.observed, batch.truth[:, now]))
                else:
                    losses = self.tick_losses(clip, forecasts_for(predictor, clip.observed), None)
                yield torch.where(clip.scored, losses, 0).sum() / count
                (rollout or predictor).detach()
        finally:
            # DDP would copy one process's streams to the others, and a checkpoint would store them.
            predictor.reset()

    def configure_optimizers(self) -> Any:
        rates = {True: self.settings.learning_rate, False: self.settings.weight_learning_rate}
        groups = [
            {"params": parameter, "lr": rates[is_hyperparameter(name)]}
            for name, parameter in self.named_parameters()
            if parameter.requires_grad
        ]
        optimizer = torch.optim.Adam(groups, eps=1e-10)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, self.settings.decay)]

    def on_train_epoch_end(self) -> None:
        self._step_schedulers("epoch", self.current_epoch + 1)

    def _step_schedulers(self, interval: str, done: int) -> None:
        """Lightning steps no scheduler for a module that steps its own optimiser."""
        for config in self.trainer.lr_scheduler_configs:
            if config.interval == interval and done % config.frequency == 0:
                if not isinstance(config.scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                    self.lr_scheduler_step(config.scheduler, None)
                elif (loss := self.trainer.callback_metrics.get("val_loss")) is not None:
                    self.lr_scheduler_step(config.scheduler, loss)
                else:
                    warnings.warn("ReduceLROnPlateau has no val_loss to go by.", RuntimeWarning, stacklevel=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.method is not None:
            checkpoint[SECTION] = describe(self.method, self.predictor)


def forecasts_for(predictor: Predictor, observed: Tensor) -> Tensor:
    """Update on each of `observed` (streams, ticks, dim) in turn, and give the forecast after each."""
    forecasts = []
    for position in observed.unbind(1):
        predictor.update(position)
        forecasts.append(predictor.predict())
    return torch.stack(forecasts, dim=1)


def is_hyperparameter(name: str) -> bool:
    """Whether a parameter is held as a logarithm or a logit, as its name says."""
    return name.rpartition(".")[2].startswith(HYPERPARAMETER_PREFIXES)


def natural_values(predictor: Predictor, prefix: str = "") -> dict[str, float]:
    """The hyperparameters that are being learned, as the method's options would give them."""
    values = {}
    for name, parameter in predictor.named_parameters():
        if parameter.requires_grad and is_hyperparameter(name):
            owner, dot, last = name.rpartition(".")
            form, _, option = last.partition("_")
            numbers = (parameter.exp() if form == "log" else parameter.sigmoid()).flatten().tolist()
            for index, number in enumerate(numbers):
                values[f"{prefix}{owner}{dot}{option}" + f".{index}" * (len(numbers) > 1)] = number
    return values


def _made(method: Any, **common: Any) -> tuple[Spec | None, Predictor]:
    """The description that a checkpoint should hold, if one can, and the predictor to start from."""
    recipe = resolve_method(method)
    if recipe.name == OPTIMAL:
        raise SalocError(f"{OPTIMAL} reads the target's plan, and has nothing to tune.")
    predictor = build(recipe, **common)
    if recipe.objects:
        return None, predictor
    if recipe.kind == "checkpoint":
        return read_checkpoint(Path(recipe.name))[SECTION]["method"], predictor
    if getattr(predictor, "mix", None) == "draw" and "mix" not in recipe.options:
        described = recipe.spec if isinstance(recipe.spec, dict) else {"name": recipe.spec}
        return _made(described | {"mix": "average"}, **common)
    return recipe.spec, predictor


def _select(predictor: Predictor, patterns: list[str]) -> None:
    """Turn on the gradients of the parameters whose names, whole or from a dot on, match a pattern."""
    named = {name: value for name, value in predictor.named_parameters() if value.isfinite().all()}
    chosen = set() if patterns else {name for name in named if not name.endswith(RANDOM_FEATURES)}
    if not (patterns or chosen):
        raise SalocError(f"{predictor.label} has no parameters to tune.")
    for pattern in patterns:
        found = {name for name in named if fnmatchcase(f".{name}", f"*.{pattern}")}
        if not found:
            raise unknown_name("parameter", pattern, {name.rpartition(".")[2] for name in named})
        chosen |= found
    for name, parameter in predictor.named_parameters():
        parameter.requires_grad_(name in chosen)
