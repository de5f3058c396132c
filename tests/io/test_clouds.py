import struct

import numpy as np
import pytest

from gpytorch_localgrid.io.scan_files.pcd import PcdFile, _expand_lzf
from gpytorch_localgrid.io.scan_files.ply import PlyFile, write_ply
from gpytorch_localgrid.io.scans import ScanOptions, open_scans

POINTS = np.array([[1.5, 2.25, 3.125], [np.nan] * 3, [-4, 5, 6.5], [7, 8, -9.75]])


def pcd(encoding, viewpoint="0 0 0 1 0 0 0", count=4):
    rows = np.zeros(4, [("n", "<u2", 2), ("y", "<f8"), ("_", "u1", 3), ("x", "<f4"), ("z", "<f4")])
    rows["x"], rows["y"], rows["z"], rows["n"] = *POINTS.T, 77
    header = (
        f"# .PCD\nVERSION .7\nFIELDS n y _ x z\nSIZE 2 8 1 4 4\nTYPE U F U F F\nCOUNT 2 1 3 1 1\nWIDTH {count // 2}\n"
        f"HEIGHT 2\nVIEWPOINT {viewpoint}\nPOINTS {count}\nDATA {encoding}\n"
    ).encode()
    if encoding == "ascii":
        return header + "".join(f"77 77 {y} 0 0 0 {x} {z}\n" for x, y, z in POINTS).encode()
    if encoding == "binary":
        return header + rows.tobytes()
    data = b"".join(rows[name].tobytes() for name in "yxz")
    # The 16 bytes of n are two literals and an overlapping copy of 14; the padding field is left out.
    packed = b"\x01M\0\xe0\x05\x01" + b"\x1f" + data[:32] + b"\x1f" + data[32:]
    return header + struct.pack("<II", len(packed), 16 + len(data)) + packed


def ply(encoding, count=4):
    header = (
        f"ply\nformat {encoding} 1.0\ncomment caf\xe9\nelement edge 2\nproperty list uchar short ends\n"
        f"element vertex {count}\nproperty double y\nproperty list uchar int tags\nproperty float32 x\n"
        "property float z\nelement face 1\nproperty list uchar int corners\nend_header\n"
    ).encode("latin-1")
    rows = [("Bh", 1, 5), ("Bhh", 2, 5, 6)]
    rows += [(f"dB{n // 2}iff", y, n // 2, *[9] * (n // 2), x, z) for n, (x, y, z) in enumerate(POINTS)]
    rows += [("B3i", 3, 0, 2, 3)]
    if encoding == "ascii":
        return header + "".join(" ".join(map(str, row[1:])) + "\r\n" for row in rows).encode()
    return header + b"".join(struct.pack(("<" if "little" in encoding else ">") + row[0], *row[1:]) for row in rows)


FORMATS = [(pcd, encoding) for encoding in ("ascii", "binary", "binary_compressed")]
FORMATS += [(ply, encoding) for encoding in ("ascii", "binary_little_endian", "binary_big_endian")]
each_format = pytest.mark.parametrize(("make", "encoding"), FORMATS)


def read(folder, make, content):
    (path := folder / f"cloud.{make.__name__}").write_bytes(content)
    (cloud,) = open_scans([path])
    return cloud.points


@each_format
def test_points(tmp_path, make, encoding):
    points = read(tmp_path, make, make(encoding))
    np.testing.assert_array_equal(points, POINTS)
    assert points.dtype == np.float64


@each_format
def test_a_cut_anywhere_is_refused_or_harmless(tmp_path, make, encoding):
    content = make(encoding)
    for end in range(len(content)):
        try:
            points, message = read(tmp_path, make, content[:end]), "cloud.p"
        except ValueError as error:
            points, message = POINTS, str(error)
        assert "cloud.p" in message
        np.testing.assert_array_equal(points, POINTS)


@each_format
@pytest.mark.parametrize("count", [2, 6, 10**15])
def test_a_wrong_count(tmp_path, make, encoding, count):
    with pytest.raises(ValueError, match=r"cloud\.p.., line \d+" if encoding == "ascii" else r"cloud\.p"):
        read(tmp_path, make, make(encoding, count=count))


@pytest.mark.parametrize(
    "packed", [b"\x05a", b"\x00a\x20\x05", b"\x00a\xe0", b"\x00a\xe0\xff\x00", b"\x00a"], ids=bytes.hex
)
def test_lzf_stays_within_its_buffers(packed):
    assert not _expand_lzf(np.frombuffer(packed, np.uint8), np.empty(4, np.uint8))


def test_which_pose_wins(tmp_path):
    (tmp_path / "a.pcd").write_bytes(pcd("binary"))
    assert "seen from the origin" in open_scans([tmp_path]).notes[0]
    (tmp_path / "b.pcd").write_bytes(pcd("binary"))
    with pytest.raises(ValueError, match=r"a\.pcd has no pose.*a\.pose\.txt.*--poses"):
        open_scans([tmp_path])
    (tmp_path / "b.pcd").write_bytes(pcd("binary", "1 2 3 0.70710678 0 0 0.70710678"))
    _, turned = open_scans([tmp_path])
    np.testing.assert_allclose(turned.pose @ [1, 0, 0, 1], [1, 3, 3, 1], atol=1e-7)
    _, placed = open_scans([tmp_path], ScanOptions(world_frame=True))
    np.testing.assert_array_equal(placed.points @ placed.pose[:3, :3].T + placed.pose[:3, 3], POINTS)
    assert placed.pose[:3, 3].tolist() == [1, 2, 3]
    for name in "ab":
        (tmp_path / f"{name}.pose.txt").write_text("1 0 0 5\n0 1 0 0\n0 0 1 0\n0 0 0 1")
    assert [cloud.pose[0, 3] for cloud in open_scans([tmp_path])] == [5, 5]
    (tmp_path / "poses.txt").write_text("0 6 0 0 0 0 0 1\n1 7 0 0 0 0 0 1\n")
    assert [cloud.pose[0, 3] for cloud in open_scans([tmp_path], ScanOptions(tmp_path / "poses.txt"))] == [6, 7]


def test_pcl_padding_is_passed_over(tmp_path):
    (tmp_path / "a.pcd").write_bytes(pcd("binary") + bytes(4000))
    np.testing.assert_array_equal(PcdFile(tmp_path / "a.pcd").points(), POINTS)


@pytest.mark.parametrize("count", [0, 4])
def test_write_ply(tmp_path, count):
    points, path = POINTS[:count] + 5e6 + 0.001, tmp_path / "out.ply"
    properties = {"p": np.ones(count, ">f4"), "n": np.arange(count), "hit": np.ones(count, bool)}
    write_ply(path, points, properties, ["caf\xe9\nend_header"])
    np.testing.assert_array_equal(PlyFile(path).points(), points)
    header, body = path.read_bytes().split(b"end_header\n")
    assert b"comment caf? end header\n" in header
    assert header.endswith(b"double z\nproperty float p\nproperty int n\nproperty uchar hit\n")
    assert np.frombuffer(body, "3<f8,<f4,<i4,u1")[["f1", "f2", "f3"]].tolist() == [(1, n, 1) for n in range(count)]
    for bad in ({"x": np.ones(count)}, {"a b": np.ones(count)}, {"p": np.ones(9)}):
        with pytest.raises(ValueError, match="roperty"):
            write_ply(path, points, bad)
