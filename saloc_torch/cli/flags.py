"""Flags from settings: each field is a flag, and its docstring is the help."""

import argparse
import ast
import dataclasses
import inspect
import itertools
import textwrap
import types
import typing
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from saloc_torch.core.settings import NO_FLAG, Settings, field_types, group_of, read_value, takes_options
from saloc_torch.errors import SalocError, unknown_name


class Parser(argparse.ArgumentParser):
    """Raises its errors, so that they come out as one line like all others."""

    def error(self, message: str) -> NoReturn:
        raise SalocError(f"{message}. See `{self.prog} --help`.")


class _Option(argparse.Action):
    """A flag that no setting declares. Several values are a list, and none is true."""

    def __call__(self, _: Any, namespace: argparse.Namespace, texts: Any, flag: str | None = None) -> None:
        values = [read_value(text) for text in texts]
        is_list = self.dest.startswith("sweep.") or (
            self.dest.endswith((".experts", ".parts")) and values and not isinstance(values[0], list)
        )
        setattr(namespace, self.dest, values if is_list or len(values) > 1 else values[0] if values else True)


def parse(
    kind: type[Settings], arguments: Sequence[str], prog: str, description: str, positional: str | None
) -> Any:
    """Settings from the command line, laid over those in `--config` if it is given."""
    usage = f"%(prog)s {positional.upper() + ' ' if positional else ''}[flags]"
    parser = Parser(prog, usage, description, argument_default=argparse.SUPPRESS, allow_abbrev=False)
    parser.add_argument("--config", metavar="FILE", help="A YAML file of these settings. Flags win over it.")
    groups: dict[str, Any] = {"": parser}
    flags, open_ended = ["--config"], {}
    for name, annotation, default, explanation in fields_of(kind):
        if name == positional:
            count = "*" if typing.get_origin(annotation) is list else "?"
            parser.add_argument(name, metavar=name.upper(), nargs=count, help=explanation)
            continue
        if typing.get_origin(annotation) is dict:
            open_ended[name] = explanation
            continue
        if takes_options(annotation) or ("sweep" in field_types(kind) and name in ("methods", "scenarios")):
            owner = name.removesuffix("s")
            open_ended[owner] = f"One of the {owner}'s own options, with its value as in YAML."
        section = name.partition(".")[0] if "." in name else ""
        if section not in groups:
            groups[section] = parser.add_argument_group(section)
        flags.append("--" + name.replace("_", "-"))
        explanation = f"{explanation} {_shown(default)}".replace("%", "%%")
        groups[section].add_argument(flags[-1], dest=name, help=explanation, **_form(annotation))
    for name, explanation in open_ended.items():
        parser.add_argument(f"--{name}.KEY", metavar="VALUE", nargs="*", help=explanation)
    for flag in {argument.partition("=")[0] for argument in arguments} - {
        f"--{name}.KEY" for name in open_ended
    }:
        if flag.startswith(tuple(f"--{name}." for name in open_ended)):
            parser.add_argument(flag, nargs="*", action=_Option, help=argparse.SUPPRESS)

    parsed, unknown = parser.parse_known_args(arguments)
    if unknown and unknown[0].startswith("-"):
        raise unknown_name("flag", unknown[0].partition("=")[0], flags)
    if unknown:
        parser.error(f"Unexpected argument {unknown[0]!r}")
    values = vars(parsed)
    return kind.load(values.pop("config", None), **values)


def fields_of(
    group: Any, prefix: str = "", defaults: Any = None, every: bool = False
) -> Iterator[tuple[str, Any, Any, str]]:
    """The dotted name, type, default and explanation of each setting in a group and its subgroups.

    Those that cannot be flags are left out, unless `every` one is asked for.
    """
    group = group_of(group)
    documented = _docstrings(group) if dataclasses.is_dataclass(group) else {}
    fields = {field.alias or name: field for name, field in getattr(group, "model_fields", {}).items()}
    for name, annotation in field_types(group).items():
        field = fields.get(name)
        if defaults is not None:
            default = getattr(defaults, name)
        else:
            default = (
                None if field is None or field.is_required() else field.get_default(call_default_factory=True)
            )
        is_flag = field is None or NO_FLAG not in field.metadata
        if is_flag and field_types(annotation):
            yield from fields_of(annotation, f"{prefix}{name}.", default, every)
        elif is_flag or every:
            yield (
                prefix + name,
                annotation,
                default,
                (field.description if field else documented.get(name)) or "",
            )


def _docstrings(group: Any) -> dict[str, str]:
    """The strings that stand under a dataclass's fields."""
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(group))).body
    return {
        ast.unparse(field.target): str(text.value.value)
        for field, text in itertools.pairwise(getattr(definition, "body", []))
        if isinstance(field, ast.AnnAssign)
        and isinstance(text, ast.Expr)
        and isinstance(text.value, ast.Constant)
    }


def _form(annotation: Any) -> dict[str, Any]:
    """How argparse should take a type. Values stay text: the settings convert and check them."""
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType, typing.Annotated):
        return _form(parts[0])
    if annotation is bool:
        return {"action": argparse.BooleanOptionalAction}
    if origin in (list, tuple):
        return _form(parts[0]) | {"nargs": "+"}
    if origin is typing.Literal:
        typed = {str(part): part for part in parts}
        return {"metavar": "|".join(typed), "type": lambda text: typed.get(text, text)}
    return {"metavar": {int: "N", float: "X", str: "TEXT"}.get(annotation, "PATH")}


def _shown(default: Any) -> str:
    if default is None or default is False or default in ((), []):
        return ""
    values = default if isinstance(default, list | tuple) else [default]
    return f"[{' '.join(f'{value:g}' if isinstance(value, float) else str(value) for value in values)}]"
