"""What no method changes is worked out once: a target that does not react, and the shadow that follows it."""

import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import Any

from saloc_torch.experiments.run import Simulation
from saloc_torch.simulation.targets import DroneTarget

KEPT_WORLDS = 24
LONGEST_SHARED = 300.0  # seconds; a world takes about 70 kB for each


class Tape:
    """The results of a method's calls in order, for callers who would all make the same calls."""

    def __init__(self) -> None:
        self._function: Callable[..., Any] | None = None
        self._results: list[Any] = []

    def stand_in(self, owner: object, method: str) -> None:
        """Replace an object's method. Only that of the first object is ever called."""
        recorded = self._function = self._function or getattr(owner, method)
        turns, results = itertools.count(), self._results

        def play(*arguments: Any) -> Any:
            if (turn := next(turns)) == len(results):
                results.append(recorded(*arguments))
            return results[turn]

        setattr(owner, method, play)


@functools.lru_cache(KEPT_WORLDS)
def _tapes(world: Hashable, thread: int) -> tuple[Tape, Tape]:
    return Tape(), Tape()


def share_world(simulation: Simulation, world: Hashable) -> None:
    """Have a simulation take its target's flight and its shadow from any other in the same `world`."""
    if simulation.followed.duration <= LONGEST_SHARED:
        flight, shadow = _tapes(
            world, threading.get_ident()
        )  # a cluster's worker may do several jobs at once
        shadow.stand_in(simulation.shadow, "step")
        if isinstance(simulation.followed.target, DroneTarget):
            flight.stand_in(simulation.followed.target, "fly")


def forget_worlds() -> None:
    """After a run has raised, since a tape may have been left in the middle of a call."""
    _tapes.cache_clear()
