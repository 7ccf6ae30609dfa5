"""What every mixer does: drive a pool of experts, score them, and blend their forecasts."""

import itertools
import json
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from saloc_torch.errors import MAX_EXPERTS, SalocError, check_count, unknown_name
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.gate import is_readable
from saloc_torch.predictors.history import filled, pushed

SHARED_TIMING = ("dt", "step", "horizon", "dim")
Seats = list[tuple[Predictor, list[str]]]
"""Each predictor of a pool, with its members' names. One that was removed from a bank has an empty name."""


class Experts(nn.ModuleList):
    """A mixer's predictors, for reading."""

    def __init__(self, experts: Sequence[nn.Module]) -> None:
        super().__init__()
        for index, expert in enumerate(experts):
            self.add_module(str(index), expert)

    def _refuse(self, *_: Any) -> NoReturn:
        raise SalocError("Change a pool with add_expert(predictor) and remove_expert(name).")

    append = extend = insert = __setitem__ = __delitem__ = _refuse  # type: ignore[assignment]


class Mixer(Predictor):
    """A predictor made of experts. A subclass writes `weigh`, and `start` if it has state of its own.

    An expert that raises or diverges is set aside, with a warning, until `reset()`. If none is left, the
    forecast is NaN. Timing that is not given is taken from the first expert.

    Args:
        experts: any predictors; each member of a bank counts as one expert.
        common: the options of every `Predictor`, such as `dt`, `horizon` and `seed`.

    >>> from saloc_torch import make_predictor
    >>> pool = make_predictor("hedge", experts=["hold", "rff"])
    >>> pool.update(torch.zeros(3))
    >>> pool.add_expert(make_predictor("imm"))
    >>> pool.remove_expert("hold")
    >>> pool.expert_names
    ['rff', 'imm']
    """

    diverged_reach = 1e4
    """How far from the target no forecast is meant to be."""
    learned: ClassVar[tuple[str, ...]] = ("active",)
    # In other state, an expert that joins copies the one with the least weight.
    _shared_out: ClassVar[tuple[str, ...]] = ("weights",)  # state that sums to one, of which it has none
    _afresh: ClassVar[tuple[str, ...]] = ("active",)  # state in which it starts as any expert does
    forecasts: Tensor  # (streams, experts, horizon, dim)
    weights: Tensor  # (streams, experts, horizon)
    mixed: Tensor
    active: Tensor
    issued: Tensor  # (streams, ticks, horizon, experts, dim)
    steps: Tensor
    due: Tensor
    _names: list[str]
    _seats: Seats
    _raised: set[int]

    def __init__(self, experts: Sequence[Predictor], **common: Unpack[Common]) -> None:
        if not experts or not all(isinstance(expert, Predictor) for expert in experts):
            raise SalocError("A mixer needs a list of one or more Predictors as its experts.")
        timing: Any = {key: getattr(experts[0], key) for key in SHARED_TIMING}
        super().__init__(**timing | common)
        for index, expert in enumerate(experts):
            self._check_expert(expert, experts[:index])
        names = iter(_distinct([name for expert in experts for name in expert.member_names]))
        self._seat([(expert, [next(names) for _ in expert.member_names]) for expert in experts])
        self._has_changed = False
        self._causes: dict[str, dict[str, None]] = {}
        steps = torch.arange(self.horizon)
        self.register_buffer("steps", steps, persistent=False)
        self.register_buffer("due", (self.horizon - 1 - steps) * self.stride, persistent=False)

    def weigh(self, errors: Tensor) -> Tensor:
        """Weights (streams, experts, 1), or (streams, experts, horizon), that sum to one over the experts.

        `errors` (streams, experts, horizon) says how far from this tick's position each expert's forecasts
        for it were, as they were issued 1 … horizon steps ago.
        """
        raise NotImplementedError(f"{type(self).__name__} must define weigh(errors).")

    @property
    def expert_names(self) -> list[str]:
        """Distinct, with one for each member of a bank."""
        return self._names

    @expert_names.setter
    def expert_names(self, names: Sequence[str]) -> None:
        if not len(set(names) - {""}) == len(names) == len(self._names):
            raise SalocError(f"{self.label} needs {len(self._names)} distinct names, not {names!r}.")
        renamed = dict(zip(self._names, names, strict=True))
        self._names = list(names)
        self._seats = [(expert, [renamed.get(name, "") for name in own]) for expert, own in self._seats]

    def add_expert(self, expert: Predictor) -> None:
        """Let a predictor join, even in mid-stream. The others keep their weights relative to one another.

        It has no weight until the next tick, and then stands as the expert with the least does.
        """
        self._check_expert(expert, self._pool)
        if expert._kept and self._kept and math.prod(expert.stream_shape) != len(self.mixed):
            raise SalocError(f"{expert.label} follows another number of streams than the pool: reset() it.")
        names: list[str] = []
        for name in expert.member_names:
            numbered = (f"{name} ({number})" if number > 1 else name for number in itertools.count(1))
            names.append(next(each for each in numbered if each not in self._names + names))
        self._reseat([*self._seats, (expert, names)])
        expert.to(self._anchor).outlier_gate._forget()
        expert.restart(True)
        expert._note_sampling(self.sampling)

    def remove_expert(self, name: str) -> None:
        """Take out the expert with this one of `expert_names`. The others share its weight in proportion."""
        if name not in self._names:
            raise unknown_name("expert", name, self._names)
        if len(self._names) == 1:
            raise SalocError(f"{name} is the last expert of {self.label}: add another first.")
        seats = [(expert, ["" if each == name else each for each in names]) for expert, names in self._seats]
        self._reseat([seat for seat in seats if any(seat[1])])
        self._causes.pop(name, None)

    def experts_set_aside(self) -> list[dict[str, str]]:
        """For each stream, the experts that are set aside, and what they did. Those of inner pools count."""
        self._check_started()
        found: list[dict[str, str]] = [{} for _ in self.active]
        for row, index in (~self.active[..., 0]).nonzero().tolist():
            name = self._names[index]
            found[row][name] = " or ".join(self._causes.get(name, ["failed"]))
        for inner, (name, *_) in self._seats:
            if isinstance(inner, Mixer) and inner.started:
                for own, theirs in zip(found, inner.experts_set_aside(), strict=True):
                    own.update({f"{name}/{member}": cause for member, cause in theirs.items()})
        return found

    def expert_weights(self) -> Tensor:
        """Each expert's weight (..., experts), as a mean over the horizon, in the order of `expert_names`."""
        self._check_started()
        return self._per_stream(self.weights.mean(-1))

    def expert_forecasts(self) -> Tensor:
        """Each expert's own forecast (..., experts, horizon, dim); NaN once it is set aside."""
        self._check_started()
        forecasts = self.forecasts + self._gate.offset[:, None, None]
        return self._per_stream(forecasts.where(self.active.unsqueeze(-1), math.nan))

    def start(self, position: Tensor) -> None:
        size = len(self._names)
        held = filled(position, self.horizon)
        self.keep(
            forecasts=filled(held, size),
            weights=position.new_full((len(position), size, self.horizon), 1 / size),
            mixed=held,
            active=position.new_ones(len(position), size, 1, dtype=torch.bool),
        )
        self._start_scoring()

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        forecasts = self._forecasts(position, context)
        here = position.view(-1, 1, 1, self.dim)
        sound = (
            is_readable(forecasts)
            and torch.dist(forecasts, here).item() < self.diverged_reach
            and self.active.all()
        )
        if not sound:
            self._set_aside_diverged(forecasts - here)
            forecasts = torch.where(self.active.unsqueeze(-1), forecasts, here)
        errors = self._score(here, forecasts)
        if not sound:  # a stand-in must not set the standard that the others are held to
            errors = errors.where(self.active, errors.where(self.active, 0).amax(1, keepdim=True))
        weights = self.weigh(errors)
        if not sound:
            weights = (weights + torch.finfo(weights.dtype).tiny ** 0.5) * self.active
            weights = weights / weights.sum(1, keepdim=True)
        self.keep(
            forecasts=forecasts,
            weights=weights.expand(-1, -1, self.horizon),
            mixed=(self._shares(weights).unsqueeze(-1) * forecasts).sum(1),
        )

    def forecast(self) -> Tensor:
        return self.mixed

    def _forget(self) -> None:
        super()._forget()
        self._raised, self._causes = set(), {}

    def _standing(self) -> dict[str, Tensor]:
        """For a run's log, (streams, 1): any `bound` on its regret, and any expert that is `drawn`."""
        return {}

    def _forecasts(self, position: Tensor, context: Tensor | None) -> Tensor:
        return joined([self._poll(index, position, context) for index in range(len(self._pool))])

    def _shares(self, weights: Tensor) -> Tensor:
        """How much of each expert's forecast goes into the mixer's."""
        return weights

    def _start_scoring(self) -> None:
        self.keep(issued=filled(self.forecasts.transpose(1, 2), self.horizon * self.stride))

    def _score(self, here: Tensor, forecasts: Tensor) -> Tensor:
        due = self.issued[:, self.due, self.steps]
        self.keep(issued=pushed(self.issued, forecasts.transpose(1, 2)))
        return torch.linalg.vector_norm(due - here, dim=-1).mT

    def _poll(self, index: int, position: Tensor, context: Tensor | None) -> Tensor:
        """An expert's forecasts after this tick; NaN in the streams for which it has raised."""
        expert, answers = self._pool[index], []

        def ask(rows: Any) -> None:
            expert.advance(
                asked := position if rows is ... else position[rows],
                None if context is None else context[rows],
            )
            forecasts = expert.by_cohort(expert.member_forecasts)
            shape, wanted = forecasts.shape, (asked.shape[0], self.horizon, self.dim)
            if (found := (shape[0], *shape[2:])) != wanted:
                raise SalocError(f"its forecast has shape {found}, not {wanted}")
            if expert.calibration is not None:
                expert.calibration.update(asked, forecasts.mean(1))
            answers.append((rows, self._seated(index, forecasts)))

        if len(self._pool) == 1 or torch.compiler.is_compiling():
            ask(...)
            return answers[0][1]
        members, live = slice(*self._firsts[index : index + 2]), np.ones(len(position), dtype=bool)
        if index in self._raised:
            live = self.active[:, members, 0].any(1).numpy(force=True)
        if errors := expert.attempt(ask, live):
            self._raised.add(index)
            active, error = self.active.clone(), next(iter(errors.values()))
            active[list(errors), members] = False
            if len(self._raised) == len(self._pool) and not active.any(1).all():
                raise error
            self.keep(active=active)
            self._note_cause(self._names[members], f"raised {type(error).__name__}: {error}")
        if answers and answers[0][0] is ...:
            return answers[0][1]
        forecasts = torch.full_like(self.forecasts[:, members], math.nan)
        for rows, answer in answers:
            forecasts = forecasts.index_copy(0, rows, answer)
        return forecasts

    def _set_aside_diverged(self, reach: Tensor) -> None:
        active = self.active & (reach.detach().abs().amax((2, 3)) < self.diverged_reach).unsqueeze(-1)
        if is_readable(active):
            for index in (self.active & ~active).any(0).flatten().nonzero().flatten().tolist():
                self._note_cause([self._names[index]], "diverged")
        self.keep(active=active)

    def _note_cause(self, names: list[str], cause: str) -> None:
        for name in names:
            self._causes.setdefault(name, {})[cause] = None
        warnings.warn(f"Expert {', '.join(names)} is set aside: it {cause}.", RuntimeWarning, stacklevel=2)

    def _check_expert(self, expert: Predictor, others: Sequence[Predictor]) -> None:
        if not isinstance(expert, Predictor):
            raise SalocError(f"An expert is a Predictor, not a {type(expert).__name__}: see make_predictor.")
        if expert in others or self in expert.modules():
            raise SalocError("The same expert is in the pool twice, and would learn from each tick twice.")
        for key in SHARED_TIMING:
            if getattr(expert, key) != getattr(self, key):
                raise SalocError(
                    f"Expert {expert.label} has {key}={getattr(expert, key)}, "
                    f"but its mixer has {key}={getattr(self, key)}."
                )

    def _seat(self, seats: Seats) -> None:
        """Make these the pool. A subclass that has constants for each expert renews them here."""
        names = [name for _, members in seats for name in members if name]
        check_count(MAX_EXPERTS, experts=len(names))
        self._seats, self._names, self._pool = seats, names, tuple(expert for expert, _ in seats)
        self._firsts = [0, *itertools.accumulate(sum(map(bool, members)) for _, members in seats)]
        self.experts = Experts(self._pool)
        self._raised = set()
        for expert in self._pool:
            for part in expert._tree:
                if part is expert or part.__dict__.get("_mixer") is None:
                    part.__dict__["_mixer"] = self
        outer: Predictor | None = self
        while outer is not None:
            outer.__dict__.pop("_tree", None)
            outer = outer._mixer

    def _seated(self, index: int, values: Tensor) -> Tensor:
        """A predictor's values (streams, members, ...), less those of members that were removed."""
        names = self._seats[index][1]
        return values if all(names) else values[:, [member for member, name in enumerate(names) if name]]

    def _name_of(self, part: Predictor) -> str:
        return next(
            (names[0] for expert, names in self._seats if expert is part and len(names) == 1), part.label
        )

    def _reseat(self, seats: Seats) -> None:
        """Change the pool, and with it all state that `start` sizes by the experts, a subclass's too."""
        earlier, state, raised = (
            self._names,
            self._kept_state(),
            [self._pool[index] for index in self._raised],
        )
        self._seat(seats)
        self._has_changed, self._raised = (
            True,
            {index for index, each in enumerate(self._pool) if each in raised},
        )
        if not state:
            return
        self.start(state["mixed"][:, 0])
        places = state["active"].new_tensor(
            [(*earlier, name).index(name) for name in self._names], dtype=torch.int64
        )
        lightest = state["weights"].mean(-1).where(state["active"][..., 0], math.inf).argmin(1, keepdim=True)
        is_new = (places == len(earlier)).unsqueeze(0)
        for name, old in state.items():
            fresh = getattr(self, name)
            for axis in (axis for axis, size in enumerate(old.shape) if size != fresh.shape[axis]):
                old, fresh = old.movedim(axis, 1), fresh.movedim(axis, 1)
                others, rest = old.shape[1] - len(earlier), (..., *[None] * (old.ndim - 2))
                moved = old[:, others:].take_along_dim(lightest.where(is_new, places)[rest], dim=1)
                if name in self._afresh:
                    moved = fresh[:, others:].where(is_new[rest], moved)
                if name in self._shared_out:
                    # If one that leaves had all of it, the others share alike.
                    moved = moved if is_new.any() else moved.where(moved.amax(1, True) > 0, old.amax(1, True))
                    moved = moved * ~is_new[rest]
                    moved = moved / moved.sum(1, keepdim=True).clamp(min=torch.finfo(moved.dtype).tiny)
                old, fresh = (
                    each.movedim(1, axis) for each in (torch.cat((old[:, :others], moved), 1), fresh)
                )
            self.keep(**{name: old})

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        if self._has_changed:
            text = json.dumps([names for _, names in self._seats])
            destination[prefix + "_seats"] = torch.tensor(list(text.encode()), dtype=torch.uint8)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (stored := state_dict.pop(prefix + "_seats", None)) is not None:
            holders, seats = {name: expert for expert, names in self._seats for name in names}, []
            for names in json.loads(bytes(stored.tolist())):
                if (name := next(filter(None, names))) not in holders:
                    raise SalocError(f"The saved pool had gained the expert {name}: add it, and then load.")
                seats.append((holders[name], names))
            self._seat(seats)
            self._has_changed = True
        super()._load_from_state_dict(state_dict, prefix, *args)
        if self._kept and not self.active.is_meta:
            for name in itertools.compress(self._names, (~self.active).any(0).flatten().tolist()):
                self._causes[name] = {"failed before its state was saved": None}


def joined(parts: list[Tensor]) -> Tensor:
    """Each expert's values (streams, members, ...) side by side."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)


def _distinct(names: list[str]) -> list[str]:
    """The names, with repeats numbered."""
    total, seen = Counter(names), Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if total[name] == 1 else f"{name} ({seen[name]})")
    return distinct
