"""Online gradient descent on networks, with a copy of the weights for every stream."""

from collections.abc import Sequence
from typing import Any, ClassVar, Unpack

import torch
from torch import Tensor, nn

from saloc_torch.errors import SalocError, check_positive
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.neural.optimizers import OptimizerSpec, RowOptimizer
from saloc_torch.predictors.neural.stacked import StackedNetworks
from saloc_torch.predictors.rff.projection import shortened


class NetworkLearner(Predictor):
    """The base of predictors that train networks online: w ← Π(w − η·clip(∇loss)).

    Π projects onto a ball about the initial weights. They (`networks.initial`) and `log_learning_rate` are
    parameters with `requires_grad` off; turn it on and gradients reach them through every step.
    A subclass writes `loss` and calls `descend` once a tick. See `NeuralExpert` for the arguments.
    """

    learned: ClassVar[tuple[str, ...]] = ("moved",)
    drawn = ("networks.initial",)
    moved: Tensor  # (streams, members, size): the weights less the initial ones

    def __init__(
        self,
        networks: Sequence[nn.Module],
        *,
        learning_rate: float | Sequence[float],
        weight_radius: float,
        max_gradient: float,
        optimizer: OptimizerSpec | None,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        self.networks = StackedNetworks(networks)
        rates: list[Any] = [learning_rate] * len(networks)
        if isinstance(learning_rate, list | tuple):
            rates = list(learning_rate)
        if len(rates) != len(networks):
            raise SalocError(f"learning_rate takes one number, or one for each of {len(networks)} networks.")
        for rate in rates:
            check_positive(learning_rate=rate)
        check_positive(weight_radius=weight_radius, max_gradient=max_gradient)
        self.weight_radius, self.max_gradient = weight_radius, max_gradient
        self.log_learning_rate = nn.Parameter(torch.tensor(rates).log(), requires_grad=False)
        self.optimizer = None if optimizer is None else RowOptimizer(optimizer)
        self._optimizer_keys: list[str] = []

    def loss(self, weights: Tensor, *data: Tensor) -> Tensor:
        """The sum of every stream's and member's loss on `data`, at `weights` (streams, members, size)."""
        raise NotImplementedError(f"{type(self).__name__} must define loss(weights, *data).")

    def start(self, position: Tensor) -> None:
        self.keep(moved=position.new_zeros(len(position), *self.networks.initial.shape[-2:]))
        if self.optimizer is not None:
            state = self.optimizer.blank_state(self.moved.flatten(0, 1))
            self._optimizer_keys = list(state)
            self._keep_optimizer(state)

    def network_weights(self) -> Tensor:
        """Today's weights (streams, members, size)."""
        return self.networks.initial + self.moved

    def descend(self, *data: Tensor, first: bool) -> None:
        """Take one step on `loss`. An optimiser makes its state at a stream's `first` step."""
        weights = self.network_weights()
        gradient = shortened(self._gradient(weights, data), self.max_gradient)
        rates = self.log_learning_rate.exp()
        if self.optimizer is None:
            moved = self.moved.addcmul(gradient, rates.unsqueeze(-1), value=-1)
        else:
            keys = () if first else self._optimizer_keys
            state = {key: getattr(self, f"optimizer_{key}").flatten(0, 1) for key in keys}
            rows = weights.detach().flatten(0, 1)
            after, state = self.optimizer.step(
                rows, gradient.flatten(0, 1), rates.tolist() * len(weights), state
            )
            self._keep_optimizer(state)
            moved = self.moved + (after - rows).view_as(weights)
        self.keep(moved=shortened(moved, self.weight_radius))

    def _keep_optimizer(self, state: dict[str, Tensor]) -> None:
        shape = self.moved.shape[:2]
        self.keep(**{f"optimizer_{key}": rows.unflatten(0, shape) for key, rows in state.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if self.optimizer is not None and (moved := state_dict.get(prefix + "moved")) is not None:
            # Format 1 has a row for each stream's each member.
            for key, rows in self.optimizer.blank_state(torch.zeros(1, moved.shape[2])).items():
                if (name := f"{prefix}optimizer_{key}") in state_dict:
                    state_dict[name] = state_dict[name].reshape(*moved.shape[:2], *rows.shape[1:])
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _gradient(self, weights: Tensor, data: Sequence[Tensor]) -> Tensor:
        outer_graph = torch.is_grad_enabled() and any(each.requires_grad for each in (weights, *data))
        with torch.inference_mode(False), torch.enable_grad():
            # Autograd cannot save a tensor that was made in inference mode, but it can save its copy.
            weights, *data = (each.clone() if each.is_inference() else each for each in (weights, *data))
            loss = self.loss(weights.requires_grad_(), *data)
            return torch.autograd.grad(loss, weights, create_graph=outer_graph)[0]
