"""Simulated bags, made with the writers of rosbags. A message is a topic, a type, a stamp and its other fields."""

import functools
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

START, TICK = 1_700_000_000_123_456_789, 100_000_000
KINDS = [
    "ros1",
    "bz2",
    "lz4",
    "sqlite3",
    "mcap",
    "zstd-file",
    "zstd-message",
    "bare-db3",
    "bare-mcap",
    "foxy",
    "killed",
]
TF = "tf2_msgs/msg/TFMessage"


class Note(NamedTuple):
    topic: str
    kind: str
    recorded: int
    fields: dict


def at(tick):
    return START + round(tick * TICK)


def pose(x=0, y=0, z=0, roll=0, pitch=0, yaw=0):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xyz", [roll, pitch, yaw]).as_matrix(), [x, y, z]
    return matrix


def header(stamp, frame):
    return {"stamp": {"sec": stamp // 10**9, "nanosec": stamp % 10**9}, "frame_id": frame}


def _parts(matrix):
    quaternion = Rotation.from_matrix(matrix[:3, :3]).as_quat()
    return dict(zip("xyz", matrix[:3, 3], strict=True)), dict(zip("xyzw", quaternion, strict=True))


def tf(stamp, parent, child, matrix, topic="/tf"):
    transform = dict(zip(["translation", "rotation"], _parts(matrix), strict=True))
    fields = {"header": header(stamp, parent), "child_frame_id": child, "transform": transform}
    return Note(topic, TF, stamp, {"transforms": [fields]})


def static(parent, child, matrix, topic="/tf_static"):
    return tf(0, parent, child, matrix, topic)._replace(recorded=START)


def odometry(stamp, matrix, parent="odom", child="base_link", topic="/odom"):
    placed = {"pose": dict(zip(["position", "orientation"], _parts(matrix), strict=True))}
    fields = {"header": header(stamp, parent), "child_frame_id": child, "pose": placed}
    return Note(topic, "nav_msgs/msg/Odometry", stamp, fields)


def laser(stamp, ranges=(1, 2, 3), frame="laser", topic="/scan", **more):
    fields = {"angle_min": -0.5, "angle_increment": 0.5, "range_max": 80.0, "ranges": np.float32(ranges)}
    return Note(topic, "sensor_msgs/msg/LaserScan", stamp, {"header": header(stamp, frame)} | fields | more)


def cloud(stamp, points, frame="lidar", topic="/points", **more):
    layout = [{"name": name, "offset": 8 * place, "datatype": 8, "count": 1} for place, name in enumerate("xyz")]
    fields = {"height": 1, "width": len(points), "point_step": 24, "row_step": 24 * len(points), "fields": layout}
    fields |= {"header": header(stamp, frame), "data": np.frombuffer(np.array(points, "<f8").tobytes(), "u1")}
    return Note(topic, "sensor_msgs/msg/PointCloud2", stamp, fields | more)


def magnetometer(stamp, tesla, frame="imu", topic="/imu/mag"):
    fields = {"header": header(stamp, frame), "magnetic_field": dict(zip("xyz", tesla, strict=True))}
    return Note(topic, "sensor_msgs/msg/MagneticField", stamp, fields)


@functools.cache
def _store(ros1):
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
    for name in {TF, "tf/msg/tfMessage"} - set(store.types):
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", name))
    return store


def _built(store, kind, fields):
    """What is not given is zero or empty."""
    values = {}
    for name, (node, detail) in store.fielddefs[kind][1]:
        given = fields.get(name)
        if node.name == "NAME":
            values[name] = _built(store, detail, given or {})
        elif node.name == "BASE":
            values[name] = given or ("" if detail[0] == "string" else 0)
        elif detail[0][0].name == "NAME":
            values[name] = [_built(store, detail[0][1], each) for each in given or []]
        else:
            values[name] = np.zeros(detail[1], detail[0][1][0]) if given is None else given
    return store.types[kind](**values)


def _writer(path, kind):
    if kind in ("ros1", "bz2", "lz4"):
        writer = rosbag1.Writer(path.with_name(f"{path.name}.bag"))
        if kind != "ros1":
            writer.set_compression(writer.CompressionFormat[kind.upper()])
        return writer
    plugin = rosbag2.StoragePlugin["MCAP" if "mcap" in kind else "SQLITE3"]
    writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
    if kind.startswith("zstd"):
        writer.set_compression(rosbag2.CompressionMode[kind[5:].upper()], rosbag2.CompressionFormat.ZSTD)
    return writer


def write(path, notes, kind="ros1"):
    """The path to give to a command."""
    writer = _writer(Path(path), kind)
    store, connections = _store(ros1 := isinstance(writer, rosbag1.Writer)), {}
    with writer:
        for topic, name, recorded, fields in sorted(notes, key=lambda note: note.recorded):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, name, typestore=store)
            serialize = store.serialize_ros1 if ros1 else store.serialize_cdr
            writer.write(connections[topic], recorded, serialize(_built(store, name, fields), name))
    if kind == "killed":
        (writer.path / "metadata.yaml").unlink()
    if kind == "foxy":
        with closing(sqlite3.connect(next(writer.path.glob("*.db3")))) as database:
            database.executescript("DROP TABLE message_definitions; DROP TABLE schema; DROP TABLE metadata;")
    return next(writer.path.glob(f"*.{kind[5:]}")) if kind.startswith("bare") else writer.path
