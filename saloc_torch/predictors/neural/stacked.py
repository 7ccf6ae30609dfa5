"""Networks of one architecture, run as one batch on flat weight vectors."""

import contextlib
import copy
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.nn.attention import SDPBackend, sdpa_kernel

from saloc_torch.errors import MAX_EXPERTS, SalocError, check_count


class StackedNetworks(nn.Module):
    """Holds the networks' parameters as `initial` (members, size), and runs them on any other weights.

    The networks are copied, and run in evaluation mode: dropout would draw from the global generator.
    """

    def __init__(self, networks: Sequence[nn.Module]) -> None:
        super().__init__()
        _check_alike(networks)
        first, dtype = networks[0], torch.get_default_dtype()
        rows = [torch.cat([weight.detach().flatten() for weight in each.parameters()]) for each in networks]
        self.initial = nn.Parameter(torch.stack(rows).to("cpu", dtype), requires_grad=False)
        self._shapes = {name: weight.shape for name, weight in first.named_parameters()}
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        self._constants = [name for name, _ in first.named_buffers()]
        for index, name in enumerate(self._constants):
            values = torch.stack([each.get_buffer(name) for each in networks]).cpu()
            self.register_buffer(
                f"constant{index}", values.to(dtype) if values.is_floating_point() else values
            )
        self._tied = len(first.state_dict()) > len(
            {id(each) for each in first.state_dict(keep_vars=True).values()}
        )
        self._recurrent = any(isinstance(each, nn.RNNBase | nn.RNNCellBase) for each in first.modules())
        self._attends = any(isinstance(each, nn.MultiheadAttention) for each in first.modules())
        self._in_turn = self._recurrent
        # Only its code is used. Past nn.Module's __setattr__, so that its parameters are not counted twice.
        self.__dict__["_template"] = copy.deepcopy(first).cpu().eval()

    def forward(self, weights: Tensor, *inputs: Tensor, **options: Any) -> Tensor:
        """Outputs (streams, members, ...) for weights (streams, members, size) and inputs (streams, ...)."""
        streams, members, _ = weights.shape
        constants = list(self.buffers(recurse=False))
        run = functools.partial(self._run_one, options=options)
        if streams * members == 1:  # vmap would double the cost
            return run(weights.view(-1), [c[0] for c in constants], [x[0] for x in inputs])[None, None]
        if members == 1 and not self._in_turn:
            return vmap(run, (0, None, 0))(weights.squeeze(1), [c[0] for c in constants], inputs).unsqueeze(1)
        if not self._in_turn:
            return vmap(vmap(run, (0, 0, None)), (0, None, 0))(weights, constants, inputs)
        outputs = [
            run(weights[s, m], [c[m] for c in constants], [x[s] for x in inputs])
            for s in range(streams)
            for m in range(members)
        ]
        return torch.stack(outputs).unflatten(0, (streams, members))

    def try_out(self, example: Tensor) -> Tensor:
        """One network's output. If vmap has no rule for a layer of theirs, the networks will run in turn."""
        weights, examples = self.initial.expand(2, -1, -1), example.expand(2, *example.shape)
        try:
            with warnings.catch_warnings(action="error", category=UserWarning):
                return self(weights, examples)[0, 0]
        except (RuntimeError, UserWarning):
            self._in_turn = True
            return self(weights[:1], examples[:1])[0, 0]

    def named(self, weights: Tensor) -> dict[str, Tensor]:
        """One weight vector (size,) as a network's parameters, by name."""
        pieces = zip(self._shapes.items(), weights.split_with_sizes(self._sizes), strict=True)
        return {name: piece if len(shape) == 1 else piece.view(shape) for (name, shape), piece in pieces}

    def _run_one(
        self, weights: Tensor, constants: Sequence[Tensor], inputs: Sequence[Tensor], options: dict[str, Any]
    ) -> Tensor:
        template: nn.Module = self.__dict__["_template"]
        tensors = self.named(weights) | dict(zip(self._constants, constants, strict=True))
        with _plain_attention() if self._attends else contextlib.nullcontext():
            output = functional_call(template, tensors, tuple(inputs), options, tie_weights=self._tied)
        if self._recurrent:
            template.cpu()  # makes a recurrent layer drop its own list of these weights, and their graph
        return output


@contextlib.contextmanager
def _plain_attention() -> Iterator[None]:
    """Torch's fused attention can be neither batched over weights nor differentiated twice."""
    was_fast = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_fast)


def _check_alike(networks: Sequence[nn.Module]) -> None:
    check_count(MAX_EXPERTS, networks=len(networks))
    for each in networks:
        if not isinstance(each, nn.Module) or not list(each.parameters()):
            raise SalocError(f"A network must be an nn.Module with parameters, not {type(each).__name__}.")
        if any(map(nn.parameter.is_lazy, each.parameters())):
            raise SalocError("The network has a lazy layer with no weights yet: run it once on an example.")
    layouts = {(repr(each), *(value.shape for value in each.state_dict().values())) for each in networks}
    if len(layouts) > 1:
        raise SalocError(
            "The networks of one bank must have the same layers and shapes; mix others by Hedge."
        )
