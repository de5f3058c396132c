import pickle
import struct
import sys

import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
from laspy.vlrs.known import WktCoordinateSystemVlr
from laspy.vlrs.vlrlist import VLRList

from gpytorch_localgrid._extras import MissingExtraError
from gpytorch_localgrid.io.geo import lidar
from gpytorch_localgrid.io.tables import open_table

from .files import geo_keys, read, write_las

POINTS = np.random.default_rng(0).uniform(0, 100, (60, 3)).round(3) + np.array([500_000, 6_000_000, 0])
CLASSES = np.repeat([1, 2, 7], [30, 20, 10])
KINDS = [("a.las", "1.2"), ("a.laz", "1.2"), ("a.las", "1.4"), ("a.laz", "1.4")]


@pytest.mark.parametrize(("name", "version"), KINDS)
def test_points_keep_their_millimetres_and_their_system(tmp_path, name, version):
    path = write_las(tmp_path / name, POINTS, "EPSG:32633", version, intensity=np.arange(60))
    table, rows = read(path.rename(tmp_path / "no suffix"))
    assert abs(rows[["x", "y", "z"]].to_numpy() - POINTS).max() < 1e-8
    assert (table.crs, table.default_roles) == ("EPSG:32633", (["x", "y"], ["z"]))
    assert rows.intensity.tolist() == list(range(60))


def test_classes_are_filtered_and_counted(tmp_path):
    path = write_las(tmp_path / "a.las", POINTS, classification=CLASSES, withheld=np.arange(60) == 30)
    table, rows = read(path)
    list(table.chunks())
    assert len(rows) == 49
    assert table.notes[0].endswith(
        "used 30 of class 1 (unclassified), 19 of class 2 (ground); left out 10 of class 7 (low noise), 1 withheld."
    )
    assert "--classes 2" in table.notes[1]
    table, rows = read(path, classes=(2, 7))
    assert (rows.index.tolist(), len(table.notes)) == (list(range(32, 61)), 1)
    with pytest.raises(ValueError, match=r"No point of .* is left: it has 30 of class 1.*--classes"):
        read(path, classes=(6,))
    with pytest.raises(ValueError, match="holds no points"):
        read(write_las(tmp_path / "empty.laz", POINTS[:0]))


@pytest.mark.parametrize(("name", "version"), KINDS)
def test_parts_cover_each_point_once(tmp_path, monkeypatch, name, version):
    monkeypatch.setattr(lidar, "CHUNK_ROWS", 9000)  # parts start within and beyond the first compressed chunk
    points = np.random.default_rng(0).uniform(0, 100, (60_000, 3)).round(3)
    table = open_table(write_las(tmp_path / name, points, version=version))
    pieces = [pickle.loads(pickle.dumps((table, part))) for part in table.parts()]
    rows = pd.concat(chunk for copy, part in pieces for chunk in copy.chunks(part, ["x", "y", "z"]))
    assert len(pieces) == 3
    assert abs(rows.to_numpy() - points).max() < 1e-9


def test_a_dimension_of_the_files_own_is_scaled_and_may_be_missing(tmp_path):
    cloud = laspy.read(write_las(tmp_path / "a.las", POINTS[:3], version="1.4"))
    cloud.add_extra_dim(laspy.ExtraBytesParams("depth", "i2", scales=[0.5], offsets=[0], no_data=[-8]))
    cloud.depth = np.array([1.5, -4, 2])
    cloud.write(tmp_path / "b.las")
    assert np.array_equal(read(tmp_path / "b.las")[1].depth, [1.5, np.nan, 2], equal_nan=True)


@pytest.mark.parametrize(
    ("keys", "crs"),
    [
        ({}, None),
        ({1024: 2, 2048: 4269}, "EPSG:4269"),
        ({2048: 4269, 3072: 26918, 3076: 9001, 4096: 5703}, "EPSG:26918+5703"),
        ({3072: 2263, 3076: 9003, 4096: 5703, 4099: 9003}, "EPSG:2263+6360"),
        ({3072: 26918, 4096: 5103}, "EPSG:26918"),
    ],
)
def test_the_system_is_read_from_geo_keys(tmp_path, keys, crs):
    assert open_table(write_las(tmp_path / "a.las", POINTS, records=[geo_keys(keys)])).crs == crs


