"""A real target whose positions come from a user's code."""

import socket
from collections.abc import Iterable
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from saloc_torch.flight.guardian.channel import Channel
from saloc_torch.flight.guardian.ending import reason_for
from saloc_torch.flight.guardian.messages import Refusal
from saloc_torch.sightings import Sample


@runtime_checkable
class PositionSource(Protocol):
    """Where a real target's positions come from, such as motion capture."""

    def read(self) -> Iterable[tuple[float, ArrayLike]]:
        """The measurements since the last call, if any, without waiting for more.

        Each is the `time.monotonic()` at which it was true, and a position in m in the pursuer's frame.
        """


def serve_source(source: PositionSource, wire: socket.socket) -> None:
    """Read the source whenever the guardian asks. Raises EOFError when that is gone."""
    guardian = Channel(wire)
    while True:
        guardian.receive()
        try:
            samples = [
                Sample(float(time), np.array(at, dtype=float).reshape(3)) for time, at in source.read()
            ]
        except BaseException as error:
            guardian.send(Refusal(f"The position source raised {reason_for(error)}"))
            return
        guardian.send(samples)
