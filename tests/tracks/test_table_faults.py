"""Flawed files give a warning that names the flaw, and ambiguous ones an error that names the fix."""

import os

import numpy as np
import pytest

from saloc_torch import errors
from saloc_torch.errors import SalocError
from saloc_torch.tracks.reader import TrackOptions, read_track


def rows(count=100, scale=1.0, start=0):
    """A straight line at 20 Hz and 1 m/s."""
    return [f"{i / 20:.2f},{scale * i / 20:.3f},0.500,1.250" for i in range(start, start + count)]


@pytest.fixture
def read(tmp_path):
    def read(lines, header="t,x,y,z", end="\n", **options):
        path = tmp_path / "track.csv"
        content = lines if isinstance(lines, bytes) else ("\n".join([header, *lines]) + end).encode()
        path.write_bytes(content)
        return read_track(path, TrackOptions(**options))

    return read


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        *((f"0.50,{cell},0.5,1.25", "no time or position") for cell in ("", "NaN", "-inf", "n/a", "3.4e38")),
        ("#N/A,0.5,0.5,1.25", "no time or position"),
        ("0.50", "no time or position"),
        ("0.50,about 1,0.5,1.25", "x holds 'about 1'"),
        ("0.50,0.5,0.5", "3, not 4"),
        ("0.50,0.5,0.55,0.55,0.5,1.25", "6, not 4"),
        ("0.45,0.46,0.5,1.25", "repeated time"),
    ],
)
def test_a_bad_row_is_dropped_and_named(read, row, warning):
    lines = rows()
    lines[10] = row
    track = read(lines)
    np.testing.assert_array_equal(track.positions[:, 0], np.delete(np.arange(100), 10) / 20)
    (only,) = track.warnings
    assert warning in only and "line 12" in only


def test_an_empty_cell_between_spaces_shifts_no_column(read):
    lines = [line.replace(",", " ") + " 0 0 0 1" for line in rows()]
    lines[10] = "0.50  0.5 1.25 0 0 0 1"
    assert 0.5 not in read(lines, header="").times


@pytest.mark.parametrize("last", ["5.0", "5.00,5.000,0.", "5.00,5.000,0.500,1.2", '"5.00","5.0'])
def test_a_truncated_last_line_is_dropped(read, last):
    track = read([*rows(), last], end="")
    assert track.duration == 4.95
    assert track.warnings == ("Dropped the last row, line 102, which is cut short.",)


def test_rows_out_of_order_are_sorted(read):
    track = read(rows()[::-1])
    np.testing.assert_array_equal(track.positions[:, 0], np.arange(100) / 20)
    assert "Sorted 99 rows" in track.warnings[0]


def test_a_long_dropout_at_the_start_is_skipped(read):
    track = read([f"{i / 20},,,,lost" for i in range(500)] + rows(start=500), header="t,x,y,z,state")
    assert (track.duration, track.positions[0, 0]) == (4.95, 25)


def test_an_empty_height_column_makes_a_flat_track(read):
    track = read([line.removesuffix("1.250") for line in rows()])
    assert (track.positions[:, 2] == 1).all() and "z column is empty" in track.warnings[0]


def test_gaps_are_named_up_to_a_bound(read):
    track = read([line for i in range(30) for line in rows(10, start=40 * i)])
    assert len(track.gaps) == 29 and len(track.warnings) == 11
    assert track.warnings[0] == "Gap of 1.55 s with no samples, from 0.45 s to 2.00 s (after line 11)."
    assert "Further gaps: 19," in track.warnings[-1]


@pytest.mark.parametrize(("scale", "unit"), [(100, "cm"), (1000, "mm")])
def test_an_impossible_speed_suggests_a_unit(read, scale, unit):
    (warning,) = read(rows(scale=scale)).warnings
    assert f"wrong? --track.length-unit {unit} gives 1 m/s" in warning
    assert read(rows(scale=scale), length_unit=unit).warnings == ()


def test_an_impossible_speed_suggests_a_time_unit_too(read):
    assert "--track.time-unit s gives 1 m/s" in read(rows(), header="t [ms],x,y,z").warnings[0]


@pytest.mark.parametrize(("count", "at"), [(100, 0), (100, 50), (100, 99), (6, 3), (6, 0)])
def test_one_wild_reading_is_not_a_wrong_unit(read, count, at):
    lines = rows(count)
    lines[at] = f"{at / 20},900.0,0.5,1.25"
    (warning,) = read(lines).warnings
    assert warning.startswith(f"Wild reading at {at / 20:.2f} s (line {at + 2})")


def test_a_jump_that_stays_is_named(read):
    (warning,) = read(rows(50) + rows(50, scale=3, start=50)).warnings
    assert warning.startswith("Jump at 2.50 s (line 52)")


def test_a_stamp_that_was_never_set_is_dropped(read):
    track = read(["0,0,0,1", *rows(start=20 * 1_700_000_000, scale=0)])
    assert track.duration == 4.95 and "line 2" in track.warnings[0]


def test_whole_seconds_are_read_with_a_warning(read):
    track = read(["0,0,0,1", "1,1,0,1", "2,2,0,1"])
    assert track.duration == 2 and "--track.time-unit" in track.warnings[0]


@pytest.mark.parametrize(("decimal", "x"), [("comma", 1.234), ("point", 1234)])
def test_the_decimal_option_settles_1_234(read, decimal, x):
    assert read(["0;1,234;0", "1;1,235;0"], "t;x;y", decimal=decimal).positions[0, 0] == x


