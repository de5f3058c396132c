"""The files of a recording as one stream of decoded messages, with the faults of a damaged file put plainly."""

import functools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from ..._errors import counted
from ..._extras import MissingExtraError, require
from ..paths import check_distinct, check_filled

_SUFFIXES = (".bag", ".db3", ".mcap")
_ROS1, _OLD_ROS1 = b"#ROSBAG V", b"#ROSRECORD V"
_MCAP, _SQLITE = b"\x89MCAP0\r\n", b"SQLite format 3\0"
_METADATA = "metadata.yaml"
_RENAMED = {"tf/msg/tfMessage": "tf2_msgs/msg/TFMessage"}  # the same bytes, before tf2
_PAUSE = 5 * 10**9  # nanoseconds between the files of one recording


class Message(NamedTuple):
    where: str
    topic: str
    recorded: int  # nanoseconds, by the recorder's clock
    content: Any


def is_bag(path: Path) -> bool:
    """By its name or its first bytes, and a folder by the files in it."""
    if (path := _recording(path)).is_dir():
        return bool(_stored_in(path))
    return _named_as_bag(path) or _first_bytes(path).startswith((_ROS1, _OLD_ROS1))


class Bag:
    """Holds no open file. `types` has the type of each topic with messages, such as sensor_msgs/msg/LaserScan."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.name = str(paths[0]) + f" (with {counted(len(paths) - 1, 'other file')})" * (len(paths) > 1)
        self.types: dict[str, str] = {}
        self.notes: list[str] = []
        _check_files(paths := list(map(_recording, paths)))
        spans = {}
        for part in (part for path in paths for part in _parts(path)):
            with _opened(part) as reader:
                if used := [each for each in reader.connections if each.msgcount]:
                    spans[part] = reader.start_time, reader.end_time
                self.types |= {_topic(each.topic): _RENAMED.get(each.msgtype, each.msgtype) for each in used}
        if not spans:
            raise ValueError(f"{self.name} holds no messages. Record it again.")
        self._parts = sorted(spans, key=spans.__getitem__)
        for before, part in enumerate(self._parts[1:], 1):
            if (pause := spans[part][0] - max(spans[each][1] for each in self._parts[:before])) > _PAUSE:
                self.notes.append(
                    f"{part} starts after a pause of {pause / 1e9:,.0f} s. It is taken to share its frames."
                )

    def topics(self, *types: str) -> list[str]:
        return sorted(topic for topic, kind in self.types.items() if kind in types)

    def choose(self, types: Sequence[str], named: str | None, option: str) -> str:
        """The topic that the user named with `option`, or else the only one of these types."""
        kinds, found = " or ".join(kind.rpartition("/")[2] for kind in types), self.topics(*types)
        if not found:
            raise ValueError(f"{self.name} has no {kinds} messages. Its topics are {self.listed(sorted(self.types))}.")
        if named is None and len(found) > 1:
            raise ValueError(f"{self.name} has the topics {self.listed(found)}. Choose one with {option}.")
        if named is not None and _topic(named) not in found:
            raise ValueError(f"{self.name} has no {kinds} messages on {named}. {option} takes {' or '.join(found)}.")
        return found[0] if named is None else _topic(named)

    def listed(self, topics: Sequence[str]) -> str:
        return ", ".join(f"{topic} ({self.types[topic].rpartition('/')[2]})" for topic in topics)

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """File by file, in the order of recording."""
        for part in self._parts:
            numbers, decode = Counter[str](), _decoder(_is_ros1(part))
            with _opened(part) as reader:
                wanted = [each for each in reader.connections if _topic(each.topic) in topics]
                names = {each.topic: _topic(each.topic) for each in wanted}
                for connection, recorded, data in reader.messages(wanted) if wanted else ():
                    numbers[topic := names[connection.topic]] += 1
                    where = f"{part}, message {numbers[topic]} of {topic}"
                    yield Message(where, topic, recorded, decode(data, self.types[topic]))
                if numbers.total() < (listed := sum(each.msgcount for each in wanted)):
                    raise EOFError(f"its index lists {listed:,} messages, but {numbers.total():,} were found")


def _topic(name: str) -> str:
    return "/" + name.strip("/")


def _recording(path: Path) -> Path:
    """A ROS 2 bag's metadata file stands for its folder."""
    return path.parent if path.name == _METADATA and path.is_file() else path


def _named_as_bag(path: Path) -> bool:
    return path.name.lower().removesuffix(".zstd").endswith(_SUFFIXES)


def _is_ros1(path: Path) -> bool:
    return _first_bytes(path).startswith(_ROS1)


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(64)


def _stored_in(folder: Path) -> list[Path]:
    return sorted(file for file in folder.iterdir() if _named_as_bag(file) and not file.name.startswith("."))


def _parts(path: Path) -> list[Path]:
    """What is opened on its own. A ROS 2 recorder that is killed leaves no metadata."""
    return _stored_in(path) if path.is_dir() and not (path / _METADATA).is_file() else [path]


