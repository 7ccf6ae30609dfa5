"""`saloc emulate`."""

import contextlib
import csv
from pathlib import Path

from saloc_torch.errors import SalocError
from saloc_torch.flight.emulator import Emulator, EmulatorSettings
from saloc_torch.flight.emulator.drone import Truth


class EmulateSettings(EmulatorSettings):
    truth: Path | None = None
    """A new CSV file for the drone's true state, 50 rows a second."""


SETTINGS = EmulateSettings


def main(settings: EmulateSettings) -> int:
    with contextlib.closing(Emulator(settings)) as emulator, contextlib.ExitStack() as files:
        if settings.truth:
            try:
                file = files.enter_context(
                    settings.truth.open("x", buffering=1, encoding="utf-8", newline="")
                )
            except OSError as error:
                raise SalocError(f"Cannot create {settings.truth}: {error.strerror}.") from None
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(Truth._fields)
            emulator.on_truth = lambda truth: writer.writerow(round(value, 5) for value in truth)
        with contextlib.suppress(KeyboardInterrupt):
            print(f"A software Crazyflie is at {emulator.uri} and {emulator.radio_uri}", flush=True)
            print("Ctrl-C stops it.", flush=True)
            emulator.serve()
    truth, impact = emulator.drone.truth(), emulator.drone.airframe.hardest_impact
    place = f"({truth.x:.2f}, {truth.y:.2f}, {truth.z:.2f})"
    print(f"It is at {place} m. Its hardest landing was at {impact:.2f} m/s.")
    return 0
