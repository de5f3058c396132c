import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_localgrid._extras import MissingExtraError
from gpytorch_localgrid.io.bags import is_bag
from gpytorch_localgrid.io.scans import open_scans

from .writing import KINDS, at, laser, odometry, pose, static, write

DRIVE = [static("base_link", "laser", pose(0.5))]
DRIVE += [note for tick in range(6) for note in (odometry(at(tick), pose(tick)), laser(at(tick), [1, 2, tick + 1]))]


def summary(*paths):
    return [(scan.pose[0], round(scan.ranges[2], 9)) for scan in open_scans(paths)]


EXPECTED = [(tick + 0.5, tick + 1) for tick in range(6)]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_bag_reads_alike(tmp_path, kind):
    assert is_bag(path := write(tmp_path / "run", DRIVE, kind))
    assert summary(path) == EXPECTED


@pytest.mark.parametrize("kind", ["sqlite3", "zstd-file", "bare-mcap"])
def test_a_name_may_hold_what_a_uri_cannot(tmp_path, kind):
    path = write(tmp_path / "run", DRIVE, kind)
    assert (
        summary(tmp_path.joinpath("run").rename(tmp_path / "run #1 at 50%25") / path.relative_to(tmp_path / "run"))
        == EXPECTED
    )


@pytest.mark.parametrize("kind", ["ros1", "bare-db3"])
def test_split_files_share_their_transforms_in_any_order(tmp_path, kind):
    assert summary(write(tmp_path / "a", DRIVE[6:], kind), write(tmp_path / "b", DRIVE[:6], kind)) == EXPECTED


def test_a_folder_of_bags_is_one_recording_and_nothing_counts_twice(tmp_path):
    first = write(tmp_path / "poses", [note for note in DRIVE if note.topic != "/scan"])
    write(tmp_path / "scans", [note for note in DRIVE if note.topic == "/scan"])
    assert summary(tmp_path) == EXPECTED
    with pytest.raises(ValueError, match="given twice"):
        summary(tmp_path, first)


def test_a_pause_between_files_is_noted(tmp_path):
    later = write(tmp_path / "b", [odometry(at(605), pose(9)), laser(at(605))])
    assert "after a pause of 60 s" in open_scans([write(tmp_path / "a", DRIVE), later]).notes[0]


def test_bags_are_told_from_other_files(tmp_path):
    assert not is_bag(tmp_path)
    assert is_bag(write(tmp_path / "run", DRIVE).rename(tmp_path / "run.bag.active"))
    (tmp_path / "log.csv").write_text("t,x\n")
    assert not is_bag(tmp_path / "log.csv")
    assert not is_bag(tmp_path / "absent")
    with pytest.raises(ValueError, match=r"is a bag and .*log.csv is not"):
        summary(tmp_path / "run.bag.active", tmp_path / "log.csv")


def test_a_folder_with_frames_and_a_bag_means_the_frames(tmp_path):
    write(tmp_path / "run", DRIVE)
    header = "ply\nformat ascii 1.0\nelement vertex 1\n" + "".join(f"property float {axis}\n" for axis in "xyz")
    (tmp_path / "a.ply").write_text(header + "end_header\n1 2 3\n")
    assert [scan.points.tolist() for scan in open_scans([tmp_path])] == [[[1, 2, 3]]]


@pytest.mark.parametrize("kind", ["ros1", "lz4", "bare-db3", "bare-mcap"])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
def test_a_cut_off_bag_is_refused(tmp_path, kind, share):
    data = (path := write(tmp_path / "run", DRIVE, kind)).read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(ValueError, match=r"is cut off, damaged.*repair it with"):
        summary(path)


@pytest.mark.parametrize(
    ("kind", "spoil", "message"),
    [
        (
            "ros1",
            lambda data: data[: (n := data.index(b"index_pos=") + 10)] + bytes(8) + data[n + 8 :],
            "rosbag reindex",
        ),
        ("ros1", lambda data: data.replace(b"\5\0\0\0laser", b"\xff\xff\xff\x7flaser"), "damaged"),
        ("ros1", lambda data: b"", "is empty"),
        ("ros1", lambda data: b"<html>", "does not begin as a ROS 1 bag"),
        ("bare-mcap", lambda data: data[:9] + (2**62).to_bytes(8, "little") + data[17:], "size.*impossible"),
    ],
)
def test_faults_of_a_file_are_named(tmp_path, kind, spoil, message):
    path = write(tmp_path / "run", DRIVE, kind)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        summary(path)


