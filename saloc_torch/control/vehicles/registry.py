"""Vehicles by name."""

from typing import Any

from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.errors import SalocError
from saloc_torch.methods.plugins import Registry, check_options, make
from saloc_torch.methods.recipes import resolve_vehicle

DEFAULT_VEHICLE = "crazyflie"
VEHICLES = Registry(
    "vehicle",
    "saloc_torch.vehicles",
    {
        "crazyflie": "saloc_torch.control.vehicles.crazyflie:DroneModel",
        "unicycle": "saloc_torch.control.vehicles.unicycle:Unicycle",
        "velocity": "saloc_torch.control.vehicles.velocity:VelocityControlled",
    },
)


def make_vehicle(choice: Any) -> Vehicle:
    """The vehicle that a name, a class, its path, or a mapping with `name` and parameters describes."""
    if isinstance(choice, Vehicle):
        return choice
    recipe = resolve_vehicle(choice)
    maker = recipe.given if recipe.kind == "object" else VEHICLES.find(recipe.name)
    options = {
        key: tuple(value) if isinstance(value, list) else value for key, value in recipe.options.items()
    }
    if callable(maker):
        check_options(recipe.label, maker, options)
    if not isinstance(vehicle := make(recipe.label, maker, options) if callable(maker) else maker, Vehicle):
        raise SalocError(
            f"The vehicle {recipe.label} is a {type(vehicle).__name__}, not a saloc_torch.Vehicle."
        )
    return vehicle


def describe(vehicle: Vehicle) -> Any:
    """A mapping that a settings file can hold, if the vehicle's class has a name; or else the vehicle."""
    for name, location in VEHICLES.built_in.items():
        if location == f"{type(vehicle).__module__}:{type(vehicle).__name__}":
            usual = type(vehicle)()
            changed = {key: now for key, was in vars(usual).items() if (now := getattr(vehicle, key)) != was}
            return {"name": name, **vehicle.named_parameters, **changed} if changed else name
    return vehicle
