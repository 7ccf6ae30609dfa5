"""The base of every command's settings, and their YAML form."""

import dataclasses
import os
import re
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import pydantic
import yaml

from saloc_torch.errors import SalocError, unknown_name

SETTINGS_FORMAT = 1
MAX_YAML_BYTES = 1 << 20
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
            super().__init__(**values)
        except pydantic.ValidationError as error:
            raise _explain(type(self), error.errors()[0]) from None

    # Tells pydantic that nested settings need not pass through __init__, so errors keep their whole path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def load(cls, path: str | Path, /, **overrides: Any) -> Self:
        """The settings in a YAML file, with `overrides` laid over them."""
        values = read_yaml(Path(path))
        if (version := values.pop("format", SETTINGS_FORMAT)) != SETTINGS_FORMAT:
            raise SalocError(f"{path} has settings format {version!r}; this version reads {SETTINGS_FORMAT}.")
        return cls(**_merged(cls, values, overrides))

    def changed(self, **changes: Any) -> Self:
        """A copy with `changes` laid over it. A change to a part of a group keeps the group's other parts."""
        return type(self)(**_merged(type(self), dict(self) | self.model_dump(round_trip=True), changes))

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _as_meant(cls, value: Any, about: pydantic.ValidationInfo) -> Any:
        if isinstance(value, bool) and "bool" not in str(cls.model_fields[str(about.field_name)].annotation):
            raise ValueError(f"cannot be {str(value).lower()}.")
        return os.fspath(value) if isinstance(value, os.PathLike) else value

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
    except yaml.YAMLError:
        raise SalocError(f"{path} is not text in UTF-8 or UTF-16; save it as UTF-8.") from None
    if not isinstance(values, dict | None):
        raise SalocError(f"{path} must hold `key: value` lines.")
    # YAML reads the key `yes` as true.
    return {"yes" if key is True else str(key): value for key, value in (values or {}).items()}


def field_types(group: Any) -> dict[str, Any]:
    """The fields of a group of settings or a dataclass; none for any other type."""
    if isinstance(group, type) and issubclass(group, Settings):
        return {field.alias or name: field.annotation for name, field in group.model_fields.items()}
    if not dataclasses.is_dataclass(group):
        return {}
    hints = typing.get_type_hints(group)
    return {
        each.name: hints[each.name] for each in dataclasses.fields(group) if not each.metadata.get("exclude")
    }


def _merged(group: Any, values: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged, types = dict(values), field_types(group)
    for key, value in overrides.items():
        nested = field_types(types.get(key)) and isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merged(types[key], merged[key], value) if nested else value
    return merged


def _explain(group: Any, problem: Mapping[str, Any]) -> SalocError:
    """Pydantic's finding as one line."""
    location: Sequence[Any] = problem["loc"]
    path = []
    for part in location:
        if part not in (types := field_types(group)):
            break
        path.append(part)
        group = types[part]
    if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        known = [".".join([*path, name]) for name in field_types(group)]
        return unknown_name("setting", ".".join([*path, str(location[-1])]), known)
    name = ".".join(path)
    if problem["type"] == "value_error":
        return SalocError(f"{name}: {problem['ctx']['error']}" if name else str(problem["ctx"]["error"]))
    if problem["type"] == "missing":
        return SalocError(f"{name} needs {'more values' if len(location) > len(path) else 'a value'}.")
    return SalocError(f"{name}: {problem['msg'].replace('Input should', 'must')}, not {problem['input']!r}.")
