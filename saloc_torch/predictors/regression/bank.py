"""Least-squares experts that learn what simpler ones leave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from saloc_torch.errors import SalocError
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.clocks import PerStream, chosen, cohorts
from saloc_torch.predictors.history import filled, pushed
from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.regression.motion_features import MotionFeatures
from saloc_torch.predictors.regression.ridge import Regression

REFIT_INTERVAL = 0.2  # seconds
KINEMATIC, SPECTRAL, NEURAL = range(3)
KERNEL = Kernel(globals())


@dataclass(frozen=True)
class Member:
    """One `Regression` of a bank."""

    base: int
    """KINEMATIC, SPECTRAL or NEURAL: the forecast that it corrects."""
    ridges: Mapping[str, float]
    """The groups of features that it sees, each with its ridge."""
    memory: float
    history: float = 0.0
    """Seconds of past velocities that it sees."""
    per_axis: bool = False


class RidgeBank(Predictor):
    """Two or three base experts, and after them regressions from features of the motion to their errors.

    The features are the groups of `MotionFeatures`. A `neural` base adds the group "network": at three leads,
    its own move, and how far the spectral forecast is from its.
    """

    unlabelled: Tensor  # (streams, ticks, dim, inputs + bases · horizon): features, and the bases' forecasts
    weights: Tensor  # (streams, dim, inputs, regressions · horizon)
    forecasts: Tensor
    label_ticks: Tensor
    bases: Tensor

    def __init__(
        self,
        kinematic: Predictor,
        spectral: Predictor,
        members: Mapping[str, Member],
        neural: Predictor | None = None,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        if not members:
            raise SalocError("A RidgeBank needs one or more members.")
        self.kinematic, self.spectral, self._members = kinematic, spectral, list(members.values())
        self.neural = neural
        self._bases = (kinematic, spectral, *([neural] if neural else []))
        self._names = [*(base.label for base in self._bases), *members]
        self.refit_ticks = max(1, round(REFIT_INTERVAL / self.dt))
        self.label_delay = self.horizon * self.stride
        history = max(self.dt, *(member.history for member in self._members))
        waiting = self.label_delay + self.refit_ticks
        self.motion = MotionFeatures(self.dim, self.dt, self.horizon, history, waiting, self.generator())
        self.inputs = self.motion.inputs + 2 * len(self.motion.leads) * bool(neural)
        self.regressions = nn.ModuleList(map(self._regression, self._members))
        issue_ticks = len(self.motion.filters) + torch.arange(-waiting, -self.label_delay).unsqueeze(1)
        leads = self.stride * torch.arange(1, self.horizon + 1)
        self.register_buffer("label_ticks", issue_ticks + leads, persistent=False)
        self.register_buffer("bases", torch.tensor([each.base for each in self._members]), persistent=False)

    @property
    def member_names(self) -> Sequence[str]:
        return self._names

    def start(self, position: Tensor) -> None:
        streams, size, inputs = len(position), len(self._names), self.inputs
        held = filled(position, self.horizon)
        nothing = torch.cat(
            (position.new_zeros(streams, self.dim, inputs), *[held.mT] * len(self._bases)), dim=2
        )
        self.keep(
            unlabelled=filled(nothing, self.label_delay + self.refit_ticks),
            weights=position.new_zeros(streams, self.dim, inputs, len(self._members) * self.horizon),
            forecasts=filled(held, size),
        )

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        for base in self._bases:
            base.advance(position, context)
        bases = [base.forecast() for base in self._bases]
        features = self.motion.forward(position, bases[KINEMATIC], bases[SPECTRAL])
        if len(bases) > NEURAL:
            neural, spectral = (
                bases[each].index_select(1, self.motion.leads).mT for each in (NEURAL, SPECTRAL)
            )
            features = torch.cat((features, neural - position.unsqueeze(-1), spectral - neural), dim=2)
        labelled, every = self.ticks + 1 - self.label_delay, self.refit_ticks
        for cohort in cohorts(among=(labelled >= every) & ((labelled + self.sampling.phase) % every == 0)):
            with self.only(cohort, self, self.motion, *self.regressions):
                self._refit()
        # An interpolated tick has seen the next sample, and would teach a foresight that no sample has.
        plain, sampled = torch.stack(bases, dim=1), self.sampling.span > 0
        if not KERNEL.took_tick(self, features=features, plain=plain, sampled=sampled):
            self._correct_in_torch(features, plain, sampled)

    def _correct_in_torch(self, features: Tensor, plain: Tensor, sampled: PerStream) -> None:
        taught = chosen(sampled, features, torch.zeros_like(features))
        corrections = (features.unsqueeze(2) @ self.weights).view(len(plain), self.dim, -1, self.horizon)
        corrected = plain.index_select(1, self.bases) + corrections.permute(0, 2, 3, 1)
        self.keep(
            unlabelled=pushed(self.unlabelled, torch.cat((taught, *plain.mT.unbind(1)), dim=2)),
            forecasts=torch.cat((plain, corrected), dim=1),
        )

    def member_forecasts(self) -> Tensor:
        return self.forecasts

    def _regression(self, member: Member) -> Regression:
        motion = self.motion
        groups = motion.groups | {"network": range(motion.inputs, self.inputs)}
        ridges = {
            column: ridge
            for group, ridge in member.ridges.items()
            for column in groups[group]
            if group != "velocities" or motion.ages[column] < member.history
        }
        return Regression(ridges, member.memory, member.per_axis, self.dim, self.dt, self.step, self.horizon)

    def _refit(self) -> None:
        """Learn the samples whose labels have all arrived. This tick's is not among `unlabelled` yet."""
        samples = self.unlabelled[:, 1 : 1 + self.refit_ticks].transpose(1, 2)
        features, *bases = samples.split((self.inputs, *[self.horizon] * len(self._bases)), dim=-1)
        happened = self.motion.past[:, self.label_ticks].permute(0, 3, 1, 2)
        fitted = [
            regression.forward(features, happened - bases[member.base])
            for regression, member in zip(self.regressions, self._members, strict=True)
        ]
        self.keep(weights=torch.cat(fitted, dim=3))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "spectral.issued" in state_dict:
            # Format 1 had other Wiener filters, so what it learned of their disagreement no longer holds.
            for index, regression in enumerate(self.regressions):
                if (moments := state_dict.get(key := f"{prefix}regressions.{index}.moments")) is not None:
                    columns = enumerate(regression.get_buffer("columns").tolist())
                    stale = [at for at, column in columns if column in self.motion.groups["disagreement"]]
                    state_dict[key] = moments = moments.clone()
                    moments[:, :, stale] = moments[..., stale] = 0
        super()._load_from_state_dict(state_dict, prefix, *args)
