"""PX4's logs, KITTI's poses, Crazyswarm's polynomials, GPX and NumPy, and the files that we do not read."""

import gzip
import io
import pickle
import struct
from datetime import datetime, timedelta

import numpy as np
import pytest
from pyulog.ulog2csv import convert_ulog2csv

from saloc_torch.errors import SalocError
from saloc_torch.tracks.reader import TrackOptions, read_track, track_from_array

pytestmark = pytest.mark.filterwarnings("error")


def ulog(motion, topics=("vehicle_local_position", "vehicle_visual_odometry", "sensor_gps", "sensor_accel")):
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    east, north, up = motion.positions.T
    fixes = np.round(motion.fixes() * [1e7, 1e7, 1e3]).astype(int)
    layouts = {
        "vehicle_local_position": (
            "float x;float y;float z;bool xy_valid;",
            "fff?",
            [north, east, -up, east > 0.35],
        ),
        "vehicle_visual_odometry": (
            "float[3] position;uint8_t pose_frame;",
            "fffB",
            [north, east + 1, -up, [1] * 100],
        ),
        "sensor_gps": ("int32_t lat;int32_t lon;int32_t alt;float eph;", "iiif", [*fixes.T, up]),
        "sensor_accel": ("float x;float y;float z;", "fff", [up, up, up]),
    }
    parts = [b"ULog\x01\x12\x35\x01" + bytes(8)]
    parts += [message("F", f"{name}:uint64_t timestamp;{layouts[name][0]}".encode()) for name in topics]
    parts += [message("A", struct.pack("<BH", 0, i) + name.encode()) for i, name in enumerate(topics)]
    for row in range(100):
        for i, (_, form, columns) in enumerate(map(layouts.get, topics)):
            values = [column[row] for column in columns]
            parts.append(message("D", struct.pack(f"<HQ{form}", i, 20_345_678 + 20_000 * row, *values)))
    return b"".join(parts)


@pytest.mark.parametrize("as_csv", [False, True])
def test_px4s_topics_come_out_east_north_up(tmp_path, motion, as_csv):
    (log := tmp_path / "log.ulg").write_bytes(ulog(motion))
    convert_ulog2csv(str(log), None, None, ",", None, None)

    def read(topic):
        return (
            read_track(tmp_path / f"log_{topic}_0.csv")
            if as_csv
            else read_track(log, TrackOptions(topic=topic))
        )

    motion.check(track := read("vehicle_local_position"))
    assert track.warnings == ("PX4 marks x and y as not valid in 3 of 100 samples; they are kept.",)
    motion.check(read("vehicle_visual_odometry"), shift=[1, 0, 0])
    motion.check(read("sensor_gps"), shift=-motion.positions[0], within=0.012)  # logged to 1e-7 degrees


def test_a_px4_log_gives_its_local_position_or_lists_the_rest(read_file, motion):
    motion.check(read_file(ulog(motion), "log.ulg"))
    with pytest.raises(SalocError, match="2 topics: sensor_gps, vehicle_visual_odometry; pick one"):
        read_file(ulog(motion, ("sensor_accel", "sensor_gps", "vehicle_visual_odometry")), "log.ulg")
    with pytest.raises(SalocError, match=r"Unknown topic 'gps'.*Known: sensor_gps, vehicle_local_position"):
        read_file(ulog(motion), "log.ulg", topic="gps")
    with pytest.raises(SalocError, match="PX4 log with no positions"):
        read_file(ulog(motion, ["sensor_accel"]), "log.ulg")


@pytest.mark.parametrize("left", [1, 3, 10])
def test_a_px4_log_cut_short_gives_what_it_holds(read_file, motion, left):
    track = read_file(ulog(motion, ["vehicle_local_position"])[: left - 40 * 26], "log.ulg")
    motion.check(track, slice(60))
    assert "cut short" in track.warnings[0]


def kitti(motion):
    c, s = np.cos(0.3), np.sin(0.3)
    return [[c, 0, s, -left, 0, 1, 0, -up, -s, 0, c, forward] for forward, left, up in motion.positions]


