"""Frames, latitude and longitude, hidden frames, rates and bodies in plain tables."""

import numpy as np
import pytest

from saloc_torch.errors import SalocError
from saloc_torch.tracks.reader import TrackOptions

pytestmark = pytest.mark.filterwarnings("error")


def table(header, *columns):
    return [[header], *np.column_stack(columns).tolist()]


@pytest.mark.parametrize("frame", ["z-up", "enu", "ned", "frd", "y-up", "camera"])
def test_each_frame_is_turned_to_ours(read_file, motion, frame):
    x, y, z = motion.positions.T
    axes = {"ned": (y, x, -z), "frd": (x, -y, -z), "y-up": (x, z, -y), "camera": (-y, -z, x)}
    track = read_file(table("t,x,y,z", motion.times, *axes.get(frame, (x, y, z))), frame=frame)
    motion.check(track)
    assert track.warnings == () and "(--track.frame)" in track.notes[-2]


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("t,north_m,east_m,down_m", {}),
        ("t,PN,PE,PD", {}),
        ("t,pos_n,pos_e,pos_d", {}),
        ("t,x_north,y_east,z_down", {}),
        ("t,north,east,down", {"frame": "ned"}),
        ("t,north,east,down", {"columns": "t,north,east,down"}),
        ("t,north,east,down", {"columns": "t,east,north,down"}),
    ],
)
def test_columns_that_say_north_east_down_are_turned_once(read_file, motion, header, options):
    east, north, up = motion.positions.T
    track = read_file(table(header, motion.times, north, east, -up), **options)
    motion.check(track)
    assert track.warnings == ()


def test_north_and_east_with_a_height_need_no_turning(read_file, motion):
    east, north, up = motion.positions.T
    motion.check(
        read_file(table("t,northing,easting,altitude,vel_n,vel_e", motion.times, north, east, up, up, up))
    )
    motion.check(read_file(table("a,b,c,d", motion.times, east, north, up), columns="a,b,c,d"))


@pytest.mark.parametrize(
    ("header", "name", "suggested"),
    [
        ("t,x_ned,y_ned,z_ned", "a.csv", "ned"),
        ("t,x,y,down", "a.csv", "ned"),
        ("# frame: NED\nt,x,y,z", "a.csv", "ned"),
        ("# z points down\nt,x,y,z", "a.csv", "ned"),
        ("t,x,y,z", "log_vehicle_local_position_0.csv", "ned"),
        ("t,x,y (up),z", "a.csv", "y-up"),
        ("# Y-up\nt,x,y,z", "a.csv", "y-up"),
        ("t,x,y,z", "flight_frd.csv", "frd"),
    ],
)
def test_a_hint_of_another_frame_gives_a_warning_until_the_user_settles_it(
    read_file, motion, header, name, suggested
):
    rows = table(header, motion.times, motion.positions)
    (warning,) = read_file(rows, name).warnings
    assert f"Set --track.frame {suggested} " in warning
    assert read_file(rows, name, frame="z-up").warnings == ()


def test_a_track_below_the_ground_is_a_hint_too(read_file, motion):
    (warning,) = read_file(table("t,x,y,z", motion.times, -motion.positions)).warnings
    assert "--track.frame ned" in warning
    assert read_file(table("t,x,y,z", motion.times, motion.positions), "tuned_up_and_down.csv").warnings == ()


@pytest.mark.parametrize(
    ("header", "order", "options"),
    [
        ("t,latitude,longitude,altitude", [0, 1, 2], {}),
        ("t,GPS Lng (deg),GPS Lat (deg),GPS Alt (m),wind_n,wind_e", [1, 0, 2, 2, 2], {}),
        ("t,home_lat,home_lon,lat,lon,ele", [2, 2, 0, 1, 2], {}),
        ("t,lon,lat,h", [1, 0, 2], {"columns": "t,lon,lat,h"}),
        ("", [0, 1, 2], {"frame": "wgs84"}),
    ],
)
def test_latitude_and_longitude_become_metres_from_the_first_fix(read_file, motion, header, order, options):
    track = read_file(table(header, motion.times, motion.fixes()[:, order]), **options)
    motion.check(track, shift=-motion.positions[0], within=1e-5)
    assert track.warnings == ()


