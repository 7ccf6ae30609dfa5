"""Names the files that no reader takes, and says what to do with them."""

import re

from saloc_torch.tracks.source import Source

AS_CSV = "save the track as CSV"
BINARY = (
    (
        rb"PK\x03\x04.{26}[^\x00]{1,100}?\.npy",
        "an archive of NumPy arrays (.npz); save the one array as .npy",
    ),
    (rb"PK\x03\x04", f"a spreadsheet or zip archive; unpack it, or {AS_CSV}"),
    (rb"\xd0\xcf\x11\xe0", f"a spreadsheet, or a Motive or Qualisys project; open it and {AS_CSV}"),
    (
        rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar",
        "an archive, such as gzip; unpack it",
    ),
    (rb"[\x01-\x08]\x50.{510}..[\x00-\xff][\x54-\x56]", f"a C3D file; {AS_CSV}"),
    (rb"MATLAB \d", f"a MATLAB file; {AS_CSV}"),
    (rb"\x89HDF", f"an HDF5 file; {AS_CSV}"),
    (rb"PAR1\x15|ARROW1", f"a Parquet or Arrow table; {AS_CSV}"),
    (rb"\x80[\x02-\x05]", f"a Python pickle; {AS_CSV} or .npy"),
    (rb"\xa3\x95\x80", f"an ArduPilot log; {AS_CSV}"),
    (rb"\xbc[\x01\x02]\x00", f"a Crazyflie uSD log; decode it with the firmware's cfusdlog.py, and {AS_CSV}"),
    (rb".{8}\.FIT", "a Garmin FIT file; export it as GPX"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF|.{4}ftyp|%PDF-", "a picture, video or document, not a track"),
)
TEXT = (
    (r"\s*<.*<(kml|TrainingCenterDatabase)\b", "a KML or TCX file; export it as GPX"),
    (r"\s*<[?!a-zA-Z]", f"an XML or HTML document; {AS_CSV}"),
    (r'\s*(\{\s*"|\[\s*[\[{])', f"a JSON document; {AS_CSV}"),
    (r"(.*\n)?\$G[A-Z]{4},", "a log of NMEA sentences; convert it to GPX"),
    (r"rosbag2_bagfile_information:", "the index of a ROS 2 bag; name the bag's folder instead"),
    (r"\s*header:\s+(seq|stamp):", "the output of `topic echo`; record a bag instead"),
    (r"PathFileType\s", f"a TRC file of markers; {AS_CSV}"),
    (r"HIERARCHY\s", f"a BVH animation; {AS_CSV}"),
    (
        r"(filetype|comment),.*\b(trackable|rigidbody)\b",
        "a CSV in Motive's old format 1.1; export it with a later Motive",
    ),
    (r"version https://git-lfs", "a Git LFS pointer; fetch the file with `git lfs pull`"),
    (
        r"\W?scorer\b.*\n\W?bodyparts\b",
        "a table of DeepLabCut, in pixels; scale it to metres, then give --track.rate, and the frame and one "
        "body part's x and y by number, as in --track.columns 1,2,3",
    ),
    (
        r"(?![^\n]*(?<![a-z])[xX]\b)[^\n]*\n[^\n]*[\[(] *[-\d.e]+(,? +[-\d.e]+|,[-\d.e]+){1,2} *[\])]",
        "a table with lists in brackets for cells, such as [0.1, 0.5, 1.0]; save x, y and z as columns of "
        "their own, or name those that are with --track.columns",
    ),
)


def binary_kind(source: Source) -> str | None:
    """What a file that is no text seems to be."""
    kinds = (kind for magic, kind in BINARY if re.match(magic, source.start, re.DOTALL))
    return next(kinds, None if source.encoding else f"not a text file, nor a bag, PX4 log or array; {AS_CSV}")


def text_kind(source: Source, columns_named: bool) -> str | None:
    """What a text that cannot be read as a table seems to be."""
    text = source.start.decode(source.encoding or "utf-8", "replace").lstrip("\ufeff")
    kinds = (kind for start, kind in TEXT if re.match(start, text, re.DOTALL))
    return next((kind for kind in kinds if not (columns_named and "--track.columns" in kind)), None)
