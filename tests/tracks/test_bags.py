"""ROS 1 and ROS 2 bags, as rosbags writes them."""

import shutil
import sqlite3
import tracemalloc

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from saloc_torch.errors import SalocError
from saloc_torch.tracks.reader import TrackOptions, find_tracks, read_bodies, read_track, track_files

pytestmark = pytest.mark.filterwarnings("error")
START = 1_700_000_000 * 10**9
STORAGES = ["bag", "bag lz4", "bag bz2", "mcap", "mcap storage", "mcap message", "db3", "db3 file"]
OTHER_TYPES = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "px4_msgs/msg/VehicleOdometry": "uint64 timestamp\nfloat32[3] position",
    "motion_capture_tracking_interfaces/msg/NamedPose": "string name\ngeometry_msgs/Pose pose",
    "motion_capture_tracking_interfaces/msg/NamedPoseArray": "std_msgs/Header header\nNamedPose[] poses",
    "motion_capture_tracking_interfaces/msg/NamedPoseArrayV2": (
        "std_msgs/Header header\nuint64 timestamp\nNamedPose[] poses"
    ),
}


class Recorder:
    """Builds messages from nested dicts, with zeros for what they leave out."""

    def __init__(self, is_ros1):
        self.store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
        for name, definition in OTHER_TYPES.items():
            self.store.register(get_types_from_msg(definition, name))
        self.encode = self.store.serialize_ros1 if is_ros1 else self.store.serialize_cdr

    def build(self, kind, values):
        fields = self.store.fielddefs[kind][1]
        return self.store.types[kind](**{name: self._value(form, values.get(name)) for name, form in fields})

    def _value(self, form, value):
        node, detail = form
        if node.name == "BASE":
            return value if value is not None else "" if detail[0] == "string" else 0
        if node.name == "NAME":
            return self.build(detail, value or {})
        if detail[0][0].name == "NAME":
            return [self.build(detail[0][1], part) for part in value]
        return np.zeros(detail[1], detail[0][1][0]) if value is None else np.asarray(value, detail[0][1][0])


@pytest.fixture(scope="module")
def recorders():
    return {is_ros1: Recorder(is_ros1) for is_ros1 in (False, True)}


@pytest.fixture
def write(tmp_path, recorders):
    """Writes (topic, type, seconds, fields) as a bag. Messages arrive late, and unevenly so."""

    def write(messages, storage="mcap", name="flight"):
        kind, _, compression = storage.partition(" ")
        recorder, path = recorders[kind == "bag"], tmp_path / (f"{name}.bag" if kind == "bag" else name)
        if kind == "bag":
            writer = rosbag1.Writer(path)
            writer.chunk_threshold = 4000
            if compression:
                writer.set_compression(writer.CompressionFormat[compression.upper()])
        else:
            plugin = rosbag2.StoragePlugin["MCAP" if kind == "mcap" else "SQLITE3"]
            writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
            if compression:
                writer.set_compression(
                    rosbag2.CompressionMode[compression.upper()], rosbag2.CompressionFormat.ZSTD
                )
        with writer:
            connections = {}
            for topic, short, time, fields in sorted(messages, key=lambda message: message[2]):
                full = short.replace("/", "/msg/")
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, full, typestore=recorder.store)
                received = START + round(time * 1e9) + round(time * 50) % 2 * 10**6
                writer.write(
                    connections[topic], received, recorder.encode(recorder.build(full, fields), full)
                )
        return path

    return write


def header(time, frame="world"):
    sec, nanosec = divmod(START + round(time * 1e9), 10**9)
    return {"stamp": {"sec": sec, "nanosec": nanosec}, "frame_id": frame}


def xyz(values):
    return dict(zip("xyzw", map(float, values), strict=False))


def poses(motion, topic="/target", shift=0, frame="world"):
    return [
        (
            topic,
            "geometry_msgs/PoseStamped",
            t,
            {"header": header(t, frame), "pose": {"position": xyz(at + shift)}},
        )
        for t, at in zip(motion.times, motion.positions, strict=True)
    ]


def images(motion, size=2000):
    data = np.random.default_rng(0).integers(0, 256, (100, size), np.uint8)
    return [
        ("/camera", "sensor_msgs/CompressedImage", t, {"data": data[i]}) for i, t in enumerate(motion.times)
    ]


def transform(time, parent, child, at, turn=(0, 0, 0, 1), topic="/tf"):
    fields = {"header": header(time, parent), "child_frame_id": child}
    fields["transform"] = {"translation": xyz(at), "rotation": xyz(turn)}
    return topic, "tf2_msgs/TFMessage", time, {"transforms": [fields]}


def the_file(bag):
    return bag if bag.is_file() else next(bag.glob("flight*"))


