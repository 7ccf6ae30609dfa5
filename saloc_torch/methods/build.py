"""From a method's recipe to its predictor."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from saloc_torch.core.settings import as_declared
from saloc_torch.errors import MAX_BANK_NUMBERS, MAX_EXPERTS, SalocError, check_seed, unknown_name
from saloc_torch.methods.checkpoint import SECTION, named_code, read_checkpoint
from saloc_torch.methods.plugins import accepted, check_options, copied, make, option_names
from saloc_torch.methods.recipes import Recipe, resolve_method
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.online import stack_seeds
from saloc_torch.predictors.registry import INHERITED, PREDICTORS

OPTIMAL = "optimal"
COMMON = Common.__annotations__.keys()


def make_predictor(method: Any = "adaptive", **options: Any) -> Predictor:
    """Make a predictor.

    Args:
        method: a name such as "paper"; a class as "package.module:Class" or "file.py:Class"; a mapping
            with `name` and options; a YAML file that holds such a mapping; a `.ckpt` from `saloc tune`;
            a `.npz` from `saloc pretrain`; a class, or a function that makes a predictor; or a predictor,
            which is copied as it stands.
        options: `seed`, `dt`, `step`, `horizon`, `dim`, `coverage`, and the method's own. A list of seeds
            gives each stream its own.

    >>> import torch
    >>> model = make_predictor("paper", seed=0)
    >>> model.update(torch.tensor([0.0, 0.0, 1.0]))
    >>> model.predict().shape
    torch.Size([10, 3])
    """
    if np.ndim(seeds := options.get("seed", 0)) == 1:
        each = [make_predictor(method, **options | {"seed": seed}) for seed in np.asarray(seeds).tolist()]
        if not each or not stack_seeds(each):
            raise SalocError("This method cannot give each stream its own seed: make one predictor for each.")
        return each[0]
    if isinstance(method, Predictor) and options:
        raise SalocError(f"{method.label} is made already, so it takes no {next(iter(options))!r}.")
    if method == "growing" and "expert" in options:
        options["experts"] = [options.pop("expert")]
    if "experts" in options:
        options["experts"] = resolve_method({"name": "the pool", "experts": options["experts"]}).options[
            "experts"
        ]
    return build(resolve_method(method), True, **options)


def build(method: Recipe, share_experts: bool = False, /, **options: Any) -> Predictor:
    """The predictor of a recipe. Each of its `experts` takes its timing from it, and a seed of its own.

    Callers pass the common options to every method alike, so there the recipe has the last word. The user's
    objects are copied, but for experts if `share_experts`.
    """
    own = {key: value for key, value in method.options.items() if key not in options or key in COMMON}
    if isinstance(method.given, Predictor):
        for option in own.keys() - {"label"}:
            raise SalocError(f"{method.name} is made already, so it takes no {option!r}.")
        predictor = copied(method.given)
        predictor.label = method.label
        return predictor
    if method.kind == "checkpoint":
        options.setdefault("label", method.label)
        return load_checkpoint(Path(method.name), **options | own)
    if method.kind == "network":
        preset = replace(method, kind="name", name="pretrained", options=own | {"weights": method.name})
        return build(preset, **options)
    if method.kind == "object" and not callable(method.given):
        raise SalocError(
            f"A method is a name, a Predictor, or what makes one; not a {type(method.given).__name__}."
        )

    maker = method.given or PREDICTORS.find(method.name)
    options = {"label": method.label} | options
    if method.kind == "object":
        options = accepted(maker, options, optional=COMMON)
    if not share_experts:
        own = {key: value if key == "experts" else copied(value) for key, value in own.items()}
    options |= own
    check_options(method.name, maker, options, also=COMMON)
    options = {
        key: as_declared(Common.__annotations__.get(key), value, key) for key, value in options.items()
    }
    if "experts" in options:
        options["experts"] = _experts(options, share_experts)
    predictor = make(method.name, maker, options)
    if not isinstance(predictor, Predictor):
        raise SalocError(f"{method.name} made a {type(predictor).__name__}, not a saloc_torch.Predictor.")
    # A function may hand out an object that its user still holds.
    return copied(predictor) if method.kind == "object" and not isinstance(maker, type) else predictor


def options_of(method: Recipe) -> set[str] | None:
    """The options that a method takes; None if it may take any."""
    if isinstance(method.given, Predictor) or method.name == OPTIMAL:
        return set()
    if method.kind == "checkpoint":
        return {*COMMON, "trust"}
    maker = method.given or PREDICTORS.find("pretrained" if method.kind == "network" else method.name)
    names = option_names(maker) if callable(maker) else set()
    return None if names is None else names.union(COMMON)


def load_checkpoint(path: Path, *, trust: bool = False, **common: Any) -> Predictor:
    """The predictor in a checkpoint.

    Args:
        trust: import the code that the checkpoint names as `module:Class` or `file.py:Class`.
        common: `dt`, `step`, `horizon` and `dim` must match the checkpoint's. `seed` changes no parameter,
            only what is drawn later. `label` and `coverage` are as for any predictor.
    """
    for option in sorted(common.keys() - COMMON):
        raise unknown_name("checkpoint option", option, [*COMMON, "trust"])
    saved = (content := read_checkpoint(path))[SECTION]
    if trust is not True and (code := named_code(content)):
        raise SalocError(
            f"{path} would run the code in {code!r}. If you trust it, give the method the option "
            "trust=True, or the flag --method.trust."
        )
    for key, value in saved["timing"].items():
        if common.get(key, value) != value:
            raise SalocError(
                f"{path} was tuned with {key}={value}, so it cannot run with {key}={common[key]}."
            )
    try:
        method = resolve_method(saved["method"])
        predictor = build(
            replace(method, options=method.options | {"seed": saved["seed"]} | saved["timing"] | common)
        )
    except SalocError as error:
        raise SalocError(f"{path} holds a method that cannot be made: {error}") from None
    if "state" in saved:
        try:
            precise = any(getattr(value, "dtype", None) == torch.float64 for value in saved["state"].values())
            (predictor.double() if precise else predictor).load_state_dict(saved["state"])
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:200]
            raise SalocError(
                f"{path} does not fit this version of {method.name}, or these options. {cause}"
            ) from None
        return predictor
    parameters, stored = dict(predictor.named_parameters()), saved["parameters"]
    for key in sorted(parameters.keys() | stored.keys()):
        if key not in parameters or key not in stored or parameters[key].shape != stored[key].shape:
            raise SalocError(
                f"{path} does not fit this version of {method.name}: its parameter {key} differs."
            )
        parameters[key].detach().copy_(stored[key])
    return predictor


def _experts(options: dict[str, Any], shared: bool) -> list[Predictor]:
    check_seed(options.get("seed", 0))
    timing = {key: options[key] for key in INHERITED if key in options}
    seeds = np.random.SeedSequence(options.get("seed", 0)).generate_state(len(options["experts"]))
    kinds = [repr((each.name, each.options | {"label": None, "seed": None})) for each in options["experts"]]
    copies, experts, members, numbers = Counter(kinds), [], 0, 0
    for expert, kind, seed in zip(options["experts"], kinds, seeds, strict=True):
        is_own = shared and isinstance(expert.given, Predictor)
        experts.append(made := expert.given if is_own else build(expert, shared, **timing, seed=int(seed)))
        # The first of a kind tells what all of them will take, before they are made.
        count = 1 if expert.kind == "object" else copies.pop(kind, 0)
        members += count * len(made.member_names)
        numbers += count * sum(each.numel() for each in (*made.parameters(), *made.buffers()))
        if members > MAX_EXPERTS or numbers > MAX_BANK_NUMBERS:
            raise SalocError(
                f"This pool needs at least {members:,} experts and {numbers:,} weights; "
                f"the limits are {MAX_EXPERTS:,} and {MAX_BANK_NUMBERS:,}."
            )
    return experts