def test_rows_before_the_first_fix_are_dropped(read_file, motion):
    fixes = motion.fixes()[:, :2] * (motion.times[:, None] >= 0.2)
    track = read_file(table("t,lat,lon", motion.times, fixes), frame="ned")
    expected = motion.positions[10:] - motion.positions[10]
    np.testing.assert_allclose(track.positions, np.c_[expected[:, :2], np.ones(90)], atol=1e-5)
    assert track.warnings[0] == "--track.frame does not apply to this file."


@pytest.mark.parametrize("header", ["t,lat (rad),lon (rad)", "t,lat_rad,lon_rad", "t,lat_m,lon_m"])
def test_latitude_in_another_unit_is_not_taken_for_degrees(read_file, motion, header):
    with pytest.raises(SalocError, match="no x and y columns"):
        read_file(table(header, motion.times, motion.positions[:, :2]))


@pytest.mark.parametrize("hidden", [slice(40, 70), slice(50, 51), slice(90, 100), slice(1, 99, 2)])
def test_zeros_that_the_target_jumps_to_are_hidden_frames(read_file, motion, hidden):
    positions = motion.positions.copy()
    positions[hidden] = 0
    track = read_file(table("t,x,y,z", motion.times, positions))
    motion.check(track, np.delete(np.arange(100), hidden))
    assert "of zeros, where the target was hidden" in track.warnings[0]


def test_zeros_that_the_target_moves_through_are_kept(read_file, motion):
    through = motion.positions - motion.positions[50]
    waits = np.r_[np.zeros((30, 3)), motion.positions[:70] - motion.positions[0]]
    setpoints = np.repeat([[0, 0, 0], [0, 0, 1], [0, 0, 0], [1, 0, 1]], 25, axis=0)
    for positions in (through, waits, setpoints):
        np.testing.assert_array_equal(
            read_file(table("t,x,y,z", motion.times, positions)).positions, positions
        )


def test_a_rate_times_frame_numbers_or_rows(read_file, motion):
    numbered = table("frame,x,y,z", np.arange(100) + 7, motion.positions)
    del numbered[11]
    motion.check(read_file(numbered, rate=50), np.arange(100) != 10)
    for header in ("x,y,z", ""):
        rows = table(header, motion.positions)
        rows[11], rows[21] = ["", "", ""], [1, "oops", 3]
        motion.check(read_file(rows, rate=50), np.delete(np.arange(100), [10, 20]))


def test_a_flag_that_takes_no_effect_is_named(read_file, motion):
    track = read_file(table("t,x,y,z", motion.times, motion.positions), rate=10, topic="/odom", body=7)
    motion.check(track)
    assert track.warnings == tuple(
        f"--track.{key} does not apply to this file." for key in ("body", "topic", "rate")
    )


def test_a_body_is_picked_by_the_name_in_its_columns(read_file, motion):
    rows = table(
        "t,cf1_x,cf1_y,cf1_z,Rover X,Rover Y,Rover Z", motion.times, motion.positions + 1, motion.positions
    )
    with pytest.raises(SalocError, match=r"cf1_x .* or Rover X .*--track.body"):
        read_file(rows)
    motion.check(read_file(rows, body="Rover"))


@pytest.mark.parametrize("delay", [0, 0.003])
def test_a_body_is_picked_by_the_name_in_its_rows(read_file, motion, delay):
    rows = [["t,name,x,y,z"]]
    for time, position in zip(motion.times, motion.positions, strict=True):
        rows += [[time, "cf1", *position + 1], [time + delay, "rover", *position]]
    with pytest.raises(SalocError, match="2 bodies: cf1, rover; pick one"):
        read_file(rows)
    motion.check(read_file(rows, body="rover"))


def test_laps_and_row_numbers_are_not_bodies(read_file, motion):
    for ids in (np.arange(100), np.arange(100) // 10, np.arange(100) // 10 % 2):
        motion.check(read_file(table("t,x,y,z,id", motion.times, motion.positions, ids)))


def test_settings_from_before_these_options_dump_as_they_did():
    options = TrackOptions(columns=None, length_unit="mm", time_unit=None, decimal=None)
    assert options.model_dump_json(exclude_defaults=True) == '{"length_unit":"mm"}'
