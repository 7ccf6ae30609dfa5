"""Any file gives a sound track or a one-line error."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from saloc_torch import errors
from saloc_torch.errors import SalocError
from saloc_torch.tracks.reader import TrackOptions, read_track

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(
    max_examples=150, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

SEPARATORS = st.sampled_from([",", ";", "\t", " ", ", "])
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])
HEADERS = [
    [],
    ["t", "x", "y"],
    ["t", "x", "y", "z"],
    ["time [ms]", "x [mm]", "y [ft]", "z [km]"],
    ["date", "time", "pos_x", "pos_y"],
    ["stamp.sec", "stamp.nanosec", "x", "y"],
    ["time", "timestamp", "x", "y"],
    ["Timestamp", "stateEstimateZ.x", "stateEstimateZ.y"],
]
ODD_CELLS = [
    *(
        "",
        "nan",
        "inf",
        "#N/A",
        "1e999",
        "1e-999",
        "-1e308",
        "1e-320",
        "1,234",
        "1.234",
        "1.234,5",
        "9" * 400,
    ),
    *(
        '"',
        '"1',
        "#",
        "\0",
        "\n",
        "mm",
        "x",
        "١٢",
        "²",
        "1_0",
        "1403715524907143168",
        "23:59:59.9",
        "00:01.5",
    ),
    *("2024-01-31", "2024-01-31T10:00:00Z", "9999-99-99 99:00:00", "01/02/24 1:00 PM"),
]
CELLS = st.one_of(
    st.sampled_from(ODD_CELLS), st.integers(-3, 3000).map(str), st.floats().map(repr), st.text(max_size=4)
)
OPTIONS = st.just(TrackOptions()) | st.builds(
    TrackOptions,
    columns=st.sampled_from([None, "1,2,3", "4,3,2,1", "t,x,y", "time,x,y,z"]),
    length_unit=st.sampled_from([None, "mm", "km"]),
    time_unit=st.sampled_from([None, "s", "ns", "h"]),
    decimal=st.sampled_from([None, "point", "comma"]),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "track.csv"


def assert_track_or_error(path, content, options):
    path.write_bytes(content)
    try:
        track = read_track(path, options)
    except SalocError as error:
        messages = [str(error)]
    else:
        messages = [*track.notes, *track.warnings]
        assert track.times[0] == 0 and (np.diff(track.times) > 0).all()
        assert 0 < track.duration <= errors.MAX_DURATION
        assert track.positions.shape == (len(track.times), 3) and np.isfinite(track.positions).all()
    assert len(messages) < 30
    assert all(message.isprintable() and len(message) < 2500 for message in messages)


@seeded
@given(st.binary(max_size=200), OPTIONS)
def test_any_bytes(path, content, options):
    assert_track_or_error(path, content, options)


@seeded
@given(
    st.sampled_from(HEADERS),
    st.lists(st.lists(CELLS, min_size=2, max_size=5), max_size=6),
    SEPARATORS,
    OPTIONS,
)
def test_any_cells(path, header, rows, separator, options):
    text = "\n".join(separator.join(row) for row in [header, *rows])
    assert_track_or_error(path, text.encode(), options)


@seeded
@given(
    st.sampled_from(HEADERS),
    st.sampled_from(
        ["0.{:02}", "{}", "1700000000.{:02}", "10:00:{:02}", "2024-01-31 10:00:{:02}", "{}e-300"]
    ),
    st.integers(2, 14),
    st.lists(st.tuples(st.integers(0, 14), st.integers(0, 3), CELLS), max_size=4),
    st.tuples(SEPARATORS, LINE_ENDS, ENCODINGS, st.integers(0, 12)),
    OPTIONS,
)
def test_a_good_file_with_damage(path, header, time, count, damage, form, options):
    separator, line_end, encoding, cut = form
    rows = [list(header)] + [
        [time.format(i), f"{i / 7:.2f}", "0.5", "1"][: len(header) or 4] for i in range(count)
    ]
    for row, column, cell in damage:
        rows[row % len(rows)][column : column + 1] = [cell]
    content = "".join(separator.join(row) + line_end for row in rows).encode(encoding, "replace")
    assert_track_or_error(path, content[: len(content) - cut], options)


@seeded
@given(
    st.lists(st.tuples(st.integers(1, 10**9), *[st.floats(-1e3, 1e3)] * 3), min_size=2, max_size=8),
    st.permutations(range(4)),
    st.tuples(SEPARATORS, LINE_ENDS, ENCODINGS),
)
def test_any_motion_comes_back_exactly(path, samples, order, form):
    separator, line_end, encoding = form
    nanoseconds = np.cumsum([sample[0] for sample in samples])
    positions = [list(sample[1:]) for sample in samples]
    rows = [["time", "x", "y", "z"]]
    rows += [[17 * 10**17 + int(ns), *position] for ns, position in zip(nanoseconds, positions, strict=True)]
    text = "".join(separator.join(str(row[i]) for i in order) + line_end for row in rows)
    path.write_bytes(text.encode(encoding))
    track = read_track(path)
    assert track.times.tolist() == ((nanoseconds - nanoseconds[0]) / 1e9).tolist()
    assert track.positions.tolist() == positions
