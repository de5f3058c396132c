import pickle
import struct
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

from gpytorch_localgrid._extras import MissingExtraError
from gpytorch_localgrid.io.geo import geotiff
from gpytorch_localgrid.io.tables import open_table

from .files import NORTH_UP, read, write_tiff

VALUES = np.arange(12, dtype="float32").reshape(3, 4)
NOISE = np.random.default_rng(0).random((40, 50)).astype("float32")
TILED = {"tiled": True, "blockxsize": 16, "blockysize": 16}


@pytest.mark.parametrize("transform", [NORTH_UP, NORTH_UP @ Affine.rotation(30), NORTH_UP @ Affine.scale(1, -2)])
def test_rows_are_at_the_centres_of_pixels(tmp_path, transform):
    table, rows = read(path := write_tiff(tmp_path / "a b?c#d!.tif", VALUES, transform))
    with rasterio.open(path) as raster:
        centres = np.stack(raster.xy(*np.divmod(np.arange(12), 4)), -1)
    assert abs(rows.to_numpy() - np.c_[centres, np.arange(12)]).max() < 1e-8
    assert (table.crs, table.default_roles, table.notes) == ("EPSG:32633", (["x", "y"], ["band1"]), [])


def test_a_pixel_that_is_a_point_lies_on_its_tie_point(tmp_path, monkeypatch):
    path = write_tiff(tmp_path / "a.tif", VALUES, edit=lambda raster: raster.update_tags(AREA_OR_POINT="Point"))
    assert struct.pack("<2d", 500_005, 5_999_995) in path.read_bytes()
    monkeypatch.setenv("GTIFF_POINT_GEO_IGNORE", "YES")
    assert read(path)[1].iloc[0].tolist() == [500_005, 5_999_995, 0]


def test_nodata_masks_and_nan_are_left_out_and_counted(tmp_path):
    values = np.where(VALUES == 1, np.nan, np.where(VALUES == 2, np.float32(-3.4e38), VALUES))
    path = write_tiff(tmp_path / "a.tif", values, nodata=-3.4e38, edit=lambda raster: raster.write_mask(VALUES != 3))
    table, rows = read(path)
    assert rows.band1.tolist() == [0, *range(4, 12)]
    assert table.notes == [f"{path}: left out 3 pixels without data."]
    with pytest.raises(ValueError, match="No pixel"):
        read(write_tiff(tmp_path / "b.tif", VALUES * 0, nodata=0))
    with pytest.warns(UserWarning, match="value -9999, which often means no data"):
        assert len(read(write_tiff(tmp_path / "c.tif", np.where(VALUES == 1, -9999, VALUES)))[1]) == 12


def test_an_alpha_band_is_a_mask(tmp_path):
    table, rows = read(write_tiff(tmp_path / "a.tif", np.stack([VALUES, 255 * (VALUES > 8)]).astype("u1"), alpha="YES"))
    assert (table.columns, rows.band1.tolist()) == (["x", "y", "band1"], [9, 10, 11])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float32"])
@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize("also", [None, "nodata", "mask"])
def test_transparent_pixels_are_left_out_of_any_raster(tmp_path, dtype, count, also):
    def edit(raster):
        colours = [ColorInterp.red, ColorInterp.green, ColorInterp.blue] if count == 3 else raster.colorinterp[:-1]
        raster.colorinterp = [*colours, ColorInterp.alpha]
        if also == "mask":
            raster.write_mask(VALUES != 11)

    alpha = np.select([VALUES == 9, VALUES > 9], [1, 11])  # an opacity may equal the nodata value
    bands = np.stack([*[VALUES] * count, alpha]).astype(dtype)
    profile = {"photometric": "RGB" if count == 3 else "MINISBLACK", "nodata": 11 if also == "nodata" else None}
    table, rows = read(write_tiff(tmp_path / "a.tif", bands, edit=edit, **profile))
    assert len(table.columns) == 2 + count
    assert rows.iloc[:, 2:].T.to_numpy().tolist() == [[9, 10] if also else [9, 10, 11]] * count
    assert f"left out {12 - len(rows)} pixels" in table.notes[-1]


@pytest.mark.parametrize("setting", ["<ColorInterp>Alpha</ColorInterp>", "<UnitType>ft</UnitType>"])
def test_an_alpha_band_or_a_unit_in_a_sidecar_is_reported(tmp_path, setting):
    path = write_tiff(tmp_path / "a.tif", np.stack([VALUES, VALUES]))
    (tmp_path / "a.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="2">{setting}</PAMRasterBand></PAMDataset>'
    )
    with pytest.warns(UserWarning, match="aux.xml is not read"):
        open_table(path)


def test_bands_have_their_own_names_scales_and_gaps(tmp_path):
    def describe(raster):
        raster.descriptions, raster.scales, raster.offsets = ("height", "depth"), (0.5, 2), (100, 0)

    path = write_tiff(tmp_path / "a.tif", np.stack([VALUES, VALUES - 11]).astype("i2"), nodata=0, edit=describe)
    table, rows = read(path)
    assert (len(rows), table.default_roles[1], "height, depth" in table.notes[0]) == (12, ["height"], True)
    assert read(path, ["x", "y", "height"])[1].height.tolist() == [100 + value / 2 for value in range(1, 12)]
    assert read(path, ["x", "y", "depth", "height"])[1].depth.tolist() == list(range(-20, 0, 2))


