"""What a format's reader hands to the check, or raises."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from saloc_torch.core.arrays import Array
from saloc_torch.errors import unknown_name
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.units import METRES

MOST_LISTED = 60
EVERY_BODY = "*"
"""As `TrackOptions.body`, asks a reader for all of its bodies."""


class UnreadableError(Exception):
    """A cause, and the line or other place that shows it; `read_track` adds the path."""

    def __init__(self, cause: str, place: int | str | None = None) -> None:
        super().__init__(cause)
        self.place = f"line {place}" if isinstance(place, int) else place


class SeveralBodiesError(UnreadableError):
    """The file holds these bodies, and none was picked. `read` gives one without reading the file again."""

    def __init__(self, names: Collection[str], read: Callable[[str], "Recording"] | None = None) -> None:
        super().__init__(f"the file holds {len(names)} bodies: {listed(names)}; pick one with --track.body.")
        self.names, self.read = names, read


class Frame(NamedTuple):
    """Where a file's axes point, as a value of `TrackOptions.frame`, and what says so."""

    name: str
    source: str


ASSUMED = Frame("z-up", "assumed")


@dataclass(frozen=True)
class Samples:
    times: Array
    """Seconds from any origin, in the file's order; NaN where missing."""
    positions: Array
    """Metres along the file's own axes, or degrees and metres; (samples, 2 or 3)."""
    numbers: NDArray[np.int64]
    """Where each one is in the file."""
    counted_in: str = "line"

    def __getitem__(self, chosen: NDArray[np.int64] | NDArray[np.bool_]) -> Self:
        return replace(
            self, times=self.times[chosen], positions=self.positions[chosen], numbers=self.numbers[chosen]
        )

    def place(self, index: int | np.integer) -> str:
        return f"{self.counted_in} {self.numbers[index]}"


@dataclass
class Recording:
    """A file's samples as they stand, and what its format says about them."""

    samples: Samples
    notes: list[str]
    """How the file was read. They name each flag that took effect, so the check can warn of the others."""
    warnings: list[str] = field(default_factory=list)
    frame: Frame = ASSUMED
    hints: list[str] = field(default_factory=list)
    """Names and remarks in the file that may speak of another frame."""
    length_unit: str = "m"
    """The unit that the positions were converted from."""
    time_unit: str | None = None
    """The unit that the times were converted from, unless it is beyond doubt."""
    period: float | None = None
    """Seconds after which the clock starts again from zero."""
    body: str = ""
    """The name of what moved, if the file has one."""
    epoch: float = 0.0
    """Where the samples' time 0 is on the clock that the file's bodies share, in seconds."""


def record(
    times: Array, positions: Array, counted_in: str, notes: list[str], frame: Frame, options: TrackOptions
) -> Recording:
    """The recording of arrays from a format that has metres, unless the user knows better."""
    unit = options.length_unit or "m"
    scale = np.full(positions.shape[1], float(METRES[unit]))
    if (options.frame or frame.name) == "wgs84":
        scale[:2] = 1
    samples = Samples(times, positions * scale, np.arange(1, len(times) + 1), counted_in)
    source = "--track.length-unit" if options.length_unit else "assumed" if frame is ASSUMED else "the format"
    return Recording(samples, [*notes, f"Lengths: in {unit} ({source})"], frame=frame, length_unit=unit)


def choose(
    kind: str, names: Collection[str], wanted: str | None, likely: Collection[str] = ()
) -> tuple[str, str]:
    """The body or topic that the user wants, or else the only one among the `likely` or all; and a note."""
    if wanted is None or wanted == EVERY_BODY:
        found = list(likely or names)
        if len(found) > 1 and kind == "body":
            raise SeveralBodiesError(found)
        if len(found) > 1:
            raise UnreadableError(
                f"the file holds {len(found)} {kind}s: {listed(found)}; pick one with --track.{kind}."
            )
        return found[0], f"{kind.capitalize()}: {listed(found)}"
    found = [name for name in names if name.strip("/") == wanted.strip("/")]
    # Motion capture names a marker `subject:marker`; either part will do, if it leaves no doubt.
    found = found or [name for name in names if wanted in name.split(":")]
    if len(found) != 1:
        known = [shown(name, 100) for name in (found or names)][:MOST_LISTED]
        raise UnreadableError(f"--track.{kind}: {unknown_name(kind, wanted, known)}")
    return found[0], f"{kind.capitalize()}: {listed(found)} (--track.{kind})"


def of_one_body(
    recording: Recording, bodies: Array, names: Mapping[str, float], wanted: str | None
) -> Recording:
    """The part of a table's rows whose number in `bodies` stands for the wanted name."""

    def read(name: str, note: str | None = None) -> Recording:
        samples, notes = (
            recording.samples[bodies == names[name]],
            [*recording.notes, note or f"Body: {shown(name)}"],
        )
        return replace(recording, samples=samples, notes=notes, body=name)

    try:
        return read(*choose("body", names, wanted))
    except SeveralBodiesError:
        raise SeveralBodiesError(names, read) from None


def listed(names: Iterable[str]) -> str:
    texts = [shown(name, 100) for name in names]
    return ", ".join(texts[:MOST_LISTED]) + f" and {len(texts) - MOST_LISTED} more" * (
        len(texts) > MOST_LISTED
    )


def shown(text: str, most: int = 40) -> str:
    """Text from the file, made safe and short enough for a message."""
    printable = "".join(char if char.isprintable() else " " for char in text.strip()[:most])
    return printable + ("..." if len(text.strip()) > most else "")


def rows_of(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
