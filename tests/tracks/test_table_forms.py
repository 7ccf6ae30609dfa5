"""One motion, saved in many forms, is one track to the last bit."""

import math
from datetime import datetime, timedelta
from decimal import Decimal, localcontext

import numpy as np
import pytest

from saloc_torch.tracks.reader import TrackOptions, read_track
from saloc_torch.tracks.table import decoding

# Milliseconds and tenths of a millimetre, so that every form holds them exactly.
MOTION = [
    (50 * i, round(15e3 * math.sin(i / 20)), round(5e3 * math.cos(i / 9)), 9000 + 77 * i) for i in range(40)
]
TIMES = np.array([row[0] / 1000 for row in MOTION])
POSITIONS = np.array([row[1:] for row in MOTION]) / 10_000


def table(header, row="{t},{x},{y},{z}", start="2024-01-31T23:59:59"):
    lines = [header] if header else []
    for i, (ms, *tenths) in enumerate(MOTION):
        t, at = Decimal(ms).scaleb(-3), datetime.fromisoformat(start) + timedelta(milliseconds=ms)
        cells = {axis: Decimal(value).scaleb(-4) for axis, value in zip("xyz", tenths, strict=True)}
        cells |= {axis.upper(): value.scaleb(3) for axis, value in cells.items()}
        ns = 1403715524907143169 + ms * 10**6
        cells |= {"ns": ns, "us": ns // 1000, "epoch": Decimal(ns).scaleb(-9), "epoch_ms": ns // 10**6}
        cells |= {"sec": ns // 10**9, "nanosec": ns % 10**9, "boot": (2**24 - 500 + ms) % 2**24}
        lines.append(row.format(i=i, t=t, ms=ms, at=at, **cells))
    return "\n".join(lines) + "\n"


def european(text):
    return text.translate(str.maketrans(",.", ".,"))


CLEAN = table("t,x,y,z")
LABELLED = table("t,x,y,z,place", "{t},{x},{y},{z},Zürich")
SPACED = "{t} {x} {y} {z}"
MILLIMETRES = "{ms},{X},{Y},{Z}"
FORMS = {
    "clean": CLEAN,
    **{name: LABELLED.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": table("time [µs],x,y,z,Höhe", "{us},{x},{y},{z},é").encode("cp1252"),
    "cp932": LABELLED.replace("Zürich", "表示").encode("cp932"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs that align": table("t\tx\ty\tz", "{t}\t\t{x}\t\t{y}\t\t{z}"),
    "aligned": table("  Time    Pos X    Pos Y    Pos Z", "{t:>8} {x:>9} {y:>9} {z:>9}"),
    "spaces and units": table("t [ms] x [mm] y [mm] z [mm]", "{ms} {X} {Y} {Z}"),
    "spaces and a label": table("t x y z place", SPACED + " New York"),
    "decimal commas": european(CLEAN.replace(",", ";")),
    "decimal commas and spaces": european(CLEAN.replace(",", " ")),
    "decimal commas in quotes": table("t,x,y,z", '"{t}","{x}","{y}","{z}"').replace(".", ","),
    "thousands": table("t,x_mm,y_mm,z_mm", '{t},"{X:,}","{Y:,}","{Z:,}"'),
    "european thousands": european(table("t;x/mm;y/mm;z/mm", "{t};{X:,};{Y:,};{Z:,}")),
    "typographic minus": CLEAN.replace("-", "−"),
    "exponents": table("t,x,y,z", "{t:e},{x:e},{y:E},{z:e}"),
    "excel sep": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted": table('"note","t","x","y","z"', '"a, ""b""\nc","{t}","{x}","{y}","{z}"'),
    "quoted lines": table('"t,x,y,z"', '"{t},{x},{y},{z}"'),
    "stray quotes": table("t,x,y,z,note", '{t},{x},{y},{z},"5 inch'),
    "titles": "Flight 3\nRate,100,,,\nTake,1,Frames,40,Rate,20\n\n" + LABELLED,
    "comments": "# a\n" * 400 + CLEAN.replace("\n0.500", "\n\n% lap 2\n,,,\n  \n0.500") + "// end\n",
    "header twice": CLEAN.replace("\n0.500", "\nt,x,y,z\n0.500"),
    "header in a comment": table("# columns: x y z t", "{x},{y},{z},{t}"),
    "two header rows": table("Time,Position,,\n,x,y,z"),
    "units row": table("t,x,y,z\nms,(mm),[mm],millimetres", MILLIMETRES),
    "units above": table("# units: mm\nt,x,y,z", "{t},{X},{Y},{Z}"),
    "mixed units": table("Time (ms),X (m),Y (m),Z in mm", "{ms},{x},{y},{Z}"),
    "camel case": table("timeMs,posX,posY,posZ", "{ms},{x},{y},{z}"),
    "any order": table("VX,POS_Z,vy,Pos_Y,TIMESTAMP,pos_x,", "9,{z},9,{y},{t},{x},"),
    "index column": table(",t,x,y,altitude", "{i},{t},{x},{y},{z}"),
    "two times that agree": table("time,timestamp,x,y,z", "{t},{ns},{x},{y},{z}"),
    **{
        f"epoch {n}": table("time,x,y,z", "{" + n + "},{x},{y},{z}")
        for n in ("epoch", "epoch_ms", "us", "ns")
    },
    "iso": table("time,x,y,z", "{at:%Y-%m-%dT%H:%M:%S.%f}123Z,{x},{y},{z}"),
    "iso and spaces": table("date time x y z", "{at:%Y-%m-%d %H:%M:%S.%f}+02:00 {x} {y} {z}"),
    "day first": table("time,x,y,z", "{at:%d/%m/%Y %H:%M:%S.%f},{x},{y},{z}", "2024-02-01T23:59:59"),
    "month first": table("time,x,y,z", "{at:%m/%d/%Y %I:%M:%S.%f %p},{x},{y},{z}", "2024-02-01T23:59:59"),
    "date apart": table("date,time,x,y,z", "{at:%d.%m.%Y,%H:%M:%S.%f},{x},{y},{z}"),
    "past midnight": table("time,x,y,z", "{at:%H:%M:%S.%f},{x},{y},{z}"),
    "full-width digits": CLEAN.replace("0.050", "０．０５０"),
    "dashes for units": table("sec,x(t),y(t),Z coordinate\n-,-,-,-"),
    "a remark after the names": table("# t x y z from the lab", SPACED),
    "cfclient in words": table(
        "Timestamp,State Estimate Z.X,State Estimate Z.Y,State Estimate Z.Z", MILLIMETRES
    ),
    "no header": table(None),
    "tum": table("# ground truth trajectory", "{epoch} {x} {y} {z} 0 0.6 0 0.8"),
    "euroc": table(
        "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], v_RS_R_x [m s^-1], v_RS_R_y [m s^-1]",
        "{ns},{x},{y},{z},9,9",
    ),
    "cfclient": table("Timestamp,stateEstimate.x,stateEstimate.y,stateEstimate.z", "{ms},{x},{y},{z}"),
    "cfclient compressed, wrapping": table(
        "Timestamp,acc.x,acc.y,stateEstimateZ.x,stateEstimateZ.y,stateEstimateZ.z", "{boot},9,9,{X},{Y},{Z}"
    ),
    "ros": table(
        "%time,field.header.stamp,field.header.frame_id,field.pose.position.x,field.pose.position.y,"
        "field.pose.position.z,field.pose.orientation.x,field.pose.orientation.y",
        "{ms}000000,0,world,{x},{y},{z},0,0",
    ),
    "ros 2": table(
        "header.stamp.sec,header.stamp.nanosec,point.x,point.y,point.z", "{sec},{nanosec},{x},{y},{z}"
    ),
    "trace": table(
        "t,pursuer_x,pursuer_y,pursuer_z,target_x,target_y,target_z,target_vx,target_vy,target_vz,step_time",
        "{t},9,9,9,{x},{y},{z},,nan,9,0.001",
    ),
}


def read(tmp_path, content, **options):
    path = tmp_path / "vol d'été (2).csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_track(path, TrackOptions(**options))


def assert_is_the_motion(track):
    np.testing.assert_array_equal(track.times, TIMES)
    np.testing.assert_array_equal(track.positions, POSITIONS)
    assert track.warnings == ()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_track(tmp_path, form):
    assert_is_the_motion(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("when,N,E,up", "{t},{y},{x},{z}"), {"columns": "When, e, n, UP"}),
        (table("# a b c d", "{z} {y} {x} {t}"), {"columns": "d,c,b,a"}),
        (table(None, "{i},{t},{x},{y},{z}"), {"columns": [2, 3, 4, 5]}),
        (table("t x y z", "{i} " + SPACED), {"columns": "2,3,4,5"}),
        (table("t,x,y,z", MILLIMETRES), {"time_unit": "ms", "length_unit": "mm"}),
        (table("t [s],x [px],y [m],z [m]", MILLIMETRES), {"time_unit": "ms", "length_unit": "mm"}),
    ],
)
def test_options_settle_what_the_file_does_not(tmp_path, content, options):
    assert_is_the_motion(read(tmp_path, content, **options))


@pytest.mark.parametrize("header", ["t,x,y", None])
def test_a_flat_track_sits_at_one_metre(tmp_path, header):
    track = read(tmp_path, table(header, "{t},{x},{y}"))
    np.testing.assert_array_equal(track.positions, np.column_stack([POSITIONS[:, :2], np.ones(len(TIMES))]))
    assert "2-D" in track.notes[3]
    assert len(track.warnings) == (0 if header else 1)


def test_an_epoch_keeps_its_nanoseconds_whatever_the_callers_precision(tmp_path):
    with localcontext(prec=3):
        track = read(tmp_path, "t,x,y\n1403715524907143168,0,0\n1403715524912143169,0,0\n")
    assert track.times.tolist() == [0, 0.005000001]


def test_time_zones_are_honoured_when_the_clocks_change(tmp_path):
    track = read(tmp_path, "t,x,y\n2024-03-31T01:59:59.9+01:00,0,0\n2024-03-31T03:00:00.1+02:00,0,0\n")
    assert track.times.tolist() == [0, 0.2]


def test_notes_say_how_the_file_was_read(tmp_path):
    assert read(tmp_path, FORMS["units row"]).notes == (
        "Table: header on line 1, commas between cells",
        "Time: t, in ms (the header)",
        "Position: x, y, z, in mm (the header)",
        "Frame: z up (assumed)",
        "40 samples at 20 Hz over 1.95 s",
    )


@pytest.mark.parametrize("form", ["clean", "quoted", "comments", "header twice", "aligned", "decimal commas"])
def test_where_blocks_of_lines_end_changes_nothing(tmp_path, monkeypatch, form):
    for size in (1, 50, 333):
        monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", size)
        assert_is_the_motion(read(tmp_path, FORMS[form].rstrip()))
