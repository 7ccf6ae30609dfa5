"""The paper's random-Fourier-feature predictors (its ISO module), as one batched bank."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from saloc_torch.errors import (
    MAX_EXPERTS,
    MAX_FEATURES,
    MAX_HISTORY,
    SalocError,
    check_count,
    check_positive,
    check_size,
    check_window,
    unknown_name,
)
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.clocks import PerStream, spread
from saloc_torch.predictors.history import filled, pushed
from saloc_torch.predictors.inputs import Choice, Inputs
from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.rff.projection import shortened
from saloc_torch.predictors.schedule import Schedule, factor_at, find_schedule

# Each kernel's spectrum at σ = 1: exp(−σ²‖d‖₂²/2) has a normal one, exp(−σ‖d‖₁) a Cauchy one.
SPECTRA = {"gaussian": Tensor.normal_, "laplace": Tensor.cauchy_}
KERNEL = Kernel(globals())
KERNEL_STACK = 100_000  # numbers; a learner that needs more stays in torch


class RFF(Predictor):
    """A bank of P predictors, each with one learner per horizon step.

    Learner j gives the mean velocity over step j as Σᵢ αᵢ·cos(wᵢ·z + bᵢ)/√M, where z holds the last τ
    positions, one `step` apart, and if `chained` also the positions that learners 0 … j−1 predicted.
    At every tick α ← Π(α − η∇‖error‖²), where Π moves each αᵢ into a ball of `weight_radius`.

    Args:
        eta: the learning rate η. This and the next three take one value, or one for each predictor.
        sigma: the scale σ of w. A small σ is a wide kernel.
        history: τ.
        features: M.
        kernel: "gaussian" or "laplace".
        inputs: z. Any of "absolute", "relative", "velocities" and "pursuer", or a function from the target's
            and the pursuer's positions (..., τ, dim) to (..., k); or a list of these. With any but
            "absolute", chained positions count from the newest, and the work stays in torch.
        schedule: a factor on η: "constant"; "theorem", which is 1/√seconds after the first; or a function
            of the seconds since the stream's start or last gap.
        chained: whether a learner also sees what the earlier ones predicted, as in the paper's experiments.
        weight_radius: the radius of Π's ball.
        spacing: seconds between the history's positions, a whole number of ticks; by default `step`.
        feature_scale: the factor on each feature; by default 1/√M.
        native: on a CPU, when no gradient is asked for, run the same equations as one call into C.
        common: the options of every `Predictor`, such as `dt`, `horizon` and `seed`.

    >>> bank = RFF(eta=[0.25, 0.1], sigma=[0.1, 1.0])
    >>> bank.update(torch.zeros(5, 3))
    >>> bank.predict().shape
    torch.Size([5, 10, 3])
    """

    learned = ("alpha",)
    drawn = ("frequencies", "phases")
    past: Tensor  # (streams, ticks, dim)
    pursuer: Tensor  # the same, for `inputs`
    alpha: Tensor  # (streams, P, horizon, dim, M)
    forecasts: Tensor  # (streams, P, horizon, dim)
    errors: Tensor  # (streams, P)
    histories: Tensor
    slot_mask: Tensor
    feature_scale: Tensor
    slot_ticks: Tensor

    def __init__(
        self,
        eta: float | Sequence[float] = 0.25,
        sigma: float | Sequence[float] = 0.1,
        history: int | Sequence[int] = 10,
        features: int | Sequence[int] = 50,
        *,
        kernel: str = "gaussian",
        inputs: Choice = "absolute",
        schedule: Schedule = "constant",
        chained: bool = True,
        weight_radius: float = 100.0,
        spacing: float | None = None,
        feature_scale: float | None = None,
        native: bool = True,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        if kernel not in SPECTRA:
            raise unknown_name("kernel", kernel, SPECTRA)
        check_positive(weight_radius=weight_radius)
        if not isinstance(chained, bool):
            raise SalocError(f"chained is true or false, not {chained!r}.")
        spacing = self.step if spacing is None else spacing
        check_positive(spacing=spacing, feature_scale=1 if feature_scale is None else feature_scale)
        self.spacing_ticks = round(spacing / self.dt)
        if not math.isclose(spacing / self.dt, self.spacing_ticks, rel_tol=1e-3):
            raise SalocError(f"spacing={spacing:g} must be a whole number of ticks of dt={self.dt:g}.")
        self._use_kernels(native)
        members = _members(eta=eta, sigma=sigma, history=history, features=features)
        etas, sigmas, histories, counts = zip(*members, strict=True)
        self.chained, self.weight_radius = chained, weight_radius
        self.history = max(histories)
        check_window(self.dt, **{"history × spacing": self.history * spacing})

        self._schedule = find_schedule(schedule)
        self._inputs = (
            None if inputs in ("absolute", ["absolute"]) else Inputs(inputs, self.history, self.dim)
        )
        if self._inputs and len(set(histories)) > 1:
            raise SalocError("With these inputs, the predictors of one bank must have one history.")
        self._unchained = self._inputs.size if self._inputs else self.history * self.dim

        # Members are padded to the longest history and the most features; masks silence the padding.
        slots = self.history + (self.horizon - 1 if chained else 0)
        shape = (len(members), self.horizon, self._unchained + (slots - self.history) * self.dim, max(counts))
        check_size(math.prod(shape), "features, history or the number of predictors")
        generator = self.generator()
        self.frequencies = _frozen(SPECTRA[kernel](torch.empty(shape), generator=generator))
        self.phases = _frozen(2 * math.pi * torch.rand(*shape[:2], 1, shape[3], generator=generator))
        self.log_eta = _frozen(torch.tensor([math.log(value) for value in etas]))
        self.log_sigma = _frozen(torch.tensor([math.log(value) for value in sigmas]))

        slot, learner = torch.arange(slots), torch.arange(self.horizon).unsqueeze(1)
        used = (slot >= self.history - torch.tensor(histories).view(-1, 1, 1)) & (
            slot < self.history + learner
        )
        scale = [[feature_scale or count**-0.5] * count + [0.0] * (shape[3] - count) for count in counts]
        used = used.repeat_interleave(self.dim, -1).unsqueeze(-2)
        if self._inputs:
            used = torch.cat(
                (used.new_ones(*used.shape[:3], self._unchained), used[..., self.history * self.dim :]), -1
            )
        self.register_buffer("slot_mask", used, persistent=False)
        self.register_buffer("feature_scale", torch.tensor(scale).view(-1, 1, 1, shape[3]), persistent=False)
        self.register_buffer("histories", torch.tensor(histories), persistent=False)
        self.register_buffer("slot_ticks", self._slot_ticks(slot, learner), persistent=False)
        small = (self.dim + 5) * (shape[3] + 3 * (self.history + self.horizon)) <= KERNEL_STACK
        self.reads_context |= self._inputs is not None
        self._kernel_inputs = (
            shape[2] if small and not self._inputs and self.spacing_ticks == self.stride else None
        )

    def _slot_ticks(self, slot: Tensor, learner: Tensor) -> Tensor:
        """Where in `past` each learner finds its inputs (horizon, 3, slots): to train, re-forecast, forecast.

        Training fills the chained slots with what was then observed. A forecast fills them with its newest
        position, to which the chain adds the predicted displacements.
        """
        history = slot.clamp(max=self.history - 1) * self.spacing_ticks
        chain = (slot - self.history + 1).clamp(min=0)
        training = history + (chain + self.horizon - 1 - learner).clamp(max=self.horizon) * self.stride
        reforecast = history.expand_as(training)
        return torch.stack((training, reforecast, reforecast + self.horizon * self.stride), dim=1)

    @property
    def member_names(self) -> Sequence[str]:
        size = len(self.log_eta)
        return [self.label] if size == 1 else [f"{self.label}{index + 1}" for index in range(size)]

    def start(self, position: Tensor) -> None:
        size, horizon, _, features = self.frequencies.shape[-4:]
        self.keep(
            past=filled(position, (self.history - 1) * self.spacing_ticks + horizon * self.stride + 1),
            alpha=position.new_zeros(len(position), size, horizon, self.dim, features),
            forecasts=position.new_zeros(len(position), size, horizon, self.dim),
            errors=position.new_zeros(len(position), size),
        )
        if self._inputs:
            self.keep(pursuer=self.past.clone())

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        # Frequencies of another length would fit the kernel's signature, but not its loops.
        fits = self._parameters["frequencies"].shape[-2] == self._kernel_inputs  # type: ignore[union-attr]
        pace = factor_at(self._schedule, (self.ticks + 1) * self.dt) if self._schedule else 1.0
        if self._inputs:
            self.keep(pursuer=pushed(self.pursuer, self._inputs.pursuer_at(position, context)))
        if not (fits and KERNEL.took_tick(self, position=position, pace=pace)):
            self._step_in_torch(position, pace)

    def member_forecasts(self) -> Tensor:
        return self.forecasts

    def refit_errors(self) -> Tensor:
        """The paper's score (streams, P): today's weights forecast the last horizon again.

        It is the RMS over that horizon of the velocity error times the step.
        """
        return self.errors

    def _z(self, past: Tensor) -> Tensor:
        """Each learner's inputs (streams, 1, horizon, 3, numbers)."""
        slots = past[:, None, self.slot_ticks]
        if not self._inputs:
            return slots.flatten(-2)
        window, chain = slots[..., : self.history, :], slots[..., self.history :, :]
        own = self._inputs(window, self.pursuer[:, None, self.slot_ticks[..., : self.history]])
        return torch.cat((own, (chain - window[..., -1:, :]).flatten(-2)), dim=-1)

    def _step_in_torch(self, position: Tensor, pace: PerStream) -> None:
        past, sigma = pushed(self.past, position), self.log_sigma.exp().view(-1, 1, 1, 1)
        streams, members, horizon, _, _ = self.alpha.shape
        # σ and the mask go on the inputs, which are far fewer than the frequencies.
        inputs = self._z(past) * (sigma * self.slot_mask)
        if self._stacked:
            phase = inputs @ self.frequencies + self.phases
        else:  # the streams are rows of one product
            inputs = inputs.permute(1, 2, 0, 3, 4).flatten(2, 3)
            phase = torch.baddbmm(*(each.flatten(0, 1) for each in (self.phases, inputs, self.frequencies)))
            phase = phase.view(members, horizon, streams, 3, -1).permute(2, 0, 1, 3, 4)
        observed = past[:, None, -1 - horizon * self.stride :: self.stride].diff(dim=2)

        # Every learner's label that arrives now is the mean velocity over the last step.
        features = phase[..., :1, :].cos() * self.feature_scale
        error = (self.alpha * features).sum(-1).sub(observed[:, :, -1:], alpha=1 / self.step)
        descent = error.unsqueeze(-1) * self.log_eta.exp().view(-1, 1, 1, 1)
        if self._schedule:
            descent = descent * spread(pace, descent)
        alpha = shortened(self.alpha.addcmul(descent, features, value=-2), self.weight_radius, dim=-2)

        readout = (alpha * (self.step * self.feature_scale)).mT
        if self.chained:
            reached = self._chain(phase[..., 1:, :], readout * sigma) / sigma
        else:
            reached = (phase[..., 1:, :].cos() @ readout).cumsum(2)
        again, ahead = reached.unbind(3)
        strides = again.diff(dim=2, prepend=torch.zeros_like(again[:, :, :1]))
        self.keep(
            past=past,
            alpha=alpha.flatten().view_as(alpha),  # with the strides that it had, or a graph is compiled anew
            forecasts=position.view(-1, 1, 1, self.dim) + ahead,
            errors=torch.linalg.vector_norm(strides - observed, dim=(2, 3)) / math.sqrt(horizon),
        )

    def _chain(self, phase: Tensor, readout: Tensor) -> Tensor:
        """How far each step in turn has led, as each learner sees where the earlier ones did."""
        shape = phase.shape[:-1]
        if self._stacked:  # each stream's members are members of their own
            phase, readout = phase.flatten(0, 1).unsqueeze(0), readout.flatten(0, 1).unsqueeze(0)
        streams, members, horizon, rows, features = phase.shape
        links = self.frequencies[..., self._unchained :, :].flatten(0, -4).unbind(1)
        phases = phase.permute(2, 1, 0, 3, 4).reshape(horizon, members, -1, features).unbind()
        readouts = readout.permute(2, 1, 0, 3, 4).flatten(1, 2).unbind()
        reached = [_product(phases[0].cos().reshape(-1, rows, features), readouts[0])]
        for j in range(1, horizon):
            shifted = _shifted(phases[j], reached, links[j])
            reached.append(_product(shifted.cos().reshape(-1, rows, features), readouts[j], reached[-1]))
        steps = torch.stack(reached, dim=1).view(members, streams, horizon, rows, self.dim)
        return steps.transpose(0, 1).reshape(*shape, self.dim)