TWO_OBJECTS = [f"{i // 2 / 20},{i % 2 * 3},0,1" for i in range(40)]
WIDE = [line + ",1,2" for line in rows()]


@pytest.mark.parametrize(
    ("header", "lines", "options", "message"),
    [
        (
            "t,x,y",
            ["0,0,0", "20,0,0"],
            {},
            r"line 2: t rises by 20 .*--track.time-unit \(ms would mean 50 Hz",
        ),
        ("t;x;y", ["0;1,234;0", "1;1,235;0"], {}, "line 2: 1,234 may be 1.234 or 1234.*--track.decimal"),
        ("t;x;y", ["0;987;0", "1;1.005;0"], {}, "line 3: 1.005 may be 1.005 or 1005.*--track.decimal"),
        ("t,x [px],y [px],z", rows(), {}, "line 1: .*'px'.*--track.length-unit"),
        ("t [frames],x,y,z", rows(), {}, "line 2: .*'frames'.*--track.time-unit"),
        ("t,cat_x,cat_y,b_x,b_y,c", WIDE, {}, "line 1: .*cat_x .* or b_x .*--track.columns"),
        ("t,x,y,z,target_x,target_y", WIDE, {}, "may be x .* or target_x"),
        ("t,x,y,z,x,y", WIDE, {}, r"x \(column 2\) or x \(column 5\)"),
        ("t,x,y,z,x,y", WIDE, {"columns": "t,x,y"}, "columns 2 and 5 are both 'x'"),
        ("t,time,x,y", rows(scale=2), {}, "line 1: the time may be t or time.*--track.columns"),
        ("t,x_px,y_px,score", rows(), {}, "line 1: .*'px'.*--track.length-unit"),
        ("t,x,y,height_cm", rows(), {}, "line 1: only some axes have a unit.*--track.length-unit"),
        ("# t x y z in mm", ["0 0 0 0", "1 0 0 0"], {}, "6 names but the rows have 4"),
        ("t,x,y", ["45000.5,0,0", "45000.5000006,0,0"], {}, r"--track.time-unit \(d would mean 19"),
        ("x," * 50_000, rows(), {}, "line 1: a table may have at most 50,000 columns"),
        ("t,vx,vy,vz", rows(), {}, "line 1: no x and y columns among t, vx, vy, vz.*--track.columns"),
        ("t,lat,lon,alt", rows(scale=1e7), {}, "no latitude and longitude in degrees"),
        ("frame,x,y,z", rows(), {}, "line 1: no time column.*--track.columns"),
        ("t,x,y", rows(), {}, "line 1: the header has 3 names but the rows have 4"),
        ("t,x,y,z", [line.replace(".", ",") for line in rows()], {}, "4 names but the rows have 8"),
        ("", WIDE, {}, "line 2: there is no header, and 6 columns.*--track.columns"),
        ("", [",".join(line.split(",")[::-1]) for line in rows()], {}, "first column does not rise"),
        ("", [f"{i},{i / 20},0,0" for i in range(9)], {}, "may be a row number"),
        ("", rows(), {"columns": "t,x,y"}, "no header names the columns"),
        ("time,x,y,z", rows(), {"columns": "tmie,x,y"}, "Did you mean 'time'"),
        ("t,x,y,z", rows(), {"columns": "1,2,5"}, "column 5; there are 1 to 4"),
        ("t,x,y,z", rows(), {"columns": "t,x,2"}, "one column twice"),
        ("t,x,y,z", rows(), {"columns": "t,x"}, "columns: must list time, x, y"),
        ("t,x,y,z", rows() + rows(scale=-1), {}, "line 102: the time jumps back"),
        ("t,x,y,z", [*rows(), "t,y,x,z", *rows(start=100)], {}, "line 102: a second table"),
        ("t,x,y,z", TWO_OBJECTS, {}, "line 3: each time comes with several positions"),
        ("t,x,y,z", rows() + [f"{9 + i},(1.5),0,0" for i in range(9)], {}, r"line 102: x holds '\(1.5\)'"),
        ("t,x,y,z", rows(1), {}, "at least 2 rows"),
        ("t,x,y,z", rows(1) * 9, {}, "at least 2 rows at different times"),
        ("t,x,y,z", [], {}, "no rows of time, x and y"),
        ("t,x,y,z", [*rows(), "90000,0,0,0"], {}, "line 102: .* 24 hours"),
        ("t [h],x,y", ["0,0,0", "20,0,0", "40,0,0"], {}, "line 4: .* 24 hours"),
        ("", b"", {}, "the file is empty"),
        ("", b"PK\x03\x04...", {}, "spreadsheet"),
        ("", bytes(range(256)), {}, "not a text file"),
        ("t,x,y,z", ["1," * (1 << 19)], {}, "line 2: a line may hold at most"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_broken_is_refused(read, header, lines, options, message):
    with pytest.raises(SalocError, match=message):
        read(lines, header, **options)


def test_a_file_past_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(errors, "MAX_FILE_BYTES", 1 << 20)
    with pytest.raises(SalocError, match="larger than the 1 MiB"):
        read(rows(1) * 50_000)


def test_what_is_no_file_is_refused(tmp_path):
    with pytest.raises(SalocError, match=r"Cannot read .*absent"):
        read_track(tmp_path / "absent.csv")
    with pytest.raises(SalocError, match="folder"):
        read_track(tmp_path)
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        with pytest.raises(SalocError, match="pipe"):
            read_track(tmp_path / "pipe")
