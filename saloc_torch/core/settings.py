"""The base of every command's settings, and their YAML form."""

import dataclasses
import functools
import os
import re
import types
import typing
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeGuard

import numpy as np
import pydantic
import yaml

from saloc_torch.errors import SalocError, unknown_name

SETTINGS_FORMAT = 1
MAX_YAML_BYTES = 1 << 20
MAX_DEPTH, MAX_VALUES = 32, 200_000  # of one setting; YAML's aliases can repeat without end
OBJECT_MARK = "(Python object) "
"""Stands before the name of what a settings file cannot hold."""
NO_FLAG = "no flag"
"""Annotates a setting that only YAML and Python can give."""


class Settings(pydantic.BaseModel):
    """Checked, immutable settings. Each field is a YAML key and a flag; its docstring is the help."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**as_declared(type(self), self._undotted(values)))
        except pydantic.ValidationError as error:
            raise _explain(type(self), error.errors()[0]) from None

    # Tells pydantic that nested settings need not pass through __init__, so errors keep their whole path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def load(cls, given: "str | Path | Mapping[str, Any] | Self | None", /, **overrides: Any) -> Self:
        """The settings in a YAML file, a mapping or other settings, with `overrides` laid over them."""
        if isinstance(given, cls):
            return given.changed(**overrides) if overrides else given
        if not isinstance(given, str | os.PathLike | Mapping | None):
            raise SalocError(
                f"Settings are a {cls.__name__}, a mapping or a file, not a {type(given).__name__}."
            )
        is_file = isinstance(given, str | os.PathLike)
        values = read_yaml(Path(given)) if is_file else dict(given or {})  # type: ignore[arg-type]
        if (version := values.pop("format", SETTINGS_FORMAT)) != SETTINGS_FORMAT:
            whose = given if is_file else "The mapping"
            raise SalocError(
                f"{whose} has settings format {version!r}; this version reads {SETTINGS_FORMAT}."
            )
        return cls(**_merged(cls, cls._undotted(values), overrides))

    def changed(self, **changes: Any) -> Self:
        """A copy with `changes` laid over it. A change to a part of a group keeps the group's other parts."""
        return type(self)(**_merged(type(self), dict(self) | self.model_dump(round_trip=True), changes))

    @classmethod
    def _undotted(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """The values with each key such as `follow.distance` or `method.sigma` put where it leads."""
        known = field_types(cls)
        values = {key: value for key, value in given.items() if "." not in key}
        for key, value in given.items():
            head, dot, rest = key.partition(".")
            if not dot:
                continue
            if head == "sweep":
                values[head] = {**(values.get(head) or {}), rest: value}
            elif (
                "sweep" in known
                and head in ("method", "scenario")
                and (head not in known or values.get(f"{head}s"))
            ):
                values["sweep"] = {**(values.get("sweep") or {}), key: [value]}  # for each that takes it
            elif head in known and takes_options(known[head]):
                values[head] = with_value(values.get(head, cls.model_fields[head].default), key, value, 1)
            elif head in known:
                values[head] = with_value(values.get(head), key, value, 1)
            else:
                values[key] = value
        return values

    def to_yaml(self) -> str:
        """Every setting, in the form that `load` reads."""
        values = {"format": SETTINGS_FORMAT, **self.model_dump(mode="json")}
        text = yaml.safe_dump(values, sort_keys=False, allow_unicode=True, default_flow_style=None)
        return (
            text
            if self.repeatable
            else f"# Not repeatable from this file alone: it names Python objects.\n{text}"
        )

    @property
    def repeatable(self) -> bool:
        """Whether `to_yaml` holds all that these settings say."""
        return OBJECT_MARK not in self.model_dump_json()


class _Loader(yaml.SafeLoader):
    """YAML in which 1e-3 is a number, 010 is ten, a date is text, and a repeated key is an error."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{key.value!r} is set twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _integer(loader: _Loader, node: yaml.ScalarNode) -> int:
    return int(node.value) if node.value.lstrip("+-").isdigit() else loader.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _integer)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping in a YAML file."""
    try:
        if path.stat().st_size > MAX_YAML_BYTES:
            raise SalocError(f"{path} is larger than the {MAX_YAML_BYTES >> 20} MiB allowed for settings.")
        values = yaml.load(path.read_bytes(), _Loader)
    except OSError as error:
        raise SalocError(f"Cannot read {path}: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise SalocError(f"{path}{line}: {error.problem}.") from None
    except RecursionError:
        raise SalocError(f"{path} is nested too deeply.") from None
    except yaml.YAMLError:
        raise SalocError(f"{path} is not text in UTF-8 or UTF-16; save it as UTF-8.") from None
    if not isinstance(values, dict | None):
        raise SalocError(f"{path} must hold `key: value` lines.")
    # YAML reads the key `yes` as true.
    return {"yes" if key is True else str(key): value for key, value in (values or {}).items()}


def read_value(text: str) -> Any:
    """What a flag's text would be in a YAML file; or the text itself, if that is no YAML."""
    try:
        value = yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError):
        return text
    is_typed = (
        isinstance(value, bool | int | float) or text.startswith(("[", "{", '"', "'")) or text == "null"
    )
    return value if is_typed else text


def field_types(group: Any) -> dict[str, Any]:
    """The fields of a group of settings or a dataclass, which may be optional; none for any other type."""
    return _field_types(kind) if isinstance(kind := group_of(group), type) else {}


def group_of(annotation: Any) -> Any:
    """The type itself, of one that may be optional."""
    return next((kind for kind in _alternatives(annotation) if kind is not types.NoneType), None)


@functools.cache
def _field_types(group: type) -> dict[str, Any]:
    if issubclass(group, Settings):
        return {field.alias or name: field.annotation for name, field in group.model_fields.items()}
    if not dataclasses.is_dataclass(group):
        return {}
    hints = typing.get_type_hints(group)
    return {
        each.name: hints[each.name] for each in dataclasses.fields(group) if not each.metadata.get("exclude")
    }


def _alternatives(annotation: Any) -> list[Any]:
    """The types of a union."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _alternatives(parts[0])
    if origin in (typing.Union, types.UnionType):
        return [kind for part in parts for kind in _alternatives(part)]
    return [annotation]


def takes_options(annotation: Any) -> bool:
    """Whether a setting is a name that may come with options, as a method is."""
    kinds = [typing.get_origin(kind) or kind for kind in _alternatives(annotation)]
    return str in kinds and (Any in kinds or dict in kinds)


def plain(value: Any, name: str) -> Any:
    """The value with mappings as dicts, sequences as lists, paths as text and NumPy's scalars as Python's."""
    count = 0

    def convert(part: Any, depth: int) -> Any:
        nonlocal count
        if depth > MAX_DEPTH or (count := count + 1) > MAX_VALUES:
            raise SalocError(f"{name} contains itself, or holds more than {MAX_VALUES:,} values.")
        if isinstance(part, Mapping):
            return {key: convert(inner, depth + 1) for key, inner in part.items()}
        if is_sequence(part):
            return (tuple if type(part) is tuple else list)(convert(inner, depth + 1) for inner in part)
        if isinstance(part, os.PathLike):
            return os.fspath(part)
        return part.item() if isinstance(part, np.generic) else part

    return convert(value, 0)


def is_sequence(value: Any) -> TypeGuard[Sequence[Any]]:
    """Whether it is a sequence and nothing more, unlike text, a named tuple or a deque."""
    special = isinstance(value, str | bytes | bytearray | list | tuple | deque)
    return type(value) in (list, tuple) or (isinstance(value, Sequence) and not special)


def as_declared(annotation: Any, value: Any, name: str = "") -> Any:
    """The value as its type means it, wherever it came from. What does not fit is left for the checks.

    Any mapping, sequence or array will do for a group or a list, and "0.3" for a number. A group that is
    empty has its defaults. YAML's `yes` is not the number 1.
    """
    kinds = _alternatives(annotation)
    if Any in kinds or annotation is None:
        return value
    if isinstance(value, Mapping | None) and (fields := field_types(annotation)):
        if value is None and types.NoneType not in kinds:
            return {}
        if isinstance(value, Mapping):
            prefix = f"{name}." if name else ""
            return {key: as_declared(fields.get(key), part, f"{prefix}{key}") for key, part in value.items()}
    for kind in kinds:
        origin, parts = typing.get_origin(kind), typing.get_args(kind)
        if origin is dict and (isinstance(value, Mapping) or (value is None and len(kinds) == 1)):
            return plain(
                {key: as_declared(parts[1], part, f"{name}.{key}") for key, part in (value or {}).items()},
                name,
            )
        if origin in (list, tuple, Sequence) and parts:
            # Where a list may hold objects, rows of numbers are a track.
            if hasattr(value, "tolist") and not (takes_options(parts[0]) and np.ndim(value) > 1):
                value = value.tolist()
            if is_sequence(value):
                each = parts[0] if len(set(parts) - {...}) == 1 else None
                return (tuple if type(value) is tuple else list)(
                    as_declared(each, part, name) for part in value
                )
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool) and bool not in kinds and {int, float, str, Path}.intersection(kinds):
        raise SalocError(f"{name}: cannot be {str(value).lower()}.")
    if isinstance(value, str) and str not in kinds:
        read = read_value(value)
        fitting: Any = {bool: [bool], int: [int, float], float: [float]}.get(type(read), [])
        return read if any(kind in kinds for kind in fitting) else value
    return os.fspath(value) if isinstance(value, os.PathLike) and str in kinds else value


def with_value(whole: Any, key: str, value: Any, depth: int = 0) -> Any:
    """A copy of `whole` with `value` at a dotted key, of which the first `depth` parts lead to `whole`.

    A number picks from a list, and a name becomes a mapping with `name`.
    """
    if depth == len(path := key.split(".")):
        return value
    step = path[depth]
    if is_sequence(whole):
        if not (step.isdecimal() and int(step) < len(whole)):
            raise SalocError(f"{key}: {'.'.join(path[:depth])} is a list; count from 0 to {len(whole) - 1}.")
        return [
            with_value(part, key, value, depth + 1) if i == int(step) else part
            for i, part in enumerate(whole)
        ]
    if step in field_types(type(whole)) and path[0] not in ("method", "scenario"):
        changed = {step: with_value(getattr(whole, step), key, value, depth + 1)}
        return (
            whole.changed(**changed) if isinstance(whole, Settings) else dataclasses.replace(whole, **changed)
        )
    whole = dict(whole) if isinstance(whole, Mapping) else {} if whole is None else {"name": whole}
    return whole | {step: with_value(whole.get(step), key, value, depth + 1)}


def _merged(group: Any, values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged, known = dict(values), field_types(group)
    for key, value in overrides.items():
        nested = (
            field_types(known.get(key))
            and isinstance(value, Mapping)
            and isinstance(merged.get(key), Mapping)
        )
        merged[key] = _merged(known[key], merged[key], value) if nested else value
    return merged


def _explain(group: Any, problem: Mapping[str, Any]) -> SalocError:
    """Pydantic's finding as one line."""
    location: Sequence[Any] = problem["loc"]
    path = []
    for part in location:
        if part not in (known := field_types(group)):
            break
        path.append(part)
        group = known[part]
    if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        names = [".".join([*path, name]) for name in field_types(group)]
        return unknown_name("setting", ".".join([*path, str(location[-1])]), names)
    name = ".".join(path)
    if problem["type"] == "value_error":
        return SalocError(f"{name}: {problem['ctx']['error']}" if name else str(problem["ctx"]["error"]))
    if problem["type"] == "missing":
        return SalocError(f"{name} needs {'more values' if len(location) > len(path) else 'a value'}.")
    return SalocError(f"{name}: {problem['msg'].replace('Input should', 'must')}, not {problem['input']!r}.")