def test_messages_that_a_database_lacks_are_not_passed_over(tmp_path):
    metadata = (path := write(tmp_path / "run", DRIVE, "sqlite3")) / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace("message_count: 6", "message_count: 7"))
    with pytest.raises(ValueError, match="lists 15 messages, but 13 were found"):
        summary(path)
    (path / "run.db3-wal").write_bytes(b"pages")
    with pytest.raises(ValueError, match="was not closed"):
        summary(path)


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["ros1", "bare-mcap"])
def test_altered_bytes_give_scans_or_a_plain_error(tmp_path, kind):
    data = (path := write(tmp_path / "run", DRIVE, kind)).read_bytes()

    @settings(max_examples=40)
    @given(st.integers(0, 2**32))
    def check(seed):
        random, altered = np.random.default_rng(seed), np.frombuffer(data, "u1").copy()
        altered[random.integers(len(data), size=4)] = random.choice([0, 127, 255], 4)
        path.write_bytes(altered.tobytes())
        try:
            outcome = all(np.isfinite(scan.pose).all() for scan in open_scans([path]))
        except ValueError as error:
            outcome = "run" in str(error) or "--" in str(error)
        assert outcome

    check()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = write(tmp_path / "run", DRIVE)
    monkeypatch.setitem(sys.modules, "rosbags.rosbag1", None)
    with pytest.raises(MissingExtraError, match=r"needs rosbags.*gpytorch_localgrid\[ros\]"):
        summary(path)


@pytest.mark.parametrize("name", ["old.bag", "old.log"])
@pytest.mark.parametrize(("version", "message"), [("1.2", "format 1.2.*`rosbag reindex`"), ("1.1", "before 1.2")])
def test_an_old_bag_is_not_taken_for_an_archive(tmp_path, name, version, message):
    (tmp_path / name).write_bytes(f"#ROSRECORD V{version}\n".encode() + bytes(100))
    with pytest.raises(ValueError, match=message):
        summary(tmp_path / name)


@pytest.mark.parametrize("kind", ["mcap", "bare-mcap"])
@pytest.mark.parametrize(
    ("profile", "message"), [(b"ros1", "ROS 1 messages.*the .bag file"), (b"json", "profile 'json'")]
)
def test_a_whole_mcap_file_of_another_profile_is_not_called_damaged(tmp_path, kind, profile, message):
    path = write(tmp_path / "run", DRIVE, kind)
    file = next(tmp_path.glob("run/*.mcap"))
    file.write_bytes(file.read_bytes().replace(b"ros2", profile, 1))
    with pytest.raises(ValueError, match=message) as refusal:
        summary(path)
    assert "recover" not in str(refusal.value)


@pytest.mark.parametrize(("kind", "name"), [("mcap", "a.bag"), ("db3", "a.bag"), ("mcap", "a.MCAP"), ("db3", "a.mcap")])
def test_a_misnamed_file_is_read_once_it_has_the_advised_name(tmp_path, kind, name):
    path = write(tmp_path / "run", DRIVE, f"bare-{kind}").rename(tmp_path / name)
    with pytest.raises(ValueError, match=f"Rename it to end in .{kind}"):
        summary(path)
    assert summary(path.rename(tmp_path / f"b.{kind}")) == EXPECTED


def test_the_files_of_a_newer_recorder_are_read_without_their_metadata(tmp_path):
    metadata = (path := write(tmp_path / "run", DRIVE, "mcap")) / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace("version: 8", "version: 99"))
    with pytest.raises(ValueError, match=r"newer version.*files themselves"):
        summary(path)
    assert summary(*path.glob("*.mcap")) == EXPECTED


def test_an_encrypted_bag_is_not_called_damaged(tmp_path):
    data = (path := write(tmp_path / "run", DRIVE)).read_bytes()
    field, size = b"encryptor=rosbag/AesCbcEncryptor", int.from_bytes(data[13:17], "little")
    lengths = [number.to_bytes(4, "little") for number in (size + 4 + len(field), len(field))]
    path.write_bytes(data[:13] + b"".join(lengths) + field + data[17:])
    with pytest.raises(ValueError, match="rosbag decrypt"):
        summary(path)