def _shifted(phase: Tensor, reached: list[Tensor], links: Tensor) -> Tensor:
    """A learner's `phase`, once its inputs hold what was `reached`."""
    members, rows, _ = phase.shape
    if torch.compiler.is_compiling():  # a compiler fuses these sums, but would copy to join the inputs
        inputs = [each for step in reached for each in step.view(members, rows, -1).split(1, -1)]
        return sum((each * link for each, link in zip(inputs, links.split(1, 1), strict=False)), phase)
    inputs_so_far = torch.cat(reached, dim=-1).view(members, rows, -1)
    return phase.baddbmm(inputs_so_far, links[:, : inputs_so_far.shape[-1]])


def _product(left: Tensor, right: Tensor, added: Tensor | None = None) -> Tensor:
    """A batch of matrix products. A compiler can fuse a sum with its neighbours, but not a call into BLAS."""
    if torch.compiler.is_compiling():
        product = (left.unsqueeze(-1) * right.unsqueeze(1)).sum(2)
        return product if added is None else product + added
    return left.bmm(right) if added is None else added.baddbmm(left, right)


def _frozen(values: Tensor) -> nn.Parameter:
    return nn.Parameter(values, requires_grad=False)


def _members(**settings: Any) -> list[tuple[Any, ...]]:
    """Each predictor's (η, σ, τ, M), from values that are shared or given one each."""
    listed = {name: value.tolist() if hasattr(value, "tolist") else value for name, value in settings.items()}
    sizes = {name: len(value) for name, value in listed.items() if isinstance(value, list | tuple)}
    if len(set(sizes.values())) > 1:
        raise SalocError(f"Give one value, or one for each predictor; these lists differ in length: {sizes}.")
    size = max(sizes.values(), default=1)
    check_count(MAX_EXPERTS, predictors=size)
    members = list(
        zip(*(value if name in sizes else [value] * size for name, value in listed.items()), strict=True)
    )
    for eta, sigma, history, features in members:
        check_positive(eta=eta, sigma=sigma)
        check_count(MAX_HISTORY, history=history)
        check_count(MAX_FEATURES, features=features)
    return members
