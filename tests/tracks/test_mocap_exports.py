"""The exports of Motive, Vicon and Qualisys, in the layouts of their versions and settings."""

import numpy as np
import pytest

from saloc_torch.errors import SalocError

pytestmark = pytest.mark.filterwarnings("error")
HIDDEN = range(40, 70)
SEEN = np.delete(np.arange(100), HIDDEN)


def cells(position, scale, frame, hidden):
    if hidden is not None and frame in HIDDEN:
        return [hidden] * 3
    return [f"{scale * value:.6f}" for value in position]


def motive(
    motion, names=("rover",), hidden=None, version=1.23, rotation="XYZW", unit="Meters", kind="Rigid Body"
):
    """Each further body is a metre further along x, and each has a marker."""
    settings = [
        "Format Version",
        version,
        "Take Name",
        "a",
        "Take Notes",
        "",
        "Export Frame Rate",
        "50.000000",
    ]
    header = [["", "Type"], ["", "Name"], ["", "ID"], ["", ""], ["Frame", "Time (Seconds)"]]
    for name in names:
        columns = [(kind, name, '"1F"', "Rotation", axis) for axis in rotation]
        columns += [(kind, name, '"1F"', "Position", axis) for axis in "XYZ"]
        if rotation:
            columns += [(kind, name, '"1F"', "Mean Marker Error", "")]
            columns += [("Marker", f"{name}:Marker1", '"2F"', "Position", axis) for axis in "XYZ"]
        header = [row + list(more) for row, more in zip(header, zip(*columns, strict=True), strict=True)]
    if version < 1.22:
        header = [["", "", *row[2:]] for row in header[:-1]] + [["Frame", "Time", *header[-1][2:]]]
    if version > 1.24:
        header.insert(3, ["", "Parent"] + [""] * (len(header[0]) - 2))
    rows, scale = [], {"Meters": 1, "Centimeters": 100, "Millimeters": 1000}[unit]
    for frame, (time, (x, y, z)) in enumerate(zip(motion.times, motion.positions, strict=True)):
        rows.append([frame, f"{time:.6f}"])
        for i in range(len(names)):
            rows[-1] += [0.5] * len(rotation) + cells((x + i, z, -y), scale, frame, hidden)
            rows[-1] += [0.001, *cells((x + i, z + 0.05, -y), scale, frame, None)] * bool(rotation)
    return [[*settings, "Total Exported Frames", 100, "Length Units", unit], [], *header, *rows]


def vicon(motion, names=("rover",), hidden=None, title="Objects", axes="RX RY RZ TX TY TZ"):
    axes = axes.split()
    spins = len(axes) - 3
    label = "Global Angle {0}:{0}" if title == "Objects" else "subject:{0}"
    rows = [
        [title],
        [50],
        ["", "", *(cell for name in names for cell in [label.format(name)] + [""] * (len(axes) - 1))],
        ["Frame", "Sub Frame", *axes * len(names)],
        ["", "", *(["rad"] * spins + ["mm"] * 3) * len(names)],
    ]
    for frame, (x, y, z) in enumerate(motion.positions):
        bodies = ([0.5] * spins + cells((x + i, y, z), 1000, frame, hidden) for i in range(len(names)))
        rows.append([frame + 301, 0, *(cell for body in bodies for cell in body)])
    return [*rows, []]


