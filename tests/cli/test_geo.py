"""Longitude and latitude, point clouds and rasters, from the command line."""

import re

import numpy as np
import pandas as pd
import pyproj
import pytest
from rasterio.transform import Affine

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.geo.coordinates import Coordinates

from ..io.geo.files import write_las, write_tiff
from .running import localgrid, outcome, refusal

GIVEN = "--kernel rbf --lengthscale 500 --signal-std 1 --noise-std 0.05"
METRES = np.random.default_rng(0).uniform(-2000, 2000, (260, 2))
CORNER = np.array([500_000, 6_650_000])  # in EPSG:32633, near 15 degrees east and 60 north


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def field(metres):
    return np.sin(metres[..., 0] / 500) + np.cos(metres[..., 1] / 500 + 1)


def survey(centre, names=("lon", "lat")):
    """The same simulated field around any place, laid out along geodesics."""
    starts = np.tile(np.array(centre, float), (len(METRES), 1)).T
    degrees = pyproj.Geod(ellps="WGS84").fwd(*starts, np.degrees(np.arctan2(*METRES.T)), np.hypot(*METRES.T))[:2]
    return pd.DataFrame(dict(zip(names, degrees, strict=True)) | {"value": field(METRES)})


def save(table, name):
    table.to_csv(name, index=False)


def answers(queries, *options):
    if not isinstance(queries, str):
        save(queries, "q.csv")
    localgrid(f"predict m.lgm {queries if isinstance(queries, str) else 'q.csv'} -o out.csv", *options)
    return pd.read_csv("out.csv")


def exact():
    """The dense GP's mean at the last 60 points, from the others."""
    kernel = np.exp(-((METRES[:, None] - METRES[:200]) ** 2).sum(-1) / (2 * 500**2))
    values = field(METRES[:200])
    return values.mean() + kernel[200:] @ np.linalg.solve(kernel[:200] + 0.05**2 * np.eye(200), values - values.mean())


@pytest.mark.parametrize("centre", [(0, 0), (15, 80), (180, -17), (0, 90)])
def test_a_field_is_predicted_alike_anywhere_on_earth(centre):
    table = survey(centre)[["lat", "lon", "value"]]
    save(table[:200], "a.csv")
    assert "lengthscales are in metres" in localgrid(f"map a.csv -o m.lgm {GIVEN}")
    assert abs(answers(table[200:].assign(lon=table.lon % 360))["mean"] - exact()).max() < 0.005


def test_fitted_lengthscales_are_metres_at_80_degrees():
    lengths = []
    for centre in ((0, 0), (180, 80)):
        save(survey(centre).assign(value=field(METRES) + np.random.default_rng(1).normal(0, 0.1, 260)), "a.csv")
        report = localgrid("map a.csv -o m.lgm --kernel rbf")
        lengths.append([float(each) for each in re.search(r"(\S+) along east, (\S+) along north", report).groups()])
    assert lengths[1] == pytest.approx(lengths[0], rel=0.01)
    info = localgrid("info m.lgm")
    assert re.search(r"EPSG:4326.*\nlon: about 179.89\d* to 180.10\d*\nlat: about 79.98\d* to 80.01\d*\n", info)


def test_updates_and_merges_keep_the_first_maps_plane():
    table = survey((180, 70))
    save(table[:100], "a.csv")
    save(table[100:200].assign(lon=table.lon % 360), "b.csv")
    localgrid(f"map a.csv -o m.lgm {GIVEN}")
    localgrid("map b.csv -o b.lgm --like m.lgm")
    localgrid("merge m.lgm b.lgm -o both.lgm")
    localgrid("update m.lgm b.csv")
    updated, merged = answers(table[200:])["mean"], lg.load("both.lgm")
    assert abs(updated - exact()).max() < 0.02
    assert abs(merged(Coordinates.of(merged).to_map(table[200:][["lon", "lat"]])).mean.numpy() - updated).max() < 0.005
    localgrid(f"map b.csv -o own.lgm {GIVEN}")
    assert "--like" in refusal("merge m.lgm own.lgm -o both.lgm")


def test_the_option_says_what_columns_are():
    save(survey((15, 60), "xy")[:200], "a.csv")
    localgrid(f"map a.csv -o m.lgm --crs EPSG:4326 {GIVEN}")
    queries = survey((15, 60), "xy")[200:]
    queries["x"], queries["y"] = pyproj.Proj(32633)(queries.x, queries.y)
    assert abs(answers(queries, "--crs", "EPSG:32633")["mean"] - exact()).max() < 0.005
    assert "is no place" in refusal("predict m.lgm q.csv -o out.csv")
    save(survey((15, 60)), "b.csv")
    assert "along lon" in localgrid(f"map b.csv -o m.lgm --crs none {GIVEN}")