@pytest.mark.parametrize("storage", STORAGES)
def test_the_only_topic_of_positions_is_read_by_its_stamps(write, motion, storage):
    bag = write(poses(motion) + images(motion), storage)
    motion.check(track := read_track(bag))
    assert track.warnings == () and "Topic: /target, of geometry_msgs/PoseStamped" in track.notes
    if storage in ("mcap", "mcap storage", "db3"):
        motion.check(read_track(shutil.copy(the_file(bag), bag.parent / "what? #1 100%")))


@pytest.mark.parametrize("storage", ["bag", "mcap"])
def test_each_type_of_message_gives_the_motion(write, motion, storage):
    messages = []
    for t, at, fix in zip(motion.times, motion.positions, motion.fixes(), strict=True):
        pose, fix = {"position": xyz(at)}, dict(zip(("latitude", "longitude", "altitude"), fix, strict=True))
        kinds = {
            "geometry_msgs/PointStamped": {"point": xyz(at)},
            "geometry_msgs/PoseWithCovarianceStamped": {"pose": {"pose": pose}},
            "geometry_msgs/TransformStamped": {"transform": {"translation": xyz(at)}},
            "nav_msgs/Odometry": {"pose": {"pose": pose}},
            "sensor_msgs/NavSatFix": fix | {"status": {"status": -(t == 1.0).item()}},
            "px4_msgs/VehicleOdometry": {
                "timestamp": round(t * 1e6) + 9,
                "position": at[[1, 0, 2]] * [1, 1, -1],
            },
            "motion_capture_tracking_interfaces/NamedPoseArray": {
                "poses": [{"name": "cf1"}, {"name": "b", "pose": pose}]
            },
        }
        messages += [(f"/{kind}", kind, t, fields | {"header": header(t)}) for kind, fields in kinds.items()]
    bag = write(messages, storage)
    for kind in kinds:
        track = read_track(bag, TrackOptions(topic=kind, body="b" if "Named" in kind else None))
        if "Fix" in kind:
            motion.check(track, motion.times != 1.0, -motion.positions[0], 1e-5)
        else:
            motion.check(track)


def test_several_topics_are_listed_and_one_is_picked(write, motion):
    bag = write(poses(motion, "/a") + poses(motion, "/b", shift=1) + images(motion, 1))
    with pytest.raises(SalocError, match=r"2 topics: /a, /b; pick one with --track\.topic"):
        read_track(bag)
    with pytest.raises(SalocError, match=r"Unknown topic '/camera'.*Known: /a, /b"):
        read_track(bag, TrackOptions(topic="/camera"))
    motion.check(read_track(bag, TrackOptions(topic="b")), shift=1)
    with pytest.raises(SalocError, match=r"no poses.*it has /camera \(sensor_msgs/CompressedImage\)"):
        read_track(write(images(motion, 1), name="film"))


def test_messages_with_no_stamps_are_timed_by_their_arrival(write, motion):
    track = read_track(write([(*start, fields | {"header": {}}) for *start, fields in poses(motion)]))
    np.testing.assert_allclose(track.times, motion.times + np.arange(100) % 2 * 1e-3, atol=1e-9)
    assert any("no stamps" in note for note in track.notes)


def test_a_frame_named_ned_is_turned_and_said_to_be(write, motion):
    bag = write(poses(motion, frame="map_ned"))
    track = read_track(bag)
    np.testing.assert_allclose(track.positions, motion.positions[:, [1, 0, 2]] * [1, 1, -1])
    assert "map_ned is read as ned" in track.warnings[0]
    motion.check(read_track(bag, TrackOptions(frame="enu")))


@pytest.mark.parametrize("storage", ["bag", "db3"])
def test_tf_gives_each_body_in_the_world(write, motion, storage):
    def turn(time):
        return Rotation.from_rotvec(np.multiply.outer(time, [0.2, 0.1, 1.0]))

    tilt, arm = Rotation.from_euler("x", 90, degrees=True), np.array([0.1, 0.2, 0.3])
    messages = [
        *poses(motion, shift=5),
        transform(0, "world", "mocap", [0, 0, 0], tilt.as_quat(), "/tf_static"),
        transform(0, "rover", "mast", arm, topic="/tf_static"),
    ]
    for i, (t, at) in enumerate(zip(motion.times, motion.positions, strict=True)):
        rotation = (tilt.inv() * turn(t)).as_quat() * (-1) ** i
        messages.append(transform(t, "/mocap", "/rover", tilt.inv().apply(at), rotation))
        messages.append(transform(t + 0.01, "rover", "camera", arm))
    bag = write(messages, storage)
    with pytest.raises(SalocError, match="2 bodies: rover, camera; pick one"):
        read_track(bag, TrackOptions(topic="/tf"))
    motion.check(read_track(bag, TrackOptions(body="rover")))
    motion.check(read_track(bag, TrackOptions(body="mast")), shift=turn(motion.times).apply(arm))
    between = motion.times[:-1] + 0.01
    expected = motion.at(between) + turn(between).apply(arm)
    np.testing.assert_allclose(read_track(bag, TrackOptions(body="camera")).positions, expected, atol=2e-4)
    with pytest.raises(SalocError, match="mocap is fixed in world"):
        read_track(bag, TrackOptions(body="mocap"))