def qualisys(motion, names=("rover",), hidden=None, rigid=True, times=False, header=None, typed=False):
    """`header` is None, `once` as in 2010, or `each`."""
    rest = (
        ["Roll", "Pitch", "Yaw", "Residual", *(f"Rot[{i}]" for i in range(9)), ""]
        if rigid
        else ["Type"] * typed
    )
    rows = [
        *([["FILE_VERSION", "2.0.0"]] * times),
        ["NO_OF_FRAMES", 100],
        ["NO_OF_BODIES" if rigid else "NO_OF_MARKERS", len(names)],
        ["FREQUENCY", 50],
        ["TIME_STAMP", '"2024-01-31, 10:00:00"', "1000.00000000"],
        ["DATA_INCLUDED", "6D" if rigid else "3D"],
        ["EVENT", "start", 2, "0.02"],
        ["BODY_NAMES" if rigid else "MARKER_NAMES", *names],
    ]
    if header == "once":
        rows.append([" X", " Y", " Z", *rest[:-1]])
    if header == "each":
        columns = (cell for name in names for cell in [f"{name} X", f"{name} Y", f"{name} Z", *rest])
        rows.append([*["Frame", "Time"] * times, *columns])
    for frame, (time, (x, y, z)) in enumerate(zip(motion.times, motion.positions, strict=True)):
        rows.append([frame + 1, f"{time:.5f}"] * times)
        for i in range(len(names)):
            rows[-1] += cells((x + i, y, z), 1000, frame, hidden) + (
                [0.5] * 13 + [""] if rigid else ["M"] * typed
            )
    return rows


def text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\r\n" for row in rows)


LAYOUTS = [
    (motive, {}),
    (motive, {"version": 1.21, "rotation": "XYZ"}),
    (motive, {"version": 1.25, "unit": "Millimeters"}),
    (motive, {"unit": "Centimeters", "rotation": "", "kind": "Marker"}),
    (vicon, {}),
    (vicon, {"axes": "RX RY RZ RW TX TY TZ"}),
    (vicon, {"title": "Segments"}),
    (vicon, {"title": "Trajectories", "axes": "X Y Z"}),
    (qualisys, {}),
    (qualisys, {"header": "once"}),
    (qualisys, {"header": "each", "times": True}),
    (qualisys, {"times": True}),
    (qualisys, {"rigid": False}),
    (qualisys, {"rigid": False, "times": True, "typed": True}),
    (qualisys, {"rigid": False, "times": True, "header": "each"}),
]
each_layout = pytest.mark.parametrize(("write", "layout"), LAYOUTS)
each_vendor = pytest.mark.parametrize("write", [motive, vicon, qualisys])


@each_layout
def test_the_only_body_is_read_with_no_flag(read_file, motion, write, layout):
    track = read_file(text(write(motion, **layout), "\t" if write is qualisys else ","))
    motion.check(track)
    assert track.warnings == ()
    notes = "\n".join(track.notes)
    assert write.__name__ in track.notes[0].lower() and "rover" in notes and "Frame: " in notes


@each_layout
def test_several_bodies_are_listed_and_one_is_picked(read_file, motion, write, layout):
    rows = write(motion, ("cf1", "rover", "wand"), **layout)
    with pytest.raises(SalocError, match=r"3 bodies: \S*cf1, \S*rover, \S*wand; pick one with --track.body"):
        read_file(rows)
    motion.check(read_file(rows, body="wand"), shift=[2, 0, 0])


@pytest.mark.parametrize("hidden", ["", "0.000", "NaN"])
@pytest.mark.parametrize(("write", "layout"), [LAYOUTS[i] for i in (0, 4, 9, 12)])
def test_hidden_frames_are_a_gap(read_file, motion, write, layout, hidden):
    track = read_file(write(motion, hidden=hidden, **layout), separator="\t")
    motion.check(track, SEEN)
    assert track.gaps == [(0.78, 1.4)]


@each_vendor
def test_a_spreadsheet_may_save_it_again(read_file, motion, write):
    rows = write(motion, ("cf1", "rover"))
    width = max(map(len, rows))
    padded = text([row + [""] * (width - len(row)) for row in rows], ";")
    motion.check(read_file(padded.replace(".", ",").encode("utf-16"), body="rover"), shift=[1, 0, 0])


@each_vendor
def test_decimal_commas_between_commas_are_refused(read_file, motion, write):
    with pytest.raises(SalocError, match=r"the rows have \d+ values"):
        read_file(text(write(motion)).replace(".", ","))


