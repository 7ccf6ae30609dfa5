"""A grid over settings, laid over the methods and scenarios of a study."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from saloc_torch.core.settings import with_value
from saloc_torch.errors import SalocError, unknown_name
from saloc_torch.methods.build import options_of
from saloc_torch.methods.plugins import option_names
from saloc_torch.methods.recipes import Recipe, resolve_method, saved, unwrapped
from saloc_torch.report.comparison_folder import is_of_method, is_option, swept_label
from saloc_torch.report.event_files import as_cell
from saloc_torch.simulation import scenarios as scenario_makers

MOST_RUNS = 100_000
OF_THE_STUDY = ("method", "methods", "scenario", "scenarios", "file", "seeds", "first_seed", "sweep")


class Point(NamedTuple):
    """One method on one scenario, under one choice of the sweep's values."""

    method: Recipe
    scenario: Recipe
    settings: Any
    """The study's, with the sweep's values. Points that differ in none of them share the object."""
    about: dict[str, Any]
    """Its first columns in results.csv: the labels `method` and `scenario`, and each key that applies."""


class _Variant(NamedTuple):
    recipe: Recipe
    name: str
    values: dict[str, Any]

    @property
    def label(self) -> str:
        return swept_label(self.name, self.cells)

    @property
    def cells(self) -> dict[str, Any]:
        return {key: as_cell(saved(value)) for key, value in self.values.items()}


def grid(
    settings: Any, methods: Mapping[str, Recipe], scenarios: Mapping[str, Recipe], seeds: int = 1
) -> list[Point]:
    """Every method on every scenario at every point of `settings.sweep`, scenario by scenario.

    An option applies to the methods or scenarios that take it, and the others are run once beside them.
    """
    sweep = settings.sweep
    for key, values in sweep.items():
        field = type(settings).model_fields.get(key)
        if key in OF_THE_STUDY or (field and field.exclude):
            raise SalocError(f"sweep: {key} is a setting of the whole study, and cannot be swept.")
        if len({swept_label("", {key: as_cell(saved(value))}) for value in values}) < len(values):
            raise SalocError(f"sweep: {key} has a value twice.")
    own = [key for key in sweep if is_of_method(key)]
    method_keys = _keys("method", methods, own, options_of)
    scenario_keys = _keys("scenario", scenarios, [key for key in sweep if key not in own], _scenario_options)
    counts = (
        sum(math.prod(len(sweep[key]) for key in keys) for keys in side.values())
        for side in (method_keys, scenario_keys)
    )
    if (count := math.prod(counts) * seeds) > MOST_RUNS:
        raise SalocError(f"That is {count:,} runs; the limit is {MOST_RUNS:,}.")

    checked = {"{}": settings}
    points = []
    for scenario, method in itertools.product(
        _variants(scenarios, scenario_keys, sweep, scenario_makers.resolve),
        _variants(methods, method_keys, sweep, resolve_method),
    ):
        values = method.values | scenario.values
        changes = {key: value for key, value in values.items() if not is_option(key)}
        if (which := repr(changes)) not in checked:
            checked[which] = settings.changed(**unwrapped(changes))
        about = {"method": method.label, "scenario": scenario.label}
        if sweep:
            about |= {"method_name": method.name, "scenario_name": scenario.name}
            about |= method.cells | scenario.cells
        points.append(Point(method.recipe, scenario.recipe, checked[which], about))
    return points


def _keys(
    what: str, recipes: Mapping[str, Recipe], keys: list[str], options: Callable[[Recipe], set[str] | None]
) -> dict[str, list[str]]:
    """Which of the keys apply to each recipe."""
    asked = {key: key.split(".")[1] for key in keys if is_option(key)}
    known = {name: options(recipe) if asked else set() for name, recipe in recipes.items()}
    taken = {
        name: set(asked.values()) if names is None else names - {"label"} for name, names in known.items()
    }
    for key, option in asked.items():
        if not any(option in names for names in taken.values()):
            raise unknown_name(
                "key to sweep", key, {f"{what}.{each}" for names in taken.values() for each in names}
            )
    return {name: [key for key in keys if key not in asked or asked[key] in taken[name]] for name in recipes}


def _scenario_options(recipe: Recipe) -> set[str] | None:
    if recipe.kind in ("name", "class"):
        return option_names(scenario_makers.SCENARIOS.find(recipe.name))
    return option_names(recipe.given) if callable(recipe.given) else set()


def _variants(
    recipes: Mapping[str, Recipe],
    keys: Mapping[str, list[str]],
    sweep: Mapping[str, list[Any]],
    resolve: Callable[[Any], Recipe],
) -> Iterator[_Variant]:
    for name, recipe in recipes.items():
        for chosen in itertools.product(*(sweep[key] for key in keys[name])):
            values, spec = dict(zip(keys[name], chosen, strict=True)), recipe.spec
            for key in filter(is_option, values):
                spec = with_value(spec, key, values[key], 1)
            yield _Variant(recipe if spec is recipe.spec else resolve(spec), name, values)
