"""Finding a predictor, mixer or scenario by name: built in, by entry point, or by its class."""

import copy
import functools
import importlib
import importlib.util
import inspect
import sys
import zlib
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from saloc_torch.core.settings import as_declared
from saloc_torch.errors import SalocError, unknown_name

Spec = str | dict[str, Any]
"""A name, or a mapping with `name` and the options to make it with."""

# Stored settings and checkpoints may name a class by the module that it was in when they were written.
MOVED = {
    "saloc_torch.checkpoint": "saloc_torch.methods.build",
    "saloc_torch.methods": "saloc_torch.methods.build",
    "saloc_torch.predictors.hedge": "saloc_torch.predictors.mixers.hedge",
    "saloc_torch.predictors.hold": "saloc_torch.predictors.filters.hold",
    "saloc_torch.predictors.imm": "saloc_torch.predictors.filters.imm",
    "saloc_torch.predictors.kalman": "saloc_torch.predictors.filters.kalman",
    "saloc_torch.predictors.mixer": "saloc_torch.predictors.mixers.mixer",
    "saloc_torch.predictors.networks": "saloc_torch.predictors.neural.networks",
    "saloc_torch.predictors.neural": "saloc_torch.predictors.neural.expert",
    "saloc_torch.predictors.recall": "saloc_torch.predictors.regression.recall",
    "saloc_torch.predictors.relative_hedge": "saloc_torch.predictors.mixers.relative_hedge",
    "saloc_torch.predictors.rff": "saloc_torch.predictors.rff.bank",
    "saloc_torch.predictors.ridge": "saloc_torch.predictors.regression.bank",
    "saloc_torch.predictors.scaled_imm": "saloc_torch.predictors.filters.scaled_imm",
    "saloc_torch.predictors.wiener": "saloc_torch.predictors.filters.wiener",
    "saloc_torch.world.scenarios": "saloc_torch.simulation.scenarios",
}


@dataclass(frozen=True)
class Registry:
    """The makers of one kind of thing, each given as `module:attribute` and imported when asked for."""

    kind: str
    group: str
    built_in: Mapping[str, str]

    def locations(self) -> dict[str, str]:
        """Where each known name is defined. An extension cannot replace a built-in."""
        return {**_entry_points(self.group), **self.built_in}

    def find(self, name: str) -> Callable[..., Any]:
        """The maker with this name, or at `package.module:Class` or `file.py:Class`."""
        module, colon, attribute = self.locations().get(name, name).rpartition(":")
        if not colon:
            raise unknown_name(self.kind, name, self.locations())
        try:
            return getattr(_import(module), attribute)
        except Exception as error:
            raise SalocError(f"Cannot load {self.kind} {name!r}: {type(error).__name__}: {error}") from error


def split_spec(spec: Spec) -> tuple[str, dict[str, Any]]:
    """The name and the options in a spec."""
    if isinstance(spec, str):
        return spec, {}
    if not (isinstance(spec, Mapping) and isinstance(spec.get("name"), str)):
        raise SalocError(f"Expected a name, or a mapping with `name` and options, not {spec!r}.")
    return spec["name"], {key: value for key, value in spec.items() if key != "name"}


def make(name: str, maker: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """What `maker` makes of `options`. Whatever goes wrong is one line that names it."""
    declared = {
        p.name: p.annotation for p in reversed(_every_parameter(maker)) if p.annotation is not p.empty
    }
    options = {
        key: value if isinstance(value, Mapping | None) else as_declared(declared.get(key), value, key)
        for key, value in options.items()
    }
    try:
        return maker(**options)
    except SalocError:
        raise
    except Exception as error:
        raise SalocError(f"Cannot make {name}: {type(error).__name__}: {error}") from error


def check_options(
    name: str, maker: Callable[..., Any], options: Iterable[str], also: Iterable[str] = ()
) -> None:
    """Raise if `maker` has no argument for one of `options`, or needs one that is not among them."""
    if (known := option_names(maker)) is not None:
        for option in sorted(set(options) - known.union(also), key=str):
            raise unknown_name(f"{name} option", option, known.union(also))
    for p in _parameters(maker):
        if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in options:
            raise SalocError(f"{name} needs the option {p.name!r}.")


def option_names(maker: Callable[..., Any]) -> set[str] | None:
    """The options that `maker` takes; None for a function's bare **options, which may go anywhere."""
    inherits = inspect.isclass(maker) and maker.__mro__[1:-1]
    if not inherits and any(
        p.kind is p.VAR_KEYWORD and p.annotation in (p.empty, Any) for p in _parameters(maker)
    ):
        return None
    return {p.name for p in _every_parameter(maker) if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def accepted(
    maker: Callable[..., Any], options: Mapping[str, Any], optional: Collection[str]
) -> dict[str, Any]:
    """The options, less those of `optional` for which `maker` has no argument."""
    parameters = _parameters(maker)
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return dict(options)
    names = {p.name for p in parameters}
    return {key: value for key, value in options.items() if key in names or key not in optional}


def copied(value: Any) -> Any:
    """A deep copy of a user's object, so that theirs is left as it was."""
    try:
        return copy.deepcopy(value)
    except Exception as error:
        hint = "; detach() it first" if "graph leaves" in str(error) else f": {error}"
        raise SalocError(
            f"Each run starts from a copy, but {type(value).__name__} cannot be copied{hint}."
        ) from error


def _every_parameter(maker: Callable[..., Any]) -> list[inspect.Parameter]:
    """Its own, and then those of its bases."""
    makers = maker.__mro__[:-1] if inspect.isclass(maker) else (maker,)
    return [parameter for each in makers for parameter in _parameters(each)]


def _parameters(maker: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(maker).parameters.values())
    except ValueError:  # a class written in C may not tell; it then checks its options itself
        return [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)]


@functools.cache
def _entry_points(group: str) -> dict[str, str]:
    return {point.name: point.value for point in entry_points(group=group)}


def _import(module: str) -> ModuleType:
    if not module.endswith(".py"):
        return importlib.import_module(MOVED.get(module, module))
    path = Path(module).resolve(strict=True)
    name = f"saloc_plugin_{path.stem}_{zlib.crc32(bytes(path)):x}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