@each_vendor
def test_a_file_cut_short_gives_its_whole_frames(read_file, motion, write):
    rows = write(motion)
    last = len(rows) - 40 - (write is vicon)
    track = read_file(text(rows[:last]) + text([rows[last][:2]]).strip())
    motion.check(track, slice(60))
    assert "cut short" in track.warnings[0]


@pytest.mark.parametrize("write", [motive, qualisys])
def test_a_cut_between_rows_shows_in_the_count_of_frames(read_file, motion, write):
    assert read_file(write(motion)[:-40]).warnings == ("The file is cut short: it holds 60 of 100 frames.",)


@each_vendor
def test_any_damage_gives_a_track_or_a_plain_error(damage, motion, write):
    damage(text(write(motion)[:20]), "track.csv")


def test_a_marker_of_a_body_can_be_picked(read_file, motion):
    motion.check(read_file(motive(motion), body="rover:Marker1"), shift=[0, 0, 0.05])
    with pytest.raises(SalocError, match=r"Unknown body 'rovr'. Did you mean 'rover'"):
        read_file(motive(motion), body="rovr")


def test_a_bone_placed_relative_to_its_parent_is_no_track(read_file, motion):
    rows = motive(motion, kind="Bone", rotation="")
    motion.check(read_file(rows))
    rows[0] += ["Coordinate Space", "Local"]
    with pytest.raises(SalocError, match="with no positions"):
        read_file(rows)


def test_motives_rounded_times_give_way_to_its_frame_numbers(read_file, motion):
    rows = motive(motion)
    rows[0][7] = "360.000000"
    rows[7:] = [[row[0], f"{row[0] / 360:.3f}000", *row[2:]] for row in rows[7:]]
    np.testing.assert_allclose(read_file(rows).times, np.arange(100) / 360, atol=1e-9)
    rows[0][7] = "180.000000"  # exported at another rate than the frames count
    assert read_file(rows).duration == 0.275


def test_flags_win_over_the_format(read_file, motion):
    track = read_file(motive(motion), frame="z-up", length_unit="dm")
    np.testing.assert_allclose(track.positions * 10, motion.positions[:, [0, 2, 1]] * [1, 1, -1], atol=1e-6)
    assert read_file(vicon(motion), rate=100).duration == 0.99


def test_named_columns_are_turned_only_if_they_are_a_bodys_own(read_file, motion):
    motion.check(read_file(motive(motion, ("a", "b")), columns="2,18,19,20"), shift=[1, 0, 0])
    track = read_file(motive(motion), columns="2,7,9,8")
    np.testing.assert_allclose(track.positions, motion.positions * [1, -1, 1], atol=1e-6)
    assert "--track.frame" in track.warnings[0]


def test_nexus_markers_are_found_among_other_sections(read_file, motion):
    plates = [
        ["Devices"],
        [1000],
        ["", "", "CoP"],
        ["Frame", "Sub Frame", "X", "Y", "Z"],
        ["", "", *["mm"] * 3],
    ]
    plates += [[1 + i // 20, i % 20, 9, 9, 9] for i in range(400)]
    markers = vicon(motion, title="Trajectories", axes="X Y Z")
    track = read_file([*plates, [], *markers, *plates])
    motion.check(track)
    assert track.warnings == ()
    with pytest.raises(SalocError, match="Vicon's CSV with no positions"):
        read_file(plates)


def test_vicon_may_end_a_hidden_frame_after_its_number(read_file, motion):
    rows = [row[:2] if row[-1:] == ["?"] else row for row in vicon(motion, hidden="?")]
    motion.check(read_file(rows), SEEN)


def test_qualisys_on_an_external_clock_needs_a_rate(read_file, motion):
    rows = qualisys(motion)
    rows[2][1] = "EXT"
    with pytest.raises(SalocError, match=r"no frame rate; give it with --track.rate"):
        read_file(rows)
    motion.check(read_file(rows, rate=50))
