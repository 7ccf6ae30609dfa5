"""What a user names as a method or a scenario, taken apart once. Nothing here imports torch."""

import inspect
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from saloc_torch.core.settings import OBJECT_MARK, is_sequence, plain, read_yaml
from saloc_torch.errors import MAX_EXPERTS, SalocError

CHECKPOINT_SUFFIX = ".ckpt"
LEARNED = {CHECKPOINT_SUFFIX: "checkpoint", ".npz": "network"}  # files that are methods
YAML_SUFFIXES = (".yaml", ".yml")


class Given:
    """A user's object inside settings, which neither copy, compare nor save it."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @property
    def name(self) -> str:
        value = getattr(self.value, "func", self.value)  # of a functools.partial
        if inspect.isclass(value) or inspect.isroutine(value):
            return str(value.__name__).strip("<>")
        if isinstance(label := getattr(value, "label", None), str):
            return label
        return (
            "track"
            if hasattr(value, "__array__") or isinstance(value, list | tuple)
            else type(value).__name__
        )


def _leaves_changed(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, Mapping):
        return {key: _leaves_changed(part, change) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_leaves_changed(part, change) for part in value)
    return change(value)


def _held(value: Any) -> Any:
    """The value as plain data, with each object in a `Given`."""
    if (is_sequence(value) or isinstance(value, tuple)) and value and not isinstance(value[0], str | Mapping):
        return Given(value)  # the rows of a track
    held = _wrapped(_arrays_listed(plain(value, "This")))
    if not isinstance(held, str | dict | Given):
        raise SalocError(f"must be a name, a mapping with `name`, or an object, not {value!r}.")
    return held


def _arrays_listed(spec: Any) -> Any:
    """With a named maker's vectors as lists, which a file can hold. A user's class gets what it was given."""
    if type(spec) in (list, tuple):
        return type(spec)(map(_arrays_listed, spec))
    if not isinstance(spec, dict):
        return spec
    is_named = isinstance(name := spec.get("name"), str) and ":" not in name
    return {
        key: part.tolist() if is_named and getattr(part, "ndim", 2) < 2 else _arrays_listed(part)
        for key, part in spec.items()
    }


def _wrapped(value: Any) -> Any:
    return _leaves_changed(
        value, lambda leaf: leaf if isinstance(leaf, str | int | float | Given | None) else Given(leaf)
    )


def unwrapped(value: Any) -> Any:
    """The value with the user's objects in place of their `Given`s."""
    return _leaves_changed(value, lambda leaf: leaf.value if isinstance(leaf, Given) else leaf)


def saved(value: Any) -> Any:
    """The value as a file holds it, with objects by name."""
    return _leaves_changed(value, lambda leaf: OBJECT_MARK + leaf.name if isinstance(leaf, Given) else leaf)


Choice = Annotated[
    str | Any, pydantic.PlainValidator(_held), pydantic.PlainSerializer(saved, when_used="json")
]
"""A setting that takes a name, a mapping with `name` and options, or an object."""


def _swept(given: Any, prefix: str = "") -> dict[str, list[Any]]:
    """The values of each dotted key, from mappings that may be nested."""
    if not isinstance(given, Mapping):
        raise SalocError(f"must map each setting to its values, as in {{noise: [0.01, 0.1]}}, not {given!r}.")
    sweep: dict[str, list[Any]] = {}
    for key, values in given.items():
        values = values.tolist() if hasattr(values, "tolist") else values
        if isinstance(values, Mapping):
            sweep |= _swept(values, f"{prefix}{key}.")
        elif is_sequence(values) and values:
            listed = [each.tolist() if hasattr(each, "tolist") else each for each in values]
            sweep[f"{prefix}{key}"] = _wrapped(plain(listed, str(key)))
        else:
            raise SalocError(f"{prefix}{key} needs a list of values, not {values!r}.")
    return sweep


Sweep = Annotated[
    dict[str, list[Any]],
    pydantic.PlainValidator(lambda given: _swept(given)),
    pydantic.PlainSerializer(saved, when_used="json"),
]
"""A setting that gives other settings several values each."""


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to make a method or a scenario, from any folder: YAML is read in, and paths are absolute."""

    kind: Literal["name", "class", "checkpoint", "network", "track", "object"]
    name: str
    options: dict[str, Any]
    """A method's `experts` are recipes too, and so are the `parts` of `switching`."""
    label: str
    """What reports call it."""
    spec: Any
    """What settings hold of it."""
    file: str | None = None
    given: Any = None

    def parts(self) -> Iterator["Recipe"]:
        """This recipe, and those within it."""
        yield self
        if key := _nested(self.name, self.options):
            for inner in self.options[key]:
                yield from inner.parts()

    @property
    def objects(self) -> list[Any]:
        """The user's objects in it, which no settings file can hold."""
        leaves: list[Any] = []
        _leaves_changed(self.spec, leaves.append)
        return [leaf.value for leaf in leaves if isinstance(leaf, Given)]

    def moved(self, place: Callable[["Recipe"], str]) -> "Recipe":
        """The recipe with each of its files at another `place`."""
        options = dict(self.options)
        if key := _nested(self.name, options):
            options[key] = [inner.moved(place) for inner in options[key]]
        if self.file is None:
            return replace(self, options=options)
        file = place(self)
        return replace(self, options=options, file=file, name=file + self.name.removeprefix(self.file))


def resolve_method(method: Any) -> Recipe:
    """The recipe of a name, class path, YAML file, checkpoint, mapping, predictor, class or function."""
    return _resolved("method", method, None)