def test_kitti_needs_a_rate_or_its_times(read_file, tmp_path, motion):
    with pytest.raises(SalocError, match=r"KITTI's poses.*--track.rate.*times.txt"):
        read_file(kitti(motion), "00.txt", " ")
    motion.check(read_file(kitti(motion), "00.txt", " ", rate=50))
    np.savetxt(tmp_path / "times.txt", motion.times**2)
    np.testing.assert_allclose(read_file(kitti(motion), "00.txt", " ").times, motion.times**2, atol=1e-9)
    np.savetxt(tmp_path / "00_times.txt", motion.times)
    motion.check(read_file(kitti(motion), "00.txt", " "))


def test_kittis_times_are_found_where_the_data_set_keeps_them(read_file, tmp_path, motion):
    (tmp_path / "poses").mkdir()
    (tmp_path / "sequences/04").mkdir(parents=True)
    np.savetxt(tmp_path / "sequences/04/times.txt", motion.times[:80])
    motion.check(read_file(kitti(motion)[:80], "poses/04.txt", " "), slice(80))
    assert "80 times for 60 poses" in read_file(kitti(motion)[:60], "poses/04.txt", " ").warnings[0]
    with pytest.raises(SalocError, match="80 times for 100 poses"):
        read_file(kitti(motion), "poses/04.txt", " ")


def test_kitti_may_have_a_time_first_and_a_fourth_row(read_file, motion):
    motion.check(
        read_file([[t, *row, 0, 0, 0, 1] for t, row in zip(motion.times, kitti(motion), strict=True)])
    )


def crazyswarm(motion):
    rows = [["duration", *(f"{axis}^{n}" for axis in ("x", "y", "z", "yaw") for n in range(8)), ""]]
    for start, duration in ((0, 0.5), (0.5, 0.8), (1.3, 0.68)):
        own = np.linspace(0, duration, 20)
        fit = np.polynomial.polynomial.polyfit(own, motion.at(start + own), 7)
        rows.append([duration, *fit.T.ravel(), *[0] * 8, ""])
    return rows


def test_crazyswarms_pieces_are_sampled_each_in_its_own_time(read_file, motion):
    track = read_file(crazyswarm(motion))
    assert len(track.times) == 199 and track.duration == 1.98
    np.testing.assert_allclose(track.positions, motion.at(track.times), atol=1e-6)
    motion.check(read_file(crazyswarm(motion), rate=50))


def test_crazyswarms_last_piece_may_be_cut_but_no_other_missing(read_file, motion):
    rows = crazyswarm(motion)
    track = read_file("\n".join(",".join(map(str, row)) for row in [*rows[:3], rows[3][:9]]))
    assert track.duration == 1.3 and "cut short" in track.warnings[0]
    rows[2][5] = "oops"
    with pytest.raises(SalocError, match="line 3: a piece needs"):
        read_file(rows)


def gpx(motion, names=("walk",), timed=True):
    def point(i, fix):
        time = (
            f"<time>{datetime(2024, 1, 31) + timedelta(seconds=i / 50):%Y-%m-%dT%H:%M:%S.%f}Z</time>" * timed
        )
        return f'<trkpt lat="{fix[0]:.12f}" lon="{fix[1]:.12f}"><ele>{fix[2]}</ele>{time}</trkpt>\n'

    points = [point(i, fix) for i, fix in enumerate(motion.fixes())]
    segments = f"<trkseg>{''.join(points[:50])}</trkseg><trkseg>{''.join(points[50:])}</trkseg>"
    tracks = "".join(f"<trk><name>{name}</name>{segments}</trk>" for name in names)
    return f'<?xml version="1.0"?><gpx xmlns="http://www.topografix.com/GPX/1/1" version="1.1">{tracks}</gpx>'


def test_gpx_becomes_metres_from_its_first_point(read_file, motion):
    start = -motion.positions[0]
    motion.check(read_file(gpx(motion, ["Höhe"]).encode("utf-16"), "a.gpx"), shift=start, within=1e-5)
    with pytest.raises(SalocError, match="2 bodies: a, b; pick one"):
        read_file(gpx(motion, "ab"), "a.gpx")
    with pytest.raises(SalocError, match="GPX track with no times"):
        read_file(gpx(motion, timed=False), "a.gpx")
    motion.check(
        read_file(gpx(motion, "ab", timed=False), "a.gpx", body="b", rate=50), shift=start, within=1e-5
    )