def test_tf_links_with_no_stamps_are_matched_by_when_they_came(write, motion):
    messages = []
    for t, at in zip(motion.times, motion.positions, strict=True):
        messages += [transform(t, "world", "rover", at), transform(t, "rover", "arm", [0, 0, t])]
    for message in messages:
        del message[3]["transforms"][0]["header"]["stamp"]
    bodies = read_bodies(write(messages))
    np.testing.assert_allclose(bodies["arm"].positions, motion.positions + np.outer(motion.times, [0, 0, 1]))


@pytest.mark.parametrize("kind", ["NamedPoseArray", "NamedPoseArrayV2"])
def test_named_poses_are_bodies_on_one_clock(write, motion, kind):
    messages = []
    for t, at in zip(motion.times, motion.positions, strict=True):
        seen = [{"name": name, "pose": {"position": xyz(at)}} for name in ("a", "b")[: 1 + int(t >= 1)]]
        messages.append(
            ("/poses", f"motion_capture_tracking_interfaces/{kind}", t, {"header": header(t), "poses": seen})
        )
    bodies = read_bodies(write(messages))
    motion.check(bodies["a"])
    assert bodies["b"].start == 1 and bodies["b"].duration == pytest.approx(0.98)


def test_tf_stops_at_odom_whose_motion_is_smooth(write, motion):
    messages = [
        transform(t, "odom", "base", at) for t, at in zip(motion.times, motion.positions, strict=True)
    ]
    messages += [transform(t, "map", "odom", [t // 1, 0, 0]) for t in motion.times]
    motion.check(read_track(write(messages), TrackOptions(body="base")))


@pytest.mark.parametrize("storage", ["bag", "bag lz4", "bag bz2", "mcap", "mcap storage", "db3"])
def test_a_bag_cut_short_gives_what_it_holds(write, motion, storage):
    bag = write(poses(motion) + images(motion, 10_000), storage)
    content = the_file(bag).read_bytes()
    the_file(bag).write_bytes(content[: len(content) * 6 // 10])
    for path in {bag, the_file(bag)}:
        track = read_track(path)
        assert 45 <= len(track.times) <= 62 and "cut short" in track.warnings[-1]
        motion.check(track, slice(len(track.times)))


def test_a_database_that_lacks_its_last_bytes_is_known_to_be_cut(write, motion):
    file = the_file(write(poses(motion), "db3"))
    file.write_bytes(file.read_bytes()[:-8])
    assert any("cut short" in warning for warning in read_track(file).warnings)


def test_a_crashed_recorder_leaves_no_index_and_a_journal(write, motion, tmp_path):
    source = the_file(write(poses(motion), "db3"))
    (crashed := tmp_path / "crashed").mkdir()
    base = sqlite3.connect(source, isolation_level=None)
    rows = base.execute("SELECT * FROM messages WHERE id > 50").fetchall()
    base.executescript(
        "DELETE FROM messages WHERE id > 50; DROP TABLE message_definitions; PRAGMA journal_mode=WAL"
    )
    base.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
    files = [shutil.copy(f"{source}{end}", crashed / f"crashed_0.db3{end}") for end in ("", "-wal")]
    base.close()
    assert track_files(crashed) == files
    motion.check(track := read_track(crashed))
    assert "no metadata.yaml" in track.warnings[0]


def test_a_bag_in_parts_is_one_track(write, motion, tmp_path):
    (whole := tmp_path / "all/whole").mkdir(parents=True)
    for number, part in ((9, slice(50)), (10, slice(50, None))):
        the_file(write(poses(motion)[part], name=f"flight{number}")).rename(whole / f"whole_{number}.mcap")
    motion.check(track := read_track(whole))
    assert not any("Sorted" in warning for warning in track.warnings)
    assert find_tracks(tmp_path / "all") == [whole]


@pytest.mark.parametrize("storage", ["bag", "mcap", "db3"])
def test_the_images_beside_a_topic_are_not_loaded(write, motion, storage):
    read_track(write(poses(motion), storage, "warm-up"))
    bag = write(
        [
            *poses(motion),
            ("/camera", "sensor_msgs/CompressedImage", 1.0, {"data": np.zeros(20 << 20, np.uint8)}),
        ],
        storage,
    )
    tracemalloc.start()
    try:
        motion.check(read_track(bag))
        assert tracemalloc.get_traced_memory()[1] < 5 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("storage", ["bag", "bag lz4", "mcap", "mcap storage", "db3"])
def test_any_damage_gives_a_track_or_a_plain_error(write, damage, motion, storage):
    file = the_file(write(poses(motion), storage))
    damage(file.read_bytes(), f"damaged{file.suffix}", count=21)
