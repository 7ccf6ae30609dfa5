"""From a file's own axes to ours: x east or forward, y north or left, z up."""

import re
from collections.abc import Sequence

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Frame, UnreadableError, shown

# Our x, y and z in terms of the file's, and what the file's are.
FRAMES = {
    "z-up": ("x y z", "z up"),
    "enu": ("x y z", "east, north, up"),
    "ned": ("y x -z", "north, east, down, turned to east, north, up"),
    "frd": ("x -y -z", "forward, right, down, turned to forward, left, up"),
    "y-up": ("x -z y", "y up, turned to z up"),
    "camera": ("z -x -y", "right, down, forward, turned to forward, left, up"),
    "east-north-down": ("x y -z", "east, north, down, turned to east, north, up"),
    "wgs84": ("", "latitude, longitude and height, turned to metres east, north and up of the first fix"),
}
# Words that speak of another frame, and the frame that they suggest.
HINTS = {
    "ned": r"ned|north east down|x north|^down$|z (axis )?(is |points? |pointing |positive )?down(wards?)?"
    r"|vehicle (local position|(visual )?odometry)|time boot ms|vehiclename timestamp",
    "frd": r"frd",
    "y-up": r"y ?(axis )?(is |points? |pointing )?up|up( axis)?( is)? y|frame time seconds x y z",
    "camera": r"^(\w+ ){,4}optical frame$|rdf|y (axis )?(is |points? |pointing )?down",
}
GROUND, WELL_BELOW = 0.1, -0.3  # metres


def choose_frame(own: Frame, options: TrackOptions) -> Frame:
    """The user's frame, or else the file's. Latitude and longitude are never taken for metres."""
    if options.frame and (own.name != "wgs84" or options.frame == "wgs84"):
        return Frame(options.frame, "--track.frame")
    return own


def describe(frame: Frame) -> str:
    return f"{FRAMES[frame.name][1]} ({frame.source})"


def to_z_up(positions: Array, frame: Frame) -> Array:
    if frame.name == "wgs84":
        return _local_metres(positions)
    axes = FRAMES[frame.name][0].split()[: positions.shape[1]]
    columns = ["xyz".index(axis[-1]) for axis in axes]
    if max(columns) >= positions.shape[1]:
        raise UnreadableError(f"the frame {frame.name} needs x, y and z, but the track has two axes.")
    turned = positions.take(columns, axis=1)
    turned *= [-1.0 if axis[0] == "-" else 1.0 for axis in axes]
    return turned


def _local_metres(fixes: Array) -> Array:
    import pymap3d  # type: ignore[import-untyped]

    latitude, longitude = fixes[:, 0], fixes[:, 1]
    flat = fixes.shape[1] == 2 or np.isnan(fixes[:, 2]).all()
    height = np.zeros(len(fixes)) if flat else fixes[:, 2]
    # A receiver with no fix reports 0, 0.
    fixed = np.isfinite(fixes[:, :2]).all(axis=1) & fixes[:, :2].any(axis=1) & (abs(height) < 1e9)
    in_range = (abs(latitude) <= 90) & (abs(longitude) <= 360)
    if 2 * (fixed & in_range).sum() < fixed.sum():
        first = np.argmax(fixed & ~in_range)
        raise UnreadableError(
            f"{latitude[first]:.10g}, {longitude[first]:.10g} is no latitude and longitude in degrees."
        )
    local = np.full((len(fixes), 3), np.nan)
    if (fixed := fixed & in_range).any():
        known = latitude[fixed], longitude[fixed], height[fixed]
        local[fixed] = np.transpose(pymap3d.geodetic2enu(*known, *(axis[0] for axis in known)))
    local[:, 2] *= np.nan if flat else 1
    return local[:, : fixes.shape[1]]


def frame_doubts(frame: Frame, hints: Sequence[str], positions: Array) -> list[str]:
    """A warning if z is taken to point up, though a name or the motion itself suggests otherwise."""
    if frame.name != "z-up" or frame.source == "--track.frame":
        return []
    advice = "but z is read as up. Set --track.frame {} if that is wrong, or z-up if it is right."
    for hint in hints:
        words = " ".join(re.findall("[a-z]+", hint.lower()))
        for name, pattern in HINTS.items():
            if found := re.search(rf"\b({pattern})\b", words):
                return [f"'{shown(found[0])}' suggests another frame, {advice.format(name)}"]
    if positions[:, 2].max() < GROUND and np.median(positions[:, 2]) < WELL_BELOW:
        return [f"The target stays below the ground, as if z pointed down, {advice.format('ned')}"]
    return []