def _check_files(paths: Sequence[Path]) -> None:
    files = [file for path in paths for file in (_stored_in(path) if path.is_dir() else [path])]
    check_distinct(files, "messages")
    for file in files:
        check_filled(file)
        _check_format(file)
        journal = file.with_name(f"{file.name}-wal")
        if journal.is_file() and journal.stat().st_size:
            raise ValueError(
                f"{file} was not closed, and its last messages are still in {journal.name}. Once the recorder has "
                f"stopped, run: sqlite3 {file} 'PRAGMA wal_checkpoint(TRUNCATE)'"
            )


def _check_format(file: Path) -> None:
    """Refuse a file that may well be whole, so that no repair would help, but is of a kind that is not read."""
    start = _first_bytes(file)
    if start.startswith(_OLD_ROS1 + b"1.2"):
        raise ValueError(
            f"{file} is a ROS 1 bag of the old format 1.2, and only 2.0 is read. Convert it with ROS 1's "
            "`rosbag reindex`."
        )
    if start.startswith(_OLD_ROS1):
        raise ValueError(f"{file} is a ROS 1 bag of a format before 1.2, and only 2.0 is read. Record it again.")
    if (profile := _mcap_profile(start)) == "ros1":
        raise ValueError(
            f"{file} is an MCAP file of ROS 1 messages, and MCAP is read only for ROS 2. Give the .bag file that it "
            "was converted from, or write its messages to one."
        )
    if profile not in (None, "ros2"):
        raise ValueError(
            f"{file} is an MCAP file of the profile {profile!r}, and only 'ros2' is read. Give a recording made by "
            "`ros2 bag record`."
        )
    for magic, suffix in ((_MCAP, ".mcap"), (_SQLITE, ".db3")):
        if start.startswith(magic) and file.suffix != suffix:
            raise ValueError(
                f"{file} is in one of ROS 2's formats, which are told by name. Rename it to end in {suffix}."
            )


def _mcap_profile(start: bytes) -> str | None:
    """From a file's first bytes, or None. It is the first field of the header record, after its code and length."""
    if not start.startswith(_MCAP + b"\1"):
        return None
    length, text = int.from_bytes(start[17:21], "little"), start[21:]
    return text[:length].decode(errors="replace") if length < len(text) else None


class _UriSafePath(type(Path())):  # type: ignore[misc]
    """rosbags formats a database's path into a URI, where #, ? and % would end or change it."""

    def __format__(self, spec: str) -> str:
        return re.sub("[#?%]", lambda match: quote(match[0]), str(self))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Damaged bytes make rosbags and its decompressors raise nearly anything, so all of it is caught."""
    ros1 = _is_ros1(path)
    library = require("rosbags.rosbag1" if ros1 else "rosbags.rosbag2", "ros", f"Reading {path}")
    if not ros1 and path.suffix.lower() == ".bag" and path.is_file():
        raise ValueError(f"{path} does not begin as a ROS 1 bag does. Unpack it if it is an archive, or copy it again.")
    if path.suffix.lower() == ".zstd":
        raise ValueError(f"{path} is compressed. Name its folder, with {_METADATA} in it, or unpack it with unzstd.")
    try:
        with library.Reader(_UriSafePath(path)) as reader:
            yield reader
    except Exception as error:
        if isinstance(error, MissingExtraError) or (isinstance(error, OSError) and error.errno and error.filename):
            raise
        cause = str(error).rstrip(".") or "a size or an offset in it is impossible"
        if cause.startswith("Bag encryption"):
            raise ValueError(f"{path} is encrypted. Decrypt it with ROS 1's `rosbag decrypt`.") from None
        if cause.startswith("Rosbag2 version"):
            raise ValueError(
                f"The {_METADATA} of {path} is of a newer version than rosbags reads. Upgrade rosbags, or name the "
                "folder's .db3 or .mcap files themselves."
            ) from None
        raise ValueError(
            f"{path} is cut off, damaged or of an unknown kind ({cause}). Copy it again, or if the recording was "
            f"interrupted, repair it with {_repair(path)}."
        ) from None


def _repair(path: Path) -> str:
    if _is_ros1(path):
        return "`rosbag reindex`"
    mcap = any(".mcap" in file.suffixes for file in (_stored_in(path) if path.is_dir() else [path]))
    return ("`mcap recover`" if mcap else "sqlite3's `.recover`") + " and `ros2 bag reindex`" * path.is_dir()


@functools.cache
def _decoder(ros1: bool) -> Any:
    """The types read here have never changed, so a bag's own definitions are neither needed nor compiled."""
    typesys = require("rosbags.typesys", "ros", "Reading a bag")
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC if ros1 else typesys.Stores.ROS2_HUMBLE)
    if (name := "tf2_msgs/msg/TFMessage") not in store.types:
        store.register(typesys.get_types_from_msg("geometry_msgs/TransformStamped[] transforms", name))
    return store.deserialize_ros1 if ros1 else store.deserialize_cdr
