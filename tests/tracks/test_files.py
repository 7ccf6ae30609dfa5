"""Which tracks a folder holds, and which files each one needs."""

import subprocess
import sys

import pytest

from saloc_torch.errors import SalocError
from saloc_torch.tracks.reader import find_tracks, track_files

POSES = "1 0 0 0 0 1 0 0 0 0 1 0\n" * 3
TABLE = "0 0 0 1\n0.1 0 0 1\n"
FILES = {
    "README.txt": TABLE,
    "notes.txt": "Flown on Monday,\nin the hall.\n1 2 3 go\n",
    ".hidden/a.csv": TABLE,
    "broken.csv": "",
    "photo.png": "",
    "kitti/00.txt": POSES,
    "kitti/00_times.txt": "0\n1\n2\n",
    "kitti/calib.txt": "P0: " + POSES,
    "kitti/times.txt": "0\n1\n2\n",
    "kitti/tum.txt": TABLE,
    "ros/one.bag": "",
    "ros/loose_1.mcap": "",
    "ros/metadata.yaml": "author: the lab",
    "ros/two/metadata.yaml": "rosbag2_bagfile_information:",
    "ros/two/renamed_0.db3": "",
    "ros/two/renamed_1.db3": "",
}


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "ros/up").symlink_to(tmp_path)
    return tmp_path


def test_a_folders_tracks_leave_out_side_files_but_not_broken_ones(folder):
    found = [path.relative_to(folder).as_posix() for path in find_tracks(folder)]
    assert found == [
        "broken.csv",
        "kitti/00.txt",
        "kitti/tum.txt",
        "ros/loose_1.mcap",
        "ros/one.bag",
        "ros/two",
    ]
    assert find_tracks(folder / "ros/two") == [folder / "ros/two"]
    with pytest.raises(SalocError, match=r"Cannot read .*absent"):
        find_tracks(folder / "absent")


@pytest.mark.parametrize(
    ("track", "names"),
    [
        ("kitti/00.txt", ["00.txt", "00_times.txt"]),
        ("kitti/tum.txt", ["tum.txt"]),
        ("absent.csv", ["absent.csv"]),
        ("ros/two", ["metadata.yaml", "renamed_0.db3", "renamed_1.db3"]),
    ],
)
def test_a_track_depends_on_its_own_files_alone(folder, track, names):
    assert [path.name for path in track_files(folder / track)] == names


def test_reading_a_table_loads_no_heavy_library(folder):
    code = (
        "import sys, saloc_torch; saloc_torch.read_track(sys.argv[1]); "
        "print(*{'torch', 'scipy', 'rosbags', 'pyulog', 'gpxpy', 'pymap3d'} & set(sys.modules), end='')"
    )
    assert subprocess.check_output([sys.executable, "-c", code, folder / "kitti/tum.txt"], text=True) == ""
