"""Files of many bodies, and clocks that mislead."""

import numpy as np
import pytest

from saloc_torch import SalocError, TrackOptions, read_bodies, read_track

WALKERS = [(120 * (i - 1) + 10 * k, i, 0.5 * k, i + 0.25) for i in (1, 2, 3) for k in range(20)]


@pytest.mark.parametrize("rows", [WALKERS, sorted(WALKERS)], ids=["by id", "by frame"])
@pytest.mark.parametrize("form", ["%g", "%.1f", "%.7e", None])
def test_frame_id_x_y(tmp_path, rows, form):
    path = tmp_path / ("crowd.txt" if form else "crowd.npy")
    np.savetxt(path, rows, [form, form, "%g", "%g"]) if form else np.save(path, rows)
    with pytest.raises(SalocError, match=r"3 bodies: 1, 2, 3; pick one with --track.body"):
        read_track(path, TrackOptions(rate=25))
    bodies = read_bodies(path, TrackOptions(rate=25))
    assert {name: track.start for name, track in bodies.items()} == {"1": 0, "2": 4.8, "3": 9.6}
    for track in bodies["2"], read_track(path, TrackOptions(rate=25, body=2)):
        np.testing.assert_allclose(track.times, 0.4 * np.arange(20))
        np.testing.assert_allclose(track.positions, [(0.5 * k, 2.25, 1) for k in range(20)])
        assert track.flat and not track.warnings


def test_one_walker_has_an_id_too(read_file):
    track = read_file(WALKERS[20:40], rate=25)
    assert track.positions[[0, -1]].tolist() == [[0, 2.25, 1], [9.5, 2.25, 1]]
    assert "time, id, x and y" in track.warnings[0]
    assert "If it is an id" in read_file(WALKERS[20:40], time_unit="ms").warnings[0]
    assert read_file(WALKERS[20:40], rate=25, columns="1,2,3,4").positions[-1].tolist() == [2, 9.5, 2.25]


def test_bodies_in_columns_share_a_clock_and_a_glimpse_is_left_out(tmp_path, motion):
    table = np.column_stack([motion.times, motion.positions, motion.positions + 1, motion.positions])
    table[:30, 4:7] = table[1:, 7:] = np.nan
    names = ",".join(["t", *(f"{body}_{axis}" for body in ("ann", "bo", "cy") for axis in "xyz")])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=names)
    bodies = read_bodies(tmp_path / "a.csv")
    assert [(name, each.start, each.flat) for name, each in bodies.items()] == [
        ("ann", 0, False),
        ("bo", 0.6, False),
    ]
    np.testing.assert_allclose(bodies["bo"].positions, motion.positions[30:] + 1)
    assert bodies["ann"].warnings == ("Left out the bodies that were seen less than twice: cy.",)


def test_fixes_of_several_bodies_have_one_origin(tmp_path, motion):
    rows = np.column_stack([motion.times, np.arange(100) // 50, motion.fixes()])
    np.savetxt(tmp_path / "a.csv", rows, delimiter=",", header="t,id,lat,lon,alt")
    second = read_bodies(tmp_path / "a.csv")["1"]
    np.testing.assert_allclose(second.positions, motion.positions[50:] - motion.positions[0], atol=1e-4)


@pytest.mark.parametrize("decimals", [5, 3])
def test_stamps_in_bursts_are_spread_again_and_a_gap_is_kept(read_file, motion, decimals):
    true = np.delete(np.arange(1000) / 100, np.s_[400:500])
    polls = np.cumsum(np.random.default_rng(0).exponential(0.04, 1000))
    stamps = polls[np.searchsorted(polls, true)]
    stamps += 5e-5 * (np.arange(900) - np.searchsorted(stamps, stamps))
    track = read_file(["txyz", *np.column_stack([stamps.round(decimals), motion.at(true)])])
    assert np.std(track.times - true) < np.std(stamps - true) / 10
    assert "in bursts" in track.warnings[0] and len(track.gaps) == 1


def test_true_uneven_stamps_are_left_alone(read_file, motion):
    times = np.cumsum(np.r_[0, np.random.default_rng(0).choice([0.001, 0.03], 400)])
    track = read_file(["txyz", *np.column_stack([times, motion.at(times)])])
    np.testing.assert_allclose(track.times, times, atol=1e-8)


@pytest.mark.parametrize("every", [2, 6])
def test_two_sources_are_told_from_noise(read_file, motion, every):
    noise = np.random.default_rng(0).normal(size=(100, 3))
    second = 0.001 * noise + np.outer(np.arange(100) % every == 0, [0.03, 0.04, 0])
    for error, warned in (second, True), (0.03 * noise, False):
        track = read_file(["txyz", *np.column_stack([motion.times, motion.positions + error])])
        assert any("Two sources 5 cm apart" in warning for warning in track.warnings) == warned


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_the_finer_of_two_clocks_is_used(read_file, motion, order):
    clocks = [("time(millisecond)", "datetime(utc)")]
    clocks += [(20 * i, f"2020-01-01 00:00:0{(i + 20) // 50}") for i in range(100)]
    track = read_file(
        [[c[order[0]], c[order[1]], *at] for c, at in zip(clocks, ["xyz", *motion.positions], strict=True)]
    )
    motion.check(track)
    assert "datetime(utc) is a coarser clock" in track.notes[1]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (',t,p\n0,0.0,"[0.0, 0.5, 1.0]"\n1,0.1,"[0.1, 0.5, 1.0]"\n', "lists in brackets"),
        ("t,p\n0.0,[0.  0.5 1. ]\n0.1,[0.1 0.5 1. ]\n", "lists in brackets"),
        (
            "scorer,a,a,a,a\nbodyparts,b,b,c,c\ncoords,x,y,x,y\n0,1,2,3,4\n1,2,3,4,5\n",
            "DeepLabCut.*columns 1,2,3",
        ),
        (b"\xbc\x02\x00\x01\x00\xff\xfffixedFrequency\x00\x03\x00", "Crazyflie uSD log"),
    ],
)
def test_a_form_that_is_not_read_is_named(read_file, content, named):
    with pytest.raises(SalocError, match=named):
        read_file(content)
