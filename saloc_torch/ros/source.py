"""A ROS topic as the target of a flight."""

import contextlib
import os
import threading
import time
from collections import deque
from typing import Any

from saloc_torch.core.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.ros.runtime import spinnable

CLOCK_LIFETIME = 1.0  # seconds for which a message on /clock says that stamps are in simulated time
KEPT_SAMPLES = 1000


class TopicSource:
    """A `PositionSource`. A sample is as old as its stamp says, on /clock if that is published."""

    def __init__(self, topic: str) -> None:
        self._samples: deque[tuple[float, Array]] = deque(maxlen=KEPT_SAMPLES)
        self._simulated: tuple[float, float] | None = None
        self._complaint, self._complained, self._closing = "", 0.0, False
        with contextlib.ExitStack() as undo:
            node, executor = undo.enter_context(spinnable(f"saloc_fly_{os.getpid()}"))
            from rosgraph_msgs.msg import Clock

            from saloc_torch.ros import messages, topics

            headers = topics.Headers("", self._complain)

            def take(message: Any) -> None:
                arrived, now = time.monotonic(), self._now()
                if (stamp := headers.stamp(message, now, topic)) is not None:
                    self._samples.append((arrived - max(0.0, now - stamp), messages.position_of(message)))
                    self._complaint = ""

            node.create_subscription(Clock, "/clock", self._tell_time, topics.ANY_PUBLISHER)
            topics.subscribe(node, topic, topics.POSITION_TYPES, take, self._complain)
            self._thread = threading.Thread(
                target=self._spin, args=(executor,), name="saloc-ros", daemon=True
            )
            self._thread.start()
            self._resources = undo.pop_all()

    def read(self) -> list[tuple[float, Array]]:
        """The samples since the last call. Raises if the topic has given only unusable ones for a while."""
        if self._complaint and time.monotonic() - self._complained > CLOCK_LIFETIME:
            raise SalocError(self._complaint)
        return [self._samples.popleft() for _ in range(len(self._samples))]

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        self._resources.close()

    def _spin(self, executor: Any) -> None:
        while not self._closing:
            executor.spin_once(timeout_sec=0.1)

    def _tell_time(self, message: Any) -> None:
        self._simulated = time.monotonic(), message.clock.sec + 1e-9 * message.clock.nanosec

    def _now(self) -> float:
        if self._simulated and time.monotonic() - self._simulated[0] < CLOCK_LIFETIME:
            return self._simulated[1]
        return time.time()

    def _complain(self, complaint: str) -> None:
        if not self._complaint:
            self._complained = time.monotonic()
        self._complaint = complaint