def test_degrees_are_recognised_for_a_projected_map_and_never_swapped():
    save(pd.DataFrame(np.c_[CORNER + METRES, field(METRES)][:200], columns=["x", "y", "z"]), "a.csv")
    localgrid(f"map a.csv -o m.lgm --crs EPSG:32633 {GIVEN}")
    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(*(CORNER + METRES[200:]).T)
    found = answers(pd.DataFrame({"lat": lat, "lon": lon}), "--inputs", "lon,lat")
    np.testing.assert_allclose(found["mean"], exact(), atol=0.005)
    assert "swap east and north" in refusal("predict m.lgm q.csv -o out.csv --inputs lat,lon")


def test_a_global_field_has_no_seam():
    points = np.random.default_rng(0).normal(size=(330, 3))
    x, y, z = (points / np.linalg.norm(points, axis=1, keepdims=True)).T
    table = pd.DataFrame({"lon": np.degrees(np.arctan2(y, x)), "lat": np.degrees(np.arcsin(z)), "value": (x + z) / 5})
    save(table, "a.csv")
    assert "Earth-centred" in localgrid("map a.csv -o m.lgm --lengthscale 3e7 --signal-std 1 --noise-std 0.1")
    queries = pd.DataFrame({"lon": [180, -180, 0, 123, 7], "lat": [0, 0, 90, 90, -90]})
    assert answers(queries)["mean"].tolist() == pytest.approx([-0.2, -0.2, 0.2, 0.2, -0.2], abs=0.01)
    assert "lon: about -180 to 180\nlat: about -90 to 90" in localgrid("info m.lgm")


def test_dates_beside_degrees_are_shown_as_dates():
    table = survey((15, 60))[:20]
    table.insert(0, "time", ["2024-03-01 00:00"] * 10 + ["2024-03-02 06:30"] * 10)
    save(table, "a.csv")
    localgrid("map a.csv -o m.lgm --inputs time,lat,lon --lengthscale 5e3,6e3,1e5 --signal-std 1 --noise-std 0.5")
    info = localgrid("info m.lgm")
    assert "time: 2024-03-01 to 2024-03-02 06:30:00 UTC\nlat: about 59.9" in info
    assert "5000 along east, 6000 along north, 1e+05 along time (seconds)" in info


@pytest.mark.filterwarnings("default::gpytorch_localgrid.AccuracyWarning")
def test_a_far_query_gets_the_prior_and_a_warning():
    save(survey((15, 60)), "a.csv")
    localgrid(f"map a.csv -o m.lgm {GIVEN}")
    save(pd.DataFrame({"lon": [-165, 0], "lat": [-60, 0]}), "q.csv")
    assert "from the centre of the map's plane" in outcome("predict m.lgm q.csv -o out.csv").stderr
    assert pd.read_csv("out.csv")["std"].tolist() == pytest.approx([1, 1], abs=1e-3)


def test_swapped_headers_are_named(public_data):
    save(pd.read_csv(public_data / "precipitation/january2010.csv", nrows=9000), "a.csv")
    assert "swapped" in refusal("map a.csv -o m.lgm --inputs longitude,latitude,time --target precipitation")


def test_a_point_cloud_is_mapped_by_class_and_keeps_its_system(tmp_path):
    points, ground = np.c_[METRES + CORNER, field(METRES)], np.arange(260) < 200
    points[~ground, 2] += 20
    write_las(tmp_path / "a.laz", points, "EPSG:32633", classification=np.where(ground, 2, 5))
    assert "left out 60 of class 5" in localgrid(f"map a.laz -o m.lgm --classes 2 {GIVEN}")
    assert "EPSG:32633" in localgrid("info m.lgm")
    trees = answers("a.laz")[200:].reset_index()
    assert abs(trees["mean"] - exact()).max() < 0.005
    assert trees.classification.tolist() == [5] * 60
    assert "No point of a.laz is left" in refusal("map a.laz -o m.lgm --classes 6")

    points[:, 0], points[:, 1] = pyproj.Transformer.from_crs(32633, 32632).transform(*points[:, :2].T)
    write_las(tmp_path / "b.las", points[~ground], "EPSG:32632")
    assert abs(answers("b.las")["mean"] - trees["mean"]).max() < 1e-4
    assert "from EPSG:32632 to EPSG:32633" in localgrid("update m.lgm b.las")


def test_a_rasters_holes_are_filled(tmp_path):
    transform = Affine(0.004, 0, 179.96, 0, -0.002, 60.02)
    rows, columns = np.mgrid[:20, :20] + 0.5
    longitude, latitude = 179.96 + 0.004 * columns, 60.02 - 0.002 * rows
    truth = field(np.stack(pyproj.Proj(proj="aeqd", lon_0=180, lat_0=60, ellps="WGS84")(longitude, latitude), -1))
    holes = np.zeros((20, 20), bool)
    holes[9:11, 9:11] = True
    write_tiff(tmp_path / "a.tif", np.where(holes, -9999, truth), transform, "EPSG:4326", nodata=-9999)
    assert "left out 4 pixels without data" in localgrid(f"map a.tif -o m.lgm {GIVEN}")
    write_tiff(tmp_path / "holes.tif", holes.astype("uint8"), transform, "EPSG:4326", nodata=0)
    assert abs(answers("holes.tif")["mean"] - truth[holes]).max() < 0.01
