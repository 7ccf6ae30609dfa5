"""A teammate's message as bytes: a prefix, a header in JSON, plain arrays and a checksum. No code."""

import math
import struct
import zlib
from numbers import Integral
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pydantic
from pydantic import Field

from saloc_torch.core.arrays import Array
from saloc_torch.errors import MAX_HORIZON, SalocError
from saloc_torch.sensing.inbox import LATEST
from saloc_torch.sensing.lessons import Lesson

MESSAGE_FORMAT = 1
MAGIC = b"SLCT"
PREFIX = struct.Struct("<4sHII")  # the magic, the format, and the lengths of the whole and of the header
CHECKSUM = 4  # bytes
LARGEST = 1 << 26  # bytes
MOST_SIGHTINGS = 64
FURTHEST = 1e12  # metres
SIGHTING = np.dtype([("time", "<f8"), ("position", "<f8", 3), ("covariance", "<f4", 6)])
UPPER, SYMMETRIC = np.triu_indices(3), np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
ROUNDING = 1e-6  # of a covariance's trace, in float32

Name = str | int
Time = Annotated[float, Field(ge=-LATEST, le=LATEST)]
Length = Annotated[float, Field(ge=-FURTHEST, le=FURTHEST)]
Point = tuple[Length, Length, Length]
Count = Annotated[int, Field(ge=0, le=1 << 40)]
Dtype = Literal["<f2", "<f4", "<f8", "<i2", "<i4", "<i8", "|i1", "|u1", "|b1"]


class _Checked(pydantic.BaseModel, strict=True, frozen=True, extra="forbid", allow_inf_nan=False):
    pass


class Sender(_Checked, frozen=True):
    """Who speaks, and when."""

    name: Name
    method: int
    """The fingerprint of its predictor."""
    time: Time | None = None
    """Of its last command."""
    target: Name | None = None
    flat: bool = False
    """Whether it sees the target only in the plane."""
    experience: Annotated[float, Field(ge=0)] = 0.0
    """The seconds of the target's motion that it has learned from."""
    separation: Annotated[float, Field(ge=0, le=1e3)] = 0.0
    sides: tuple[Point, Point] | None = None
    """From the target to it, at the start of its plan and at the end."""


class _LessonHeader(_Checked, frozen=True):
    time: Time
    origin: Point
    ticks: dict[str, Count]
    arrays: dict[str, tuple[Dtype, Annotated[tuple[Count, ...], Field(max_length=8)]]]


class _Header(_Checked, frozen=True):
    sender: Sender
    plan: Annotated[int, Field(ge=0, le=MAX_HORIZON + 1)]
    sightings: Annotated[int, Field(ge=0, le=MOST_SIGHTINGS)]
    lesson: _LessonHeader | None = None


class Message(NamedTuple):
    sender: Sender
    plan: Array
    """Positions (horizon + 1, 3) from the sender's `time` on; or none of them."""
    times: Array
    positions: Array
    covariances: Array
    """Of the sender's own latest sightings."""
    lesson: Lesson | None = None
    checksum: bytes = b""


def checked_name(name: Any) -> str | int:
    if isinstance(name, bool) or not isinstance(name, str | Integral):
        raise SalocError(f"A Tracker's name is a text or a whole number, not {name!r}.")
    return str(name) if isinstance(name, str) else int(name)


def encode(message: Message) -> bytes:
    sightings, lesson, about = np.zeros(len(message.times), SIGHTING), message.lesson, None
    sightings["time"], sightings["position"] = message.times, message.positions
    sightings["covariance"] = message.covariances[:, *UPPER]
    arrays = [message.plan.astype("<f8"), sightings]
    if lesson:
        layout: Any = {name: (each.dtype.str, each.shape) for name, each in lesson.arrays.items()}
        origin = tuple(lesson.origin.tolist())
        about = _LessonHeader(time=lesson.time, origin=origin, ticks=lesson.ticks, arrays=layout)
        arrays += lesson.arrays.values()
    header = _Header(sender=message.sender, plan=len(message.plan), sightings=len(sightings), lesson=about)
    text, body = header.model_dump_json(exclude_defaults=True).encode(), [each.tobytes() for each in arrays]
    size = PREFIX.size + len(text) + sum(map(len, body)) + CHECKSUM
    content = b"".join((PREFIX.pack(MAGIC, MESSAGE_FORMAT, size, len(text)), text, *body))
    return content + zlib.crc32(content).to_bytes(CHECKSUM, "little")


