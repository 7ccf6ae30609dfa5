"""Settings as ROS parameters: `mpc: {max_tilt: 0.2}` is `mpc.max_tilt`."""

import array
import json
from collections.abc import Iterator, Mapping
from typing import Any

from rcl_interfaces.msg import SetParametersResult

from saloc_torch.ros.settings import RosSettings

OF_ROS = ("use_sim_time", "start_type_description_service", "qos_overrides.")


def with_parameters(node: Any, settings: RosSettings) -> RosSettings:
    """The settings, with the node's parameters laid over them. From then on those are read-only."""
    changes: dict[str, Any] = {}
    for name, parameter in node.get_parameters_by_prefix("").items():
        if not name.startswith(OF_ROS):
            *sections, key = name.split(".")
            group = changes
            for section in sections:
                group = group.setdefault(section, {})
            group[key] = (
                list(parameter.value) if isinstance(parameter.value, array.array) else parameter.value
            )
    settings = settings.changed(**changes)
    for name, value in _flattened(settings.model_dump(mode="json")):
        if not node.has_parameter(name):
            node.declare_parameter(name, value)
    node.add_on_set_parameters_callback(_refuse_change)
    return settings


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list) and not (value and all(isinstance(part, float) for part in value)):
            yield prefix + key, json.dumps(value)  # ROS has no lists of mappings
        elif value is not None:
            yield prefix + key, value


def _refuse_change(parameters: list[Any]) -> Any:
    allowed = all(parameter.name.startswith(OF_ROS) for parameter in parameters)
    return SetParametersResult(successful=allowed, reason="" if allowed else "It is read once, at the start.")