def resolve_scenario(scenario: Any, names: Collection[str]) -> Recipe:
    """The recipe of one of `names`, a class path, a track's file, a mapping or an object."""
    return _resolved("scenario", scenario, names)


def resolve_vehicle(vehicle: Any) -> Recipe:
    """The recipe of a name, a class path, a mapping, a `Vehicle` or its class."""
    return _resolved("vehicle", vehicle, None)


def labelled(what: str, choices: Sequence[Any], resolve: Callable[[Any], Recipe]) -> dict[str, Recipe]:
    """Recipes by distinct labels. Files of one name go by their paths, and such objects by number."""
    recipes = [resolve(choice) for choice in choices]
    clashes, found = Counter(recipe.label for recipe in recipes), {}
    for number, (choice, recipe) in enumerate(zip(choices, recipes, strict=True), 1):
        label = recipe.label
        if clashes[label] > 1 and not isinstance(choice, dict):
            label = choice if isinstance(choice, str) else f"{label} ({number})"
        if label in found:
            raise SalocError(
                f"The {what} {label!r} is listed {clashes[recipe.label]} times; "
                "give each a `label` of its own."
            )
        found[label] = recipe
    return found


def _resolved(
    what: str,
    value: Any,
    scenarios: Collection[str] | None,
    within: tuple[Path, ...] = (),
    room: int = MAX_EXPERTS,
) -> Recipe:
    """`within` are the YAML files that led here, and `room` is for how many more recipes it may hold."""
    try:
        spec = _held(value)
    except SalocError as error:
        raise SalocError(f"The {what} {str(error).removeprefix('This ')}") from None
    if isinstance(named := _split(spec)[0], str) and named.endswith(YAML_SUFFIXES):
        if (path := Path(named).resolve()) in within:
            raise SalocError(f"{named} names itself{f', through {within[-1].name}' * (within[-1] != path)}.")
        return _resolved(what, _described(named) | _split(spec)[1], scenarios, (*within, path), room)
    _leaves_changed(spec, lambda leaf: _refuse_lost_object(what, leaf))
    if (
        isinstance(spec, dict) and spec.get("name") == "growing" and "expert" in spec
    ):  # a pool of one, at first
        spec = {key: value for key, value in spec.items() if key != "expert"} | {"experts": [spec["expert"]]}
    head, held = _split(spec)
    options = unwrapped(held)
    kind, name, label, file = _identify(head, scenarios)
    pinned: Any = head if isinstance(head, Given) else name
    if isinstance(spec, dict):
        pinned = spec | {"name": pinned}
    if key := _nested(name, options):
        if not isinstance(held[key], list | tuple):
            raise SalocError(f"{label}'s {key} must be a list, not {options[key]!r}.")
        options[key], room = [], room - len(held[key])
        for inner in held[key]:
            if room < 0:
                raise SalocError(f"A {what} may have {MAX_EXPERTS} {key} in all, and {label} has more.")
            options[key].append(_resolved(what, inner, scenarios, within, room))
            room -= len(list(options[key][-1].parts())) - 1
        pinned[key] = [inner.spec for inner in options[key]]
    given = head.value if isinstance(head, Given) else None
    return Recipe(kind, name, options, str(options.get("label", label)), pinned, file, given)


def _nested(name: str, options: Collection[str]) -> str | None:
    """The option that holds recipes, if there is one."""
    key = "parts" if name == "switching" else "experts"
    return key if key in options else None


def _split(spec: Any) -> tuple[str | Given, dict[str, Any]]:
    if not isinstance(spec, dict):
        return spec, {}
    if not isinstance(spec.get("name"), str | Given):
        raise SalocError(f"Expected a name, or a mapping with `name` and options, not {saved(spec)!r}.")
    return spec["name"], {key: value for key, value in spec.items() if key != "name"}


def _identify(head: str | Given, scenarios: Collection[str] | None) -> tuple[Any, str, str, str | None]:
    """The kind, name, label and file."""
    if isinstance(head, Given):
        return "object", head.name, head.name, None
    path = Path(head)
    if scenarios is None and (kind := LEARNED.get(path.suffix)):
        # With its folder, since the stems of most such files are alike.
        return kind, (file := _pinned(path)), "/".join(Path(file).with_suffix("").parts[-2:]), file
    if ":" in path.name and not path.exists():
        module, _, attribute = head.rpartition(":")
        code = _pinned(Path(module)) if module.endswith(".py") else None
        return "class", f"{code or module}:{attribute}", attribute, code
    if (
        scenarios is not None
        and head not in scenarios
        and (path.exists() or path.suffix or path.name != head)
    ):
        return "track", (file := _pinned(path)), path.stem, file
    return "name", head, head, None


def _pinned(path: Path) -> str:
    """Absolute, unless it is missing: then the error should show what the user wrote."""
    return str(path.absolute() if path.exists() else path)


def _described(file: str) -> dict[str, Any]:
    values = read_yaml(Path(file))
    described = values.get("method", values)
    if isinstance(described, str):
        described = {"name": described}
    if not isinstance(described, dict) or "name" not in described:
        raise SalocError(f"{file} describes no method: it needs `name:`, at the top or under `method:`.")
    return {"label": Path(file).stem, **described}


def _refuse_lost_object(what: str, leaf: Any) -> None:
    if isinstance(leaf, str) and leaf.startswith(OBJECT_MARK):
        raise SalocError(
            f"These settings cannot be repeated: their {what} held {leaf.removeprefix(OBJECT_MARK)}, "
            f"a Python object that no file can store. Give the {what} again."
        )
