"""Reads a recorded motion: the reader that recognises the file hands its samples to the one check."""

import contextlib
import decimal
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from saloc_torch.errors import SalocError
from saloc_torch.tracks.check import check
from saloc_torch.tracks.files import find_tracks, track_files
from saloc_torch.tracks.formats import (
    crazyswarm,
    foreign,
    gpx,
    kitti,
    motive,
    npy,
    plain,
    px4,
    qualisys,
    rosbag,
    ulog,
    vicon,
)
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Recording, UnreadableError
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.track import Track

__all__ = ["TrackOptions", "find_tracks", "read_track", "track_files", "track_from_array"]

BINARY_FORMATS = (rosbag, ulog, npy)
TEXT_FORMATS = (gpx, motive, vicon, qualisys, px4, crazyswarm, kitti)


def read_track(path: str | Path, options: TrackOptions | None = None) -> Track:
    """The track in a file or a ROS 2 bag's folder. `options` settle what the file leaves open."""
    options = options or TrackOptions()
    with _reading(str(path)):
        return check(_read(Source(Path(path), options.column_names), options), options)


def track_from_array(rows: ArrayLike, options: TrackOptions | None = None) -> Track:
    """The track in rows of t, x, y and maybe z, read and checked as a .npy file's would be."""
    options = options or TrackOptions()
    with _reading("Cannot use the track"):
        try:
            array = np.asarray(rows)
        except (TypeError, ValueError, RuntimeError):  # ragged rows, or a tensor on a GPU or with a gradient
            raise UnreadableError("it must be an array with rows of t, x, y and maybe z.") from None
        return check(npy.read_array(array, options), options)


def _read(source: Source, options: TrackOptions) -> Recording:
    for reader in BINARY_FORMATS:
        if reader.recognises(source):
            return reader.read(source, options)
    if source.path.is_dir():
        raise UnreadableError("this is a folder, but not of a ROS 2 bag; name a file in it.")
    if kind := foreign.binary_kind(source):
        raise UnreadableError(f"this is {kind}.")
    try:
        return next((reader for reader in TEXT_FORMATS if reader.recognises(source)), plain).read(
            source, options
        )
    except UnreadableError:
        if not gpx.recognises(source) and (kind := foreign.text_kind(source)):
            raise UnreadableError(f"this seems to be {kind}.") from None
        raise


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with decimal.localcontext(decimal.Context(prec=40)):  # whatever precision the caller has set
            yield
    except OSError as error:
        raise SalocError(f"Cannot read {name}: {error.strerror}.") from None
    except UnreadableError as error:
        raise SalocError(f"{name}{f', {error.place}' if error.place else ''}: {error}") from None
