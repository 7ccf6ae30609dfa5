"""How long the guardian delays a command, in a real flight of the emulator through the emulated Crazyradio.

A state goes from the guardian to the tracker, and its command comes back, is checked, and is put in the
radio's outbox. The delay is that whole time, less what the tracker itself took.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np


@contextlib.contextmanager
def stamping(owner: type, name: str, stamps: list[float], before: bool) -> Iterator[None]:
    """Note the time before or after each call of a method. All processes share this clock."""
    method: Callable[..., Any] = getattr(owner, name)

    def stamped(*arguments: Any) -> Any:
        began = time.monotonic()
        result = method(*arguments)
        stamps.append(began if before else time.monotonic())
        return result

    with mock.patch.object(owner, name, stamped):
        yield


def guard(file: str) -> None:
    """The guardian's process, with stamps."""
    from saloc_torch.flight.guardian.__main__ import main
    from saloc_torch.flight.guardian.chase import Chase

    asked: list[float] = []
    sent: list[float] = []
    with stamping(Chase, "_view", asked, before=True), stamping(Chase, "_decide", sent, before=False):
        main()
    np.save(file, (asked, sent))
    os._exit(0)


def fly(uri: str, duration: float, folder: Path) -> None:
    from saloc_torch import Flight, FlySettings
    from saloc_torch.flight import host
    from saloc_torch.flight.client import GuardianClient

    told: list[float] = []
    proposed: list[float] = []
    file, settings = folder / "stamps.npy", FlySettings(uri=uri, duration=duration, out=folder / "run")
    with (
        mock.patch.object(
            host, "PROGRAM", ["-c", f"import {Path(__file__).stem} as b; b.guard({str(file)!r})"]
        ),
        stamping(GuardianClient, "state", told, before=False),
        stamping(GuardianClient, "propose", proposed, before=True),
        Flight(settings) as flight,
    ):
        summary = flight.fly(draw=False).summary
    if summary["status"] != "finished":
        sys.exit(f"The flight was {summary['status']}: {summary['reason']}")
    asked, sent = np.load(file)
    own = np.subtract(proposed, told)
    print(f"{len(own)} commands, in ms      median   99%     most")
    for name, seconds in (("the guardian adds", sent - asked - own), ("the tracker takes", own)):
        print(f"{name:<24}", *(f"{1e3 * value:7.2f}" for value in np.percentile(seconds, (50, 99, 100))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=60.0)
    duration = parser.parse_args().duration
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    command = [sys.executable, "-m", "saloc_torch", "emulate", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as emulator:
        try:
            assert emulator.stdout
            uri = next(word for word in emulator.stdout.readline().split() if word.startswith("radio://"))
            with tempfile.TemporaryDirectory() as folder:
                fly(uri.rstrip(".,"), duration, Path(folder))
        finally:
            emulator.terminate()
            emulator.communicate()


if __name__ == "__main__":
    main()
