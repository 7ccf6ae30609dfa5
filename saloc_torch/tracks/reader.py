"""Reads a recorded motion: the reader that recognises the file hands its samples to the one check."""

import contextlib
import decimal
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from saloc_torch.errors import SalocError
from saloc_torch.tracks.check import check, check_together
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
from saloc_torch.tracks.recording import EVERY_BODY, Recording, SeveralBodiesError, UnreadableError
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.track import Track

__all__ = ["TrackOptions", "find_tracks", "read_bodies", "read_track", "track_files", "track_from_array"]

BINARY_FORMATS = (rosbag, ulog, npy)
TEXT_FORMATS = (gpx, motive, vicon, qualisys, px4, crazyswarm, kitti)


def read_track(path: str | Path, options: TrackOptions | Mapping[str, Any] | None = None) -> Track:
    """The track in a file or a ROS 2 bag's folder. `options` settle what the file leaves open.

    Args:
        path: a file in any of the formats that are read.
        options: a `TrackOptions`, or a mapping of its fields.

    >>> import pathlib, tempfile
    >>> file = pathlib.Path(tempfile.mkdtemp(), "take.csv")
    >>> _ = file.write_text("t,x,y,z\\n5.0,0,0,900\\n5.1,40,0,900\\n")
    >>> read_track(file, {"length_unit": "mm"}).positions[-1].tolist()
    [0.04, 0.0, 0.9]
    """
    options = TrackOptions.load(options)
    with _reading(str(path)):
        return check(_read(Source(Path(path), options.column_names), options), options)


def read_bodies(
    path: str | Path, options: TrackOptions | Mapping[str, Any] | None = None
) -> dict[str, Track]:
    """Every body in a file, by name, in one frame. Each is in the scene from its `start`, on one clock.

    Args:
        path: a file or a ROS 2 bag's folder. If it does not name its one body, that name is empty.
        options: as for `read_track`, but `body` is not used.

    >>> import pathlib, tempfile
    >>> file = pathlib.Path(tempfile.mkdtemp(), "walkers.csv")
    >>> _ = file.write_text("t,id,x,y\\n0,ann,0,0\\n0.5,ann,0.4,0\\n0.5,bo,3,1\\n1,bo,3,1.4\\n")
    >>> {name: (track.start, track.flat) for name, track in read_bodies(file).items()}
    {'ann': (0.0, True), 'bo': (0.5, True)}
    """
    options = TrackOptions.load(options, body=None)
    with _reading(str(path)):
        source = Source(Path(path), options.column_names)
        try:
            recordings = [_read(source, options.changed(body=EVERY_BODY))]
        except SeveralBodiesError as several:
            read = several.read or (lambda name: _read(source, options.changed(body=name)))
            recordings = [replace(read(name), body=name) for name in several.names]
        return check_together(recordings, options)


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
    except SeveralBodiesError:
        raise
    except UnreadableError:
        if not gpx.recognises(source) and (kind := foreign.text_kind(source, bool(options.columns))):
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