@pytest.mark.parametrize(
    "record",
    [geo_keys({2048: 4269, 3072: 32767}), geo_keys({1024: 1, 2048: 4269}), geo_keys({3072: 26918, 3076: 9003}),
     geo_keys({3072: 1025}), WktCoordinateSystemVlr("+init=./local:1"), WktCoordinateSystemVlr('PROJCS["cut')],
)  # fmt: skip
def test_a_system_that_cannot_be_told_is_not_guessed(tmp_path, record):
    with pytest.warns(UserWarning, match="without its coordinate system.*--crs"):
        assert open_table(write_las(tmp_path / "a.las", POINTS, records=[record])).crs is None


def test_wkt_may_come_last_and_name_a_geoid(tmp_path):
    text = (
        pyproj.CRS("EPSG:26918+5703").to_wkt("WKT1_GDAL").replace(",2005,", ',2005,EXTENSION["PROJ4_GRIDS","g.gtx"],')
    )
    cloud = laspy.read(write_las(tmp_path / "a.las", POINTS, version="1.4"))
    cloud.evlrs = VLRList([WktCoordinateSystemVlr(text)])
    for name in ("b.las", "b.laz"):
        cloud.write(tmp_path / name, laz_backend=laspy.LazBackend.Lazrs)
        table, rows = read(tmp_path / name)
        assert (table.crs, len(rows), "g.gtx" in text) == ("EPSG:26918+5703", 60, True)


@pytest.mark.parametrize(("name", "version"), KINDS)
def test_a_cut_off_file_is_refused_on_opening(tmp_path, name, version):
    whole = write_las(path := tmp_path / name, POINTS, "EPSG:32633", version).read_bytes()
    for length in [*range(8, len(whole) - 8, 41), len(whole) - 28, len(whole) - 30]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut off or damaged"):
            open_table(path)


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize(
    ("place", "layout", "value"),
    [(247, "Q", 2**60), (247, "Q", 0), (100, "I", 2**32 - 1), (96, "I", 2**32 - 1), (243, "I", 2**31),
     (105, "H", 65535), (105, "H", 0), (131, "d", 0.0), (155, "d", np.nan)],
)  # fmt: skip
def test_absurd_claims_in_the_header_are_refused_on_opening(tmp_path, name, place, layout, value):
    data = bytearray(write_las(path := tmp_path / name, POINTS, version="1.4").read_bytes())
    struct.pack_into(f"<{layout}", data, place, value)
    path.write_bytes(data)
    with pytest.raises(ValueError, match="cut off or damaged"):
        open_table(path)


def test_points_outside_the_headers_extent_are_reported(tmp_path):
    data = write_las(path := tmp_path / "a.las", POINTS).read_bytes()
    path.write_bytes(data[:-28] + b"\x7f" * 4 + data[-24:])
    with pytest.warns(UserWarning, match="outside the extent in its header"):
        read(path)


def test_a_csv_file_may_start_like_las(tmp_path):
    (path := tmp_path / "a.csv").write_text("LASF,y\n1,2\n")
    assert open_table(path).columns == ["LASF", "y"]


@pytest.mark.parametrize("module", ["laspy", "lazrs"])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module):
    path = write_las(tmp_path / "a.laz", POINTS)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=rf"needs {module}.*gpytorch_localgrid\[geo\]"):
        open_table(path)


def test_real_lidar(public_data):
    table, rows = read(public_data / "lidar/topography.laz", classes=(2, 9))
    assert (table.crs, len(rows)) == ("EPSG:2949", 8159 + 3897)
    assert "left out 61,347 of class 1" in table.notes[0]
