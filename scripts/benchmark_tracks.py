"""Time and memory of `read_track` on a long table, and on bags with and without images beside the topic.

    python scripts/benchmark_tracks.py --rows 2000000 --images 2000

Each case is read in a fresh process, beside a yardstick: `numpy.loadtxt` on the table's four columns, and
rosbags's own iteration over the bag's topic. The files go to a temporary folder, one at a time.
"""

import argparse
import multiprocessing
import re
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from saloc_torch.tracks.reader import read_track

POSES = 20_000
IMAGE_BYTES = 640 * 480 * 3
POINT, IMAGE = "geometry_msgs/msg/PointStamped", "sensor_msgs/msg/CompressedImage"


def write_table(path: Path, rows: int) -> Path:
    """17 columns in EuRoC's form, at 200 Hz."""
    others = "".join(f",{value:.6f}" for value in np.random.default_rng(0).uniform(-1, 1, 13))
    with path.open("w") as file:
        file.write("#timestamp,p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m]" + ",other" * 13 + "\n")
        for i, (x, y, z) in enumerate((1 + np.sin(np.arange(rows)[:, None] / [200, 300, 700])).tolist()):
            file.write(f"{1403715524907143168 + 5_000_000 * i},{x:.6f},{y:.6f},{z:.6f}{others}\n")
    return path


def write_bag(folder: Path, storage: str, images: int) -> Path:
    """Points at 100 Hz, with the images spread evenly between them."""
    store = get_typestore(Stores.ROS1_NOETIC if storage == "bag" else Stores.ROS2_HUMBLE)
    types, path = store.types, folder / ("ros1.bag" if storage == "bag" else "ros2")
    writer: Any
    if storage == "bag":
        writer, encode = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin.SQLITE3 if storage == "db3" else rosbag2.StoragePlugin.MCAP
        writer, encode = rosbag2.Writer(path, version=9, storage_plugin=plugin), store.serialize_cdr
    if storage == "mcap, zstd":
        writer.set_compression(rosbag2.CompressionMode.STORAGE, rosbag2.CompressionFormat.ZSTD)
    image = np.random.default_rng(0).integers(0, 64, IMAGE_BYTES, np.uint8).tobytes()
    with writer:
        points = writer.add_connection("/target", POINT, typestore=store)
        camera = writer.add_connection("/camera", IMAGE, typestore=store)
        for i in range(POSES):
            stamp = types["builtin_interfaces/msg/Time"](1 + i // 100, i % 100 * 10**7)
            header = types["std_msgs/msg/Header"](*[i] * (storage == "bag"), stamp, "world")
            point = types[POINT](header, types["geometry_msgs/msg/Point"](np.sin(i / 100), 0.0, 1.0))
            writer.write(points, (100 + i) * 10**7, encode(point, POINT))
            if i * images // POSES < (i + 1) * images // POSES:
                writer.write(camera, (100 + i) * 10**7, image)
    return path


def with_loadtxt(path: Path) -> None:
    np.loadtxt(path, delimiter=",", usecols=range(4))


def with_rosbags(path: Path) -> None:
    with AnyReader([path]) as reader:
        for _, _, data in reader.messages([one for one in reader.connections if one.topic == "/target"]):
            reader.deserialize(data, POINT)


def _peak_mebibytes() -> float:
    """On Linux only."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else np.nan


def _cost(read: Callable[[Path], object], path: Path) -> tuple[float, float]:
    memory, start = _peak_mebibytes(), time.process_time()
    read(path)
    return time.process_time() - start, _peak_mebibytes() - memory


def report(case: str, path: Path, yardstick: Callable[[Path], None]) -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        (seconds, memory), (plain, _) = (pool.apply(_cost, (read, path)) for read in (read_track, yardstick))
    size = sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path])) / 1e6
    print(f"| {case} | {size:,.0f} MB | {seconds:.2f} s | {memory:.0f} MiB | {plain:.2f} s |", flush=True)
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--images", type=int, default=2000)
    given = parser.parse_args()
    print("| case | file | CPU time | added peak memory | yardstick |\n| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if given.rows:
            report(f"{given.rows:,} rows", write_table(folder / "table.csv", given.rows), with_loadtxt)
        for storage in ("bag", "mcap", "db3", "mcap, zstd") if given.images else ():
            for images in (0, given.images):
                report(f"{storage}, {images:,} images", write_bag(folder, storage, images), with_rosbags)


if __name__ == "__main__":
    main()
