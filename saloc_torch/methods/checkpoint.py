"""The checkpoint format: a method's description, its timing and its parameters, and never any code."""

import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from saloc_torch.errors import SalocError
from saloc_torch.methods.plugins import Spec
from saloc_torch.methods.recipes import CHECKPOINT_SUFFIX, YAML_SUFFIXES
from saloc_torch.predictors.base import Predictor
from saloc_torch.predictors.registry import INHERITED

CHECKPOINT_FORMAT = 1
LEARNER_FORMAT = 2  # it also holds the `state`, which a reader of the first would pass over in silence
SECTION = "saloc"  # beside Lightning's own keys, so that a Trainer's checkpoint is one of ours too
FIELDS = {"method": str | dict, "seed": int, "timing": dict, "parameters": dict}


def describe(method: Spec, predictor: Predictor) -> dict[str, Any]:
    """What a checkpoint holds under `SECTION`, for a predictor that was made from `method`."""
    return {
        "format": CHECKPOINT_FORMAT,
        "method": method,
        "seed": predictor.seed,
        "timing": {key: getattr(predictor, key) for key in INHERITED},
        "parameters": {name: value.detach().cpu().clone() for name, value in predictor.named_parameters()},
    }


def save_checkpoint(path: Path, method: Spec, predictor: Predictor, with_state: bool = False) -> None:
    """Write a checkpoint so that a reader finds the old one or the new, never a part.

    `with_state` adds all that the predictor has learned from its stream.
    """
    draft, saved = path.with_name(f".{path.name}.draft"), describe(method, predictor)
    if with_state:
        saved |= {"format": LEARNER_FORMAT, "parameters": {}, "state": dict(predictor.state_dict())}
    with draft.open("wb") as file:
        torch.save({SECTION: saved}, file)
    draft.replace(path)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """All that the file holds, once its `SECTION` is known to be sound."""
    content = _unpack(path)
    saved = content.get(SECTION) if isinstance(content, dict) else None
    if not isinstance(saved, dict):
        raise SalocError(f"{path} describes no method; it is not a checkpoint from `saloc tune`.")
    if not isinstance(version := saved.get("format"), int) or not 1 <= version <= LEARNER_FORMAT:
        raise SalocError(
            f"{path} has checkpoint format {version!r}; this version reads 1 and {LEARNER_FORMAT}."
        )
    if not (
        all(isinstance(saved.get(key), kind) for key, kind in FIELDS.items())
        and (version == LEARNER_FORMAT) == isinstance(saved.get("state"), dict)
        and saved["timing"].keys() == set(INHERITED)
        and all(torch.is_tensor(value) and not value.isnan().any() for value in saved["parameters"].values())
    ):
        raise SalocError(f"{path} is damaged: a part of it is missing, or is not a number.")
    return content


def _unpack(path: Path) -> Any:
    try:
        file = path.open("rb")
    except OSError as error:
        raise SalocError(f"Cannot read {path}: {error.strerror}.") from None
    with file:
        try:
            # torch.load does not look at the checksums, and would pass a flipped bit on as a weight.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise SalocError(f"{path} holds Python objects, which are not safe to load.") from None
        except Exception:
            raise SalocError(f"{path} is damaged, or is not a checkpoint.") from None


def named_code(content: dict[str, Any]) -> str | None:
    """The first code that loading a checkpoint would import."""
    return next(_named_code(content[SECTION]["method"]), None)


def _named_code(value: Any) -> Iterator[str]:
    """Every text in a description that names code, as `module:attribute`, or a file that could."""
    if isinstance(value, str) and (":" in value or value.endswith((CHECKPOINT_SUFFIX, *YAML_SUFFIXES))):
        yield value
    elif isinstance(value, dict):
        yield from _named_code([part for key, part in value.items() if key != "label"])
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _named_code(part)
