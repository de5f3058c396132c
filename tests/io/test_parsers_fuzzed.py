"""Whatever happens to a file, its reader gives well-formed records or an error that names it."""

import gzip
import io
import re
import struct
import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gpytorch_localgrid.io.scan_files.pcd import _expand_lzf
from gpytorch_localgrid.io.scan_files.records import Cloud, RangeScan
from gpytorch_localgrid.io.scans import open_scans

from .test_carmen import ODOM, flaser, robotlaser
from .test_clouds import FORMATS, pcd, ply

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
WORDS = b"0 -1 1 3 0.5 1e308 -1e308 1e-320 nan inf 4294967296 999999999999999999 1_0 x # list float uchar .. /".split()
WORDS += [b"", b"9" * 5000, b"a" * 300, b"\0", b"\n", b"\xff\xfe", "\u0663\u00b2".encode(), b'"', b";", b",", b"\x1c"]


def image(kind, shape=(4, 6)):
    file, depths = io.BytesIO(), np.full(shape, 1500, np.uint16)
    np.save(file, depths) if kind == "npy" else Image.fromarray(depths).save(file, kind)
    return file.getvalue()


LOG = (ODOM + "PARAM robot_front_laser_max 50\n" + flaser() + robotlaser((2, 3, 4, 5)) + flaser((3, 4, 5, 6))).encode()
CAMERA = {"intrinsics.txt": b"5 0 3\n0 5 2\n0 0 1\n"}
MATRIX = b"1 0 0 5\n0 1 0 0\n0 0 1 0\n0 0 0 1\n"
TUM = CAMERA | {"depth/1.5.png": image("png"), "depth.txt": b"# time file\n1.5 depth/1.5.png\n"}
TUM |= {"groundtruth.txt": b"# t x y z qx qy qz qw\n1.4 6 0 0 0 0 0 1\n1.6 7 0 0 0 0.6 0 0.8\n"}
# The files of a folder, and the one to damage.
CASES = {f"{make.__name__} {code}": ({(name := f"a.{make.__name__}"): make(code)}, name) for make, code in FORMATS}
CASES |= {"carmen": ({"a.log": LOG}, "a.log"), "carmen gz": ({"a.log": gzip.compress(LOG, mtime=0)}, "a.log")}
CASES |= {"pose": ({"a.ply": ply("ascii"), "a.pose.txt": MATRIX}, "a.pose.txt")}
CASES |= {name: (TUM, name) for name in TUM}
CASES |= {kind: (CAMERA | {f"a.{kind}": image(kind), "a.pose.txt": MATRIX}, f"a.{kind}") for kind in ("npy", "tiff")}

places = st.integers(0, 999)
edits = st.one_of(
    st.tuples(st.just("word"), places, st.sampled_from(WORDS)),
    st.tuples(st.sampled_from(["overwrite", "insert"]), places, st.binary(min_size=1, max_size=4)),
    st.tuples(st.sampled_from(["cut", "drop line", "repeat line"]), places, st.just(b"")),
)


def edited(content, kind, place, new):
    if kind == "word":
        pieces = re.split(rb"(\s+)", content)
        pieces[2 * place % (len(pieces) + 1)] = new
    elif kind.endswith("line"):
        pieces = content.splitlines(keepends=True) or [b""]
        pieces[place % len(pieces)] *= 2 * (kind == "repeat line")
    else:
        place %= len(content) + 1
        pieces = [content[:place], new, content[place + len(new) * (kind == "overwrite") :] * (kind != "cut")]
    return b"".join(pieces)


def read(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    return list(open_scans([folder / "a.log" if "a.log" in files else folder]))


def assert_well_formed(record):
    assert np.isfinite(record.pose).all()
    if isinstance(record, RangeScan):
        assert record.ranges.shape == record.angles.shape
        assert np.isfinite(record.angles).all()
        return
    np.testing.assert_allclose(record.pose[:3, :3] @ record.pose[:3, :3].T, np.eye(3), atol=0.03)
    if isinstance(record, Cloud):
        assert record.points.shape[1:] == (3,)
    else:
        assert not (record.depth <= 0).any()
        assert (np.abs(np.linalg.inv(record.intrinsics)) < 1e38).all()


def check(folder, case, changes):
    files, name = CASES[case]
    content, records, message = files[name], [], str(folder)
    for change in changes:
        content = edited(content, *change)
    try:
        records = read(folder, files | {name: content})
    except (ValueError, OSError) as error:
        message = str(error)
    assert str(folder) in message
    for record in records:
        assert_well_formed(record)
    return records


@pytest.mark.parametrize("case", CASES)
def test_damaged_files(case, tmp_path):
    assert check(tmp_path, case, [])

    @given(st.lists(edits, min_size=1, max_size=3))
    def fuzz(changes):
        check(tmp_path, case, changes)

    fuzz()


@given(st.lists(st.binary(min_size=1, max_size=32) | st.tuples(st.integers(3, 264), st.integers(1, 8192))))
def test_lzf_expands_any_stream_of_literals_and_copies(pieces):
    packed, expected = bytearray(b"\0a"), bytearray(b"a")
    for piece in pieces:
        if isinstance(piece, bytes):
            packed += bytes([len(piece) - 1]) + piece
            expected += piece
            continue
        length, back = piece[0] - 2, min(piece[1], len(expected)) - 1
        packed += bytes([min(length, 7) << 5 | back >> 8, *([length - 7] if length >= 7 else []), back & 255])
        for _ in range(piece[0]):
            expected.append(expected[-back - 1])
    source, target = np.frombuffer(bytes(packed), np.uint8), np.zeros(len(expected) + 1, np.uint8)
    assert not _expand_lzf(source, target[:-2])
    assert not target[-2:].any()
    assert _expand_lzf(source, target[:-1])
    assert target.tobytes() == expected + b"\0"


def png_of(side):
    content = image("png")
    header = b"IHDR" + struct.pack(">II", side, side) + content[24:29]
    return content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]


def tiff_of(side):
    content = image("tiff")
    for tag, old in ((256, 6), (257, 4)):
        content = content.replace(struct.pack("<HHII", tag, 4, 1, old), struct.pack("<HHII", tag, 4, 1, side))
    return content


def compressed_pcd(count):
    header = pcd("binary_compressed", count=count).partition(b"binary_compressed\n")
    return b"".join(header[:2]) + struct.pack("<II", 9, 20 * count) + bytes(9)


CLAIMS = {f"{code}.{make.__name__}": make(code, count=10**8) for make, code in FORMATS}
CLAIMS |= {"unpacked.pcd": compressed_pcd(10**8), "a.log": flaser().replace("FLASER 4", "FLASER 999999999").encode()}
CLAIMS |= {"a.png": png_of(20_000), "a.tiff": tiff_of(20_000)}
CLAIMS |= {"a.npy": image("npy").replace(b"(4, 6), }        ", b"(20000, 20000), }")}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_size_that_a_header_only_claims_is_refused_without_allocating(name, tmp_path):
    files = {name: CLAIMS[name], "a.pose.txt": MATRIX, "intrinsics.txt": b"9000 9000 10000 10000\n"}
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=rf"{name}.*(cut off|pixels)"):
            read(tmp_path, files)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_an_endless_line_is_refused_and_not_read_as_several(tmp_path):
    with pytest.raises(ValueError, match="line 2 has over 16,777,215 characters"):
        read(tmp_path, {"a.log": gzip.compress(f"{flaser()}#{' ' * 2**24}{flaser()}".encode(), 1)})
