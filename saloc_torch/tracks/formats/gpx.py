"""GPX tracks, through gpxpy."""

import re
from datetime import UTC, datetime

import numpy as np

from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Frame, Recording, UnreadableError, choose, record, shown
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.columns import ASK_RATE


def recognises(source: Source) -> bool:
    text = source.start.decode(source.encoding or "utf-8", "replace").lstrip("\ufeff \t\r\n")
    return text.startswith("<") and "<gpx" in text


def read(source: Source, options: TrackOptions) -> Recording:
    import gpxpy

    with source.blocks() as blocks:
        text = "\n".join(line for block in blocks for line in block.texts)
    # The text is decoded by now, whatever its declaration says.
    text, warnings = re.sub(r"^\s*<\?xml.*?\?>", "", text), []
    if "</gpx>" not in text and "</trkpt>" in text:
        text = text[: text.rindex("</trkpt>")] + "</trkpt></trkseg></trk></gpx>"
        warnings.append("The file is cut short; it is read up to its last whole point.")
    try:
        document = gpxpy.parse(text)
    except (gpxpy.gpx.GPXException, ValueError) as error:
        raise UnreadableError(
            f"this is a GPX file, but it cannot be read: {shown(str(error), 120)}."
        ) from None
    tracks: dict[str, list[gpxpy.gpx.GPXTrackPoint]] = {}
    for number, track in enumerate(document.tracks, start=1):
        if points := [point for segment in track.segments for point in segment.points]:
            tracks[track.name if track.name and track.name not in tracks else str(number)] = points
    if not tracks:
        raise UnreadableError("this is a GPX file with no track; routes and waypoints are not motion.")
    name, note = choose("body", tracks, options.body)
    points = tracks[name]
    if first := next((_in_utc(point.time) for point in points if point.time), None):
        times = np.array(
            [(_in_utc(point.time) - first).total_seconds() if point.time else np.nan for point in points]
        )
        clock = "Time: of each point"
    elif options.rate:
        times, clock = np.arange(len(points)) / options.rate, f"Time: at {options.rate:g} Hz (--track.rate)"
    else:
        raise UnreadableError(f"this is a GPX track with no times; {ASK_RATE}.")
    fixes = np.array([(point.latitude, point.longitude, point.elevation) for point in points], dtype=float)
    recording = record(
        times, fixes, "point", ["Format: GPX", note, clock], Frame("wgs84", "GPX's convention"), options
    )
    recording.warnings += warnings
    recording.body, recording.epoch = name, first.timestamp() if first else 0.0
    return recording


def _in_utc(time: datetime) -> datetime:
    return time if time.tzinfo else time.replace(tzinfo=UTC)