@pytest.mark.parametrize(
    "profile", [{}, TILED, {"blockysize": 40, "compress": "deflate"}, {"bigtiff": "yes", "endianness": "big"}]
)
@pytest.mark.parametrize("pixels", [30, 300])
def test_parts_cover_each_pixel_once(tmp_path, monkeypatch, profile, pixels):
    monkeypatch.setattr(geotiff, "CHUNK_ROWS", pixels)
    table = pickle.loads(pickle.dumps(open_table(write_tiff(tmp_path / "a.tif", NOISE, **profile))))
    chunks = [chunk for part in table.parts() for chunk in table.chunks(part)]
    assert max(map(len, chunks)) <= pixels
    assert np.array_equal(pd.concat(chunks).sort_index()[2], NOISE.ravel())


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32633+5773", "EPSG:2263", "EPSG:3857", None])
def test_the_system_is_read(tmp_path, crs):
    assert open_table(write_tiff(tmp_path / "a.tif", VALUES, crs=crs)).crs == crs


def test_a_plain_tiff_counts_pixels_unless_it_has_a_world_file(tmp_path):
    table, rows = read(path := write_tiff(tmp_path / "a.tif", VALUES, None, None))
    assert (rows.iloc[-1].tolist(), table.crs) == ([3.5, 2.5, 11], None)
    assert "not georeferenced" in table.notes[0]
    (tmp_path / "a.tfw").write_text("10\n1\n2\n-10\n1000\n2000\n")
    assert read(path)[1].iloc[-1].tolist() == [1034, 1983, 11]


def test_other_files_beside_a_raster_are_reported_and_not_opened(tmp_path):
    path = write_tiff(tmp_path / "a.tif", VALUES)
    band = '<PAMRasterBand band="1"><NoDataValue>3</NoDataValue></PAMRasterBand>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    with pytest.warns(UserWarning, match="aux.xml is not read"):
        assert len(read(path)[1]) == 12
    (tmp_path / "a.tif.msk").touch()
    with pytest.raises(ValueError, match="hidden pixels"):
        open_table(path)


def test_rasters_that_are_no_grid_of_real_numbers_are_refused(tmp_path):
    points = [GroundControlPoint(row, column, row * 2, column * 3) for row, column in ((0, 0), (0, 4), (3, 0))]
    with pytest.raises(ValueError, match="control points"):
        open_table(write_tiff(tmp_path / "a.tif", VALUES, None, gcps=points))
    with pytest.raises(ValueError, match="no band of real numbers"):
        open_table(write_tiff(tmp_path / "b.tif", VALUES.astype("complex64")))


@pytest.mark.parametrize("profile", [{}, TILED | {"compress": "lzw"}, {"bigtiff": "yes"}])
def test_a_cut_off_file_is_refused_on_opening(tmp_path, profile):
    path = write_tiff(tmp_path / "a.tif", NOISE, **profile)
    with rasterio.open(path, "r+") as raster:  # these go to the end, where GDAL would not miss them
        raster.nodata = 0
        raster.write_mask(NOISE > 0.5)
    whole = path.read_bytes()
    for length in [*range(4, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut off or damaged"):
            open_table(path)


def test_absurd_sizes_are_refused_on_opening(tmp_path):
    path = write_tiff(tmp_path / "a.tif", NOISE, **TILED)
    path.write_bytes(
        path.read_bytes().replace(struct.pack("<HHII", 256, 3, 1, 50), struct.pack("<HHII", 256, 4, 1, 10**9))
    )
    with pytest.raises(ValueError, match="claims 1,000,000,000 by 40 pixels"):
        open_table(path)
    data = write_tiff(path, NOISE).read_bytes()
    path.write_bytes(data.replace(struct.pack("<HHII", 277, 3, 1, 1), struct.pack("<HHII", 277, 3, 1, 65000)))
    with pytest.raises(ValueError, match="claims 65,000 bands"):
        open_table(path)
    shape = {"width": 2**20, "height": 2**20, "count": 1, "blockxsize": 2**14, "blockysize": 2**14}
    rasterio.open(path, "w", "GTiff", dtype="uint8", transform=NORTH_UP, tiled=True, sparse_ok=True, **shape).close()
    with pytest.raises(ValueError, match="the limit for a file of its size"):
        open_table(path)


def test_damaged_pixels_are_an_error(tmp_path):
    data = write_tiff(path := tmp_path / "a.tif", NOISE, compress="deflate").read_bytes()
    path.write_bytes(data.replace(b"\x78\x9c", b"\0\0", 1))
    with pytest.raises(ValueError, match="cut off or damaged"):
        read(path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = write_tiff(tmp_path / "a.tif", VALUES)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(MissingExtraError, match=r"needs rasterio.*gpytorch_localgrid\[geo\]"):
        open_table(path)
