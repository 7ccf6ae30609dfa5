"""ROS 1 and ROS 2 bags, with no ROS installed: poses, odometry, points, fixes and tf."""

import re

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.formats.rosbag import storage
from saloc_torch.tracks.formats.rosbag.messages import (
    TRANSFORMS,
    Motion,
    holds_bodies,
    holds_positions,
    read_motions,
)
from saloc_torch.tracks.formats.rosbag.transforms import in_world
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Frame, Recording, UnreadableError, choose, listed, record, shown
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.time_units import EPOCH_SECONDS

# ROS's convention (REP 103) is z up, but for frames whose names end so.
FRAME_SUFFIXES = {"ned": r"(.*[_/])?ned", "frd": r"(.*[_/])?frd", "camera": r".*_optical(_frame)?"}


def recognises(source: Source) -> bool:
    return (
        bool(storage.bag_files(source.path))
        if source.path.is_dir()
        else storage.kind_of(source.start) is not None
    )


def read(source: Source, options: TrackOptions) -> Recording:
    with storage.Bag(source.path) as bag:
        topics = {topic.name: topic for topic in bag.topics if holds_positions(topic)}
        if not topics:
            found = listed(f"{topic.name} ({topic.type})" for topic in bag.topics) or "no messages"
            cut = ", and it is cut short" * bag.is_cut_short
            raise UnreadableError(
                f"this is a ROS bag with no poses, odometry, points, fixes or tf{cut}; it has {found}."
            )
        moving = [name for name in topics if not name.endswith("tf_static")] or list(topics)
        with_bodies = [name for name in moving if options.body and holds_bodies(topics[name])]
        name, note = choose("topic", topics, options.topic, with_bodies or moving)
        topic = topics[name]
        motions = read_motions(bag, topic)
        is_tree = topic.type in TRANSFORMS
        fixed = read_motions(bag, topics[f"{name}_static"]) if is_tree and f"{name}_static" in topics else {}
    if not motions:
        raise UnreadableError(f"{shown(name, 100)} holds no position.")
    notes = [f"Format: {bag.description}", f"{note}, of {shown(topic.type, 100)}"]
    body = next(iter(motions))
    if any(motions):
        body, note = choose("body", fixed | motions, options.body, motions)
        notes.append(note)
    motion = in_world(body, motions, fixed) if is_tree else motions[body]
    times, epoch, clock = _times(motion)
    frame, warnings = _frame(motion, options)
    recording = record(times, motion.poses[:, :3], "message", [*notes, clock], frame, options)
    recording.warnings += warnings + bag.warnings
    recording.hints, recording.body, recording.epoch = [motion.parent, name], body, epoch
    return recording


def _times(motion: Motion) -> tuple[Array, float, str]:
    """Seconds from the middle stamp, that stamp, and a note."""
    stamps, note = motion.stamps, "Time: the messages' stamps"
    if not motion.is_stamped:
        stamps, note = motion.received, "Time: when the messages were recorded, as they have no stamps"
    middle = np.sort(stamps)[len(stamps) // 2]
    never_set = (stamps == 0) & (middle > EPOCH_SECONDS[0] * 1e9)
    return np.where(never_set, np.nan, (stamps - middle) / 1e9), middle / 1e9, note


def _frame(motion: Motion, options: TrackOptions) -> tuple[Frame, list[str]]:
    if motion.frame:
        return motion.frame, []
    parent = shown(motion.parent, 100)
    for name, pattern in FRAME_SUFFIXES.items():
        if re.fullmatch(pattern, motion.parent.lower()):
            doubt = f"By its name, the frame {parent} is read as {name}. If it is not, set --track.frame."
            return Frame(name, f"the name {parent}"), [doubt] * (not options.frame)
    return Frame("z-up", f"ROS's convention{f', in {parent}' * bool(parent)}"), []
