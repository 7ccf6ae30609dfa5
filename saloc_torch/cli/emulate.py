"""`saloc emulate`."""

import contextlib
import csv
from collections.abc import Callable
from pathlib import Path

from saloc_torch.errors import SalocError
from saloc_torch.flight.emulator import Emulator, EmulatorSettings
from saloc_torch.flight.emulator.drone import Truth


class EmulateSettings(EmulatorSettings):
    second: tuple[float, float] | None = None
    """Where a second drone stands, in m. It takes the next port, has no fault, and is called cf2."""
    truth: Path | None = None
    """A new CSV file for the drone's true state, 50 rows a second."""


SETTINGS = EmulateSettings


def main(settings: EmulateSettings) -> int:
    with contextlib.closing(Emulator(settings)) as emulator, contextlib.ExitStack() as stack:
        emulators = [emulator]
        if settings.second:
            port = settings.port and settings.port + 1
            second = settings.changed(port=port, start=settings.second, faults=(), seed=settings.seed + 1)
            emulators.append(stack.enter_context(Emulator(second, cameras=emulator.cameras)))
        if settings.truth:
            emulator.on_truth = _truth_writer(settings.truth, emulator, stack)
        with contextlib.suppress(KeyboardInterrupt):
            for each in emulators:
                print(f"A software Crazyflie is at {each.uri} and {each.radio_uri}")
            if cameras := emulator.cameras:
                print(f"Its cameras are at {cameras.server.uri}, and see {', '.join(cameras.names)}.")
            print("Ctrl-C stops it.", flush=True)
            emulator.serve()
    for name, each in zip(("It", "The second"), emulators, strict=False):
        truth, impact = each.drone.truth(), each.drone.airframe.hardest_impact
        place = f"({truth.x:.2f}, {truth.y:.2f}, {truth.z:.2f})"
        print(f"{name} is at {place} m. Its hardest landing was at {impact:.2f} m/s.")
    return 0


def _truth_writer(path: Path, emulator: Emulator, stack: contextlib.ExitStack) -> Callable[[Truth], None]:
    try:
        file = stack.enter_context(path.open("x", buffering=1, encoding="utf-8", newline=""))
    except OSError as error:
        raise SalocError(f"Cannot create {path}: {error.strerror}.") from None
    writer, cameras = csv.writer(file, lineterminator="\n"), emulator.cameras
    writer.writerow([*Truth._fields, *(f"rover_{axis}" for axis in "xyz" if cameras)])

    def write(truth: Truth) -> None:
        writer.writerow(round(value, 5) for value in (*truth, *(cameras.rover(truth.t) if cameras else ())))

    return write
