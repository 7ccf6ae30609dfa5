"""The simplest forecast there is."""

from torch import Tensor

from saloc_torch.predictors.base import Predictor
from saloc_torch.predictors.history import filled


class Hold(Predictor):
    """Says that the target stays where it was last seen."""

    last: Tensor

    def start(self, position: Tensor) -> None:
        self.keep(last=position)

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        self.keep(last=position)

    def forecast(self) -> Tensor:
        return filled(self.last, self.horizon)
