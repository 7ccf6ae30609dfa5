"""The one check that every format's samples pass through to become a track."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.check.cleaning import FLAT_HEIGHT, clean
from saloc_torch.tracks.check.frames import choose_frame, describe, frame_doubts, to_z_up
from saloc_torch.tracks.check.review import review
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Recording, UnreadableError, listed, shown
from saloc_torch.tracks.track import Track

CITED_OPTIONS = {"columns", "length_unit", "time_unit", "body", "topic", "frame", "rate"}


def check(recording: Recording, options: TrackOptions) -> Track:
    """The recording with z up and its flaws mended, and a warning of each change and doubt."""
    return replace(_checked(recording, options, recording.samples.positions[:0]), start=0.0)


def check_together(recordings: Sequence[Recording], options: TrackOptions) -> dict[str, Track]:
    """The tracks of several bodies, from one origin in space and in time."""
    seen = [each for each in recordings if _sightings(each) > 1] or recordings[:1]
    warnings = []
    if left_out := [each.body for each in recordings if _sightings(each) < 2]:
        warnings.append(f"Left out the bodies that were seen less than twice: {listed(left_out)}.")
    if len(frames := {each.frame.source: each for each in seen}) > 1:
        raise UnreadableError(f"the bodies are not in one frame: {listed(frames)}.")
    tracks = {}
    for each in seen:
        try:
            tracks[each.body] = _checked(each, options, seen[0].samples.positions)
        except UnreadableError as error:
            raise UnreadableError(
                f"body {shown(each.body)}: {error}" if each.body else str(error), error.place
            ) from None
    starts = np.array([track.start for track in tracks.values()])
    starts = np.unwrap(starts, period=seen[0].period) if seen[0].period else starts
    return {
        name: replace(track, start=round(start, 6), warnings=(*track.warnings, *warnings))
        for (name, track), start in zip(tracks.items(), (starts - starts.min()).tolist(), strict=True)
    }


def _sightings(recording: Recording) -> int:
    samples = recording.samples
    return len(np.unique(samples.times[np.isfinite(samples.times + samples.positions[:, :2].sum(axis=1))]))


def _checked(recording: Recording, options: TrackOptions, anchor: Array) -> Track:
    """The track, with its `start` on the file's clock. Fixes are measured from the first of `anchor`."""
    frame, raw = choose_frame(recording.frame, options), recording.samples
    anchor = anchor if frame.name == "wgs84" else raw.positions[:0]
    upright = replace(raw, positions=to_z_up(np.vstack([anchor, raw.positions]), frame)[len(anchor) :])
    samples, changes = clean(upright, recording.period)
    doubts, wild = review(samples, recording)
    rate = 1 / np.median(np.diff(samples.times))
    flat = f"; 2-D, at a height of {FLAT_HEIGHT:g} m" * (upright.positions.shape[1] == 2)
    notes = (
        *recording.notes,
        f"Frame: {describe(frame)}{flat}",
        f"{len(samples.times):,} samples at {rate:.4g} Hz over {samples.times[-1]:.2f} s",
    )
    warnings = (
        *recording.warnings,
        *_unused(options, notes),
        *frame_doubts(frame, recording.hints, samples.positions),
        *changes,
        *doubts,
    )
    is_flat = bool(np.isnan(upright.positions[:, 2:]).all())
    start = recording.epoch + float(raw.times[raw.numbers == samples.numbers[0]][0])
    return Track(samples.times, samples.positions, notes, warnings, tuple(wild), is_flat, start)


def _unused(options: TrackOptions, notes: tuple[str, ...]) -> list[str]:
    # Not an error, since one set of flags may serve a folder of files in several formats.
    given = options.model_dump(include=CITED_OPTIONS, exclude_none=True)
    flags = [f"--track.{name.replace('_', '-')}" for name in given]
    return [f"{flag} does not apply to this file." for flag in flags if flag not in "".join(notes)]
