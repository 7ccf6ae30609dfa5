"""The one check that every format's samples pass through to become a track."""

from dataclasses import replace

import numpy as np

from saloc_torch.tracks.check.cleaning import FLAT_HEIGHT, clean
from saloc_torch.tracks.check.frames import choose_frame, describe, frame_doubts, to_z_up
from saloc_torch.tracks.check.review import review
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Recording
from saloc_torch.tracks.track import Track

CITED_OPTIONS = {"columns", "length_unit", "time_unit", "body", "topic", "frame", "rate"}


def check(recording: Recording, options: TrackOptions) -> Track:
    """The recording with z up and its flaws mended, and a warning of each change and doubt."""
    frame = choose_frame(recording.frame, options)
    upright = replace(recording.samples, positions=to_z_up(recording.samples.positions, frame))
    samples, changes = clean(upright, recording.period)
    doubts, wild = review(samples, recording.length_unit, recording.time_unit)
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
    return Track(samples.times, samples.positions, notes, warnings, tuple(wild))


def _unused(options: TrackOptions, notes: tuple[str, ...]) -> list[str]:
    # Not an error, since one set of flags may serve a folder of files in several formats.
    given = options.model_dump(include=CITED_OPTIONS, exclude_none=True)
    flags = [f"--track.{name.replace('_', '-')}" for name in given]
    return [f"{flag} does not apply to this file." for flag in flags if flag not in "".join(notes)]
