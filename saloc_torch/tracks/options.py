"""What a user may say about a track file that the file leaves open."""

from typing import Literal

import pydantic

from saloc_torch.core.settings import Settings, is_sequence


class TrackOptions(Settings):
    """How to read a track file. Each is taken from the file unless set.

    >>> TrackOptions(columns=["t", "px", "py"], length_unit="mm").columns
    't,px,py'
    """

    columns: str | None = None
    """The time, x, y and z columns, by name or by number from 1: t,px,py,pz or 1,2,3,4. No z for 2-D."""
    length_unit: Literal["m", "dm", "cm", "mm", "km", "in", "ft"] | None = None
    """The unit of the positions. Unset: the file's, or else metres."""
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d"] | None = None
    """The unit of the times. Unset: the file's, or else what their size shows."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, for a file in which 1,234 could be read two ways."""
    body: str | None = pydantic.Field(default=None, min_length=1, coerce_numbers_to_str=True)
    """The body, marker or tf frame to follow, in a file that holds several."""
    topic: str | None = pydantic.Field(default=None, min_length=1)
    """The topic to follow, in a ROS bag or a PX4 log."""
    frame: Literal["z-up", "enu", "ned", "frd", "y-up", "camera", "wgs84"] | None = None
    """Where the file's axes point. Unset: as its format has them, or else z up."""
    rate: float | None = pydantic.Field(default=None, ge=1e-3, le=1e5)
    """Frames a second, for a file that has frame numbers or no times at all."""

    @pydantic.field_validator("columns", mode="before")
    @classmethod
    def _three_or_four(cls, columns: object) -> object:
        if is_sequence(columns):
            columns = ",".join(map(str, columns))
        if isinstance(columns, str):
            names = [name.strip() for name in columns.split(",")]
            if len(names) not in (3, 4) or not all(names):
                raise ValueError(f"must list time, x, y and maybe z, as in t,x,y,z, not {columns!r}.")
        return columns

    @property
    def column_names(self) -> list[str]:
        return [name.strip() for name in self.columns.split(",")] if self.columns else []