def test_gpx_cut_short_gives_its_whole_points(read_file, motion):
    track = read_file("\n".join(gpx(motion).split("\n")[:61])[:-30], "a.gpx")
    motion.check(track, slice(60), -motion.positions[0], 1e-5)
    assert "cut short" in track.warnings[0]


def npy(array, save=np.save):
    save(file := io.BytesIO(), array)
    return file.getvalue()


def test_an_array_is_read_alike_from_memory_and_from_a_file(read_file, motion):
    rows = np.column_stack([motion.times, motion.positions])
    named = np.rec.fromarrays([*motion.positions.T, motion.times * 1000], names="x,y,z,time_ms")
    for array in (
        rows,
        np.asfortranarray(rows),
        rows.astype(">f4"),
        np.c_[rows, np.tile([0, 0, 0, 1], (100, 1))],
        named,
    ):
        motion.check(read_file(npy(array), "a.npy"))
        motion.check(track_from_array(array))
    rows[10] = np.nan
    assert track_from_array(rows.tolist()).warnings == (
        "Dropped 1 row with no time or position, from row 11.",
    )


def test_an_arrays_units_are_settled_as_a_tables_are(motion):
    rows = np.column_stack([np.arange(100) * 20, np.round(motion.positions * 1000)]).astype(np.int64)
    with pytest.raises(SalocError, match=r"--track.time-unit \(ms would mean 50 Hz"):
        track_from_array(rows)
    motion.check(track_from_array(rows, TrackOptions(time_unit="ms", length_unit="mm")), within=1e-3)
    motion.check(track_from_array(motion.positions, TrackOptions(rate=50)))
    rows[:, 0] = 1403715524907143169 + rows[:, 0] * 1_000_001
    assert track_from_array(rows).times[1] == 0.02000002


def test_an_array_cut_short_gives_its_whole_rows(read_file, motion):
    track = read_file(npy(np.column_stack([motion.times, motion.positions]))[: 5 - 40 * 32], "a.npy")
    motion.check(track, slice(60))
    assert track.warnings == ("The file is cut short: it holds 60 of 100 rows.",)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        ([[0, 1, 2], [1, 2]], "must be an array with rows"),
        (np.zeros(9), r"shape \(9,\)"),
        (np.zeros((4, 100)), "transpose it"),
        (np.zeros((9, 4), complex), "complex128"),
        (np.ones((9, 6)), "6 columns are not t, x, y, z"),
        (np.ones((9, 3)), "does not rise.*--track.rate"),
    ],
)
def test_other_arrays_are_refused(array, message):
    with pytest.raises(SalocError, match=message):
        track_from_array(array)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (npy(np.array([{}, {}])), "pickled objects are not loaded"),
        (npy(np.zeros(3), np.savez), r"\.npz"),
        (gzip.compress(b"t,x,y", mtime=0), "archive"),
        (pickle.dumps([1.0]), "pickle"),
        (b"MATLAB 5.0 MAT-file" + bytes(200), "MATLAB"),
        (b"\x02\x50" + bytes(510) + b"\x01\x50\x09\x54", "C3D"),
        (b"\xa3\x95\x80\x80YFMT", "ArduPilot"),
        (b"SQLite format 3\0" + bytes(99), r"ROS 2 bag \(SQLite\), but it is cut short"),
        (b"#ROSBAG V2.0\n\xff\xff", "ROS 1 bag, but it is cut short"),
        (b"ULog\x01\x12\x35", "PX4 log"),
        (b'{"t": [0, 1, 2]}', "JSON"),
        (b'<?xml version="1.0"?><kml></kml>', "KML"),
        (b"<gpx><wpt lat='1' lon='2'/></gpx>", "GPX file with no track"),
        (b"$GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M\n" * 3, "NMEA"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(read_file, content, kind):
    with pytest.raises(SalocError, match=kind) as caught:
        read_file(content)
    assert str(caught.value).isprintable()


def test_any_damage_gives_a_track_or_a_plain_error_and_prints_nothing(damage, motion, capsys):
    damage(ulog(motion), "a.ulg")
    damage(gpx(motion)[:1500], "a.gpx")
    damage(npy(np.column_stack([motion.times, motion.positions])[:9]), "a.npy")
    for rows in (kitti(motion)[:5], crazyswarm(motion)):
        damage("\n".join(",".join(map(str, row)) for row in rows), "a.csv", rate=10)
    assert capsys.readouterr() == ("", "")