def decode(given: Any) -> Message:
    """Raises unless all of it is sound."""
    data, length = _unwrapped(given)
    try:
        header = _Header.model_validate_json(data[:length])
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise _damaged(f"{'.'.join(map(str, first['loc']))[:80] or 'header'}: {first['msg']}") from None
    about = header.lesson
    layout = [("<f8", (header.plan, 3)), (SIGHTING, (header.sightings,))]
    plan, sightings, *arrays = _arrays(data[length:], layout + list(about.arrays.values() if about else ()))
    times, positions = sightings["time"], sightings["position"]
    covariances = sightings["covariance"].astype(float)[:, SYMMETRIC]
    if not all((abs(each) <= FURTHEST).all() for each in (plan, times, positions, covariances)):
        raise _damaged("a number in it is not finite, or is out of all range")
    covariances += ROUNDING * abs(covariances.trace(axis1=1, axis2=2))[:, None, None] * np.eye(3)
    if (np.linalg.eigvalsh(covariances) < 0).any():
        raise _damaged("a covariance in it has a negative variance")
    if len(plan) == 1 or (len(plan) and header.sender.time is None):
        raise _damaged("its plan has no time, or no steps")
    if any(np.isnan(each).any() for each in arrays):
        raise _damaged("what it has learned is not all numbers")
    lesson = None
    if about:
        learned = dict(zip(about.arrays, arrays, strict=True))
        lesson = Lesson(about.time, np.array(about.origin), about.ticks, learned)
    return Message(header.sender, plan, times, positions, covariances, lesson, bytes(given[-CHECKSUM:]))


def _unwrapped(given: Any) -> tuple[bytes, int]:
    """What lies between the prefix and the checksum, and the length of the header with which it begins."""
    if not isinstance(given, bytes | bytearray | memoryview):
        raise SalocError(f"A message is the bytes that share() gave, not a {type(given).__name__}.")
    if len(data := bytes(given)) < PREFIX.size + CHECKSUM or not data.startswith(MAGIC):
        raise SalocError(f"These {len(data)} bytes are not a message from share(), or it is damaged.")
    _, version, size, length = PREFIX.unpack_from(data)
    if version != MESSAGE_FORMAT:
        raise SalocError(f"This message has format version {version}; this version reads {MESSAGE_FORMAT}.")
    if size != len(data):
        hint = " If the link cut it short, use share(learned=False)" * (size > len(data))
        raise _damaged(f"it has {len(data)} bytes, and should have {size}.{hint}".removesuffix("."))
    if size > LARGEST:
        raise SalocError(f"A message can have {LARGEST} bytes at most, not {size}.")
    if zlib.crc32(data[:-CHECKSUM]) != int.from_bytes(data[-CHECKSUM:], "little"):
        raise _damaged("its checksum is wrong")
    return data[PREFIX.size : -CHECKSUM], length


def _arrays(data: bytes, layout: list[Any]) -> list[np.ndarray]:
    sizes = [np.dtype(kind).itemsize * math.prod(shape) for kind, shape in layout]
    if sum(sizes) != len(data) or any(max(shape, default=0) > LARGEST for _, shape in layout):
        raise _damaged("its arrays do not have the sizes that it states")
    arrays, start = [], 0
    for (kind, shape), size in zip(layout, sizes, strict=True):
        try:
            arrays.append(np.frombuffer(data, kind, math.prod(shape), start).reshape(shape).copy())
        except ValueError:
            raise _damaged("an array in it has an impossible shape") from None
        start += size
    return arrays


def _damaged(cause: str) -> SalocError:
    return SalocError(f"This message is damaged: {cause}.")
