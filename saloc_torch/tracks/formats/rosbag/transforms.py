"""Follows a tf tree from a body up to a frame that stands still in the world."""

import re

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import LONGEST_BRIDGE
from saloc_torch.tracks.formats.rosbag.messages import Motion
from saloc_torch.tracks.recording import UnreadableError, shown

# By ROS's convention (REP 105), motion is smooth in `odom`, but jumps in `map` with each correction.
WORLD_FIXED = re.compile(r"(.*/)?odom(_\w+)?")


def in_world(body: str, moving: dict[str, Motion], fixed: dict[str, Motion]) -> Motion:
    """The body's positions in `odom` or the tree's root, at the times of the nearest transform that moves."""
    links, chain = fixed | moving, [body]
    while (
        (parent := links[chain[-1]].parent) in links
        and parent not in chain
        and not WORLD_FIXED.fullmatch(parent)
    ):
        chain.append(parent)
    pace = next((moving[name] for name in chain if name in moving), None)
    if pace is None:
        raise UnreadableError(f"{shown(body, 100)} is fixed in {shown(parent, 100)}, so it has no motion.")
    if len(chain) == 1:
        return pace
    positions = np.zeros((len(pace.stamps), 3))
    for name in chain:
        link = links[name]
        poses = link.poses if link is pace else _poses_at(link, pace) if name in moving else link.poses[-1:]
        positions = poses[:, :3] + _rotated(positions, poses[:, 3:])
    return pace._replace(poses=positions, parent=parent)


def _poses_at(link: Motion, pace: Motion) -> Array:
    """The link's poses at the stamps of another; NaN where none of its own is near."""
    if (link.poses == link.poses[0]).all():  # ROS 1 repeats its fixed transforms on /tf
        return link.poses[:1]
    if not (link.is_stamped and pace.is_stamped):  # the recorder's clock is then the only one they share
        link, pace = link._replace(stamps=link.received), pace._replace(stamps=pace.received)
    stamps, first = np.unique(link.stamps, return_index=True)
    if len(stamps) < 2:
        raise UnreadableError(f"a frame in {shown(link.parent, 100)} moves, but all its poses have one time.")
    poses = link.poses[first]
    # q and -q are one rotation, and only the nearer of the two may be interpolated.
    poses[1:, 3:] *= np.cumprod(np.where((poses[1:, 3:] * poses[:-1, 3:]).sum(axis=1) < 0, -1, 1))[:, None]
    known, wanted = (stamps - stamps[0]) / 1e9, (pace.stamps - stamps[0]) / 1e9
    between = np.column_stack([np.interp(wanted, known, column) for column in poses.T])
    after = np.clip(np.searchsorted(known, wanted), 1, len(known) - 1)
    span = np.maximum(known[after], wanted) - np.minimum(known[after - 1], wanted)
    longest = max(LONGEST_BRIDGE, 2.5 * float(np.median(np.diff(known))))
    between[(wanted < known[0]) | (wanted > known[-1]) | (span > longest)] = np.nan
    return between


def _rotated(points: Array, quaternions: Array) -> Array:
    """By quaternions of any length. Unlike SciPy's rotations, these may be missing."""
    axis, scalar = quaternions[:, :3], quaternions[:, 3:]
    with np.errstate(all="ignore"):
        turn = (
            2
            * np.cross(axis, np.cross(axis, points) + scalar * points)
            / (quaternions**2).sum(axis=1, keepdims=True)
        )
    return points + np.where(points.any(axis=1, keepdims=True), turn, 0)
