"""Files that differ in format, column order and coordinate system, in one map."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
from rasterio.transform import Affine

import gpytorch_localgrid as lg
from gpytorch_localgrid.cli.console import plain_errors
from gpytorch_localgrid.io.surveys.survey import COLUMNS

from ..io.geo.files import write_las, write_tiff
from .running import localgrid, outcome, refusal

GIVEN = "--kernel rbf --lengthscale 100 --signal-std 1 --noise-std 0.1"


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    """Simulated. The first 40 are in the tables, the next 40 in a.las, and the last 20 are the pixels of a.tif."""
    monkeypatch.chdir(tmp_path)
    pixels = np.stack(np.meshgrid(30 + 60 * np.arange(5), 210 - 60 * np.arange(4)), -1).reshape(-1, 2)
    local = np.r_[np.random.default_rng(0).uniform(0, [300, 240], (80, 2)).round(2), pixels]
    x, y = (local + np.array([5e5, 6e6])).T
    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(x, y)
    z = (np.sin(local[:, 0] / 100) + 2 * np.cos(local[:, 1] / 150)).round(3)
    rows = pd.DataFrame({"x": x, "y": y, "easting": x, "northing": y, "lon": lon, "lat": lat, "z": z})
    rows.to_csv("all.csv", index=False)
    for name, columns in {"xy": "x y z", "ne": "northing easting z", "ll": "lat lon z", "zll": "z lon lat"}.items():
        rows[:40][columns.split()].to_csv(f"{name}.csv", index=False)
    write_las("a.las", rows[40:80][["x", "y", "z"]].to_numpy(), "EPSG:32633")
    write_tiff("a.tif", z[80:].reshape(4, 5), Affine(60, 0, 5e5, 0, -60, 6e6 + 240))
    return rows


def assert_maps(measured, options=""):
    """That m.lgm is the dense GP of these rows."""
    localgrid(f"predict m.lgm all.csv -o out.csv {options}")
    out, gp, x = pd.read_csv("out.csv"), lg.load("m.lgm"), measured[["x", "y"]].to_numpy()
    own, cross = (np.exp(-((each[:, None] - x) ** 2).sum(-1) / 2e4) for each in (x, out[["x", "y"]].to_numpy()))
    mean = gp.mean_module.constant.item()
    exact = mean + cross @ np.linalg.solve(own + 0.01 * np.eye(len(x)), measured.z - mean)
    assert gp.num_points == len(x)
    assert abs(out["mean"] - exact).max() < 0.01


@pytest.mark.parametrize(("table", "crs"), [("ll.csv", "EPSG:4326"), ("ne.csv", "EPSG:32633")])
def test_a_table_a_cloud_and_a_raster_make_one_map(rows, table, crs):
    assert "a.tif has no z, so its band1 is taken" in localgrid(f"map {table} a.las a.tif -o m.lgm {GIVEN}")
    assert lg.Coordinates.of(lg.load("m.lgm")).crs == crs
    assert_maps(rows)


def test_a_cloud_finds_east_and_north_in_a_map_without_a_system(rows):
    localgrid(f"map ne.csv -o m.lgm {GIVEN}")
    assert "no column 'intensty'" in refusal("update m.lgm a.las --target intensty")
    assert "no column 'b'" in refusal("predict m.lgm a.las -o out.csv --inputs b,a")
    localgrid("update m.lgm a.las")
    assert_maps(rows[:80])


def test_a_cloud_finds_east_and_north_in_a_map_without_column_names(rows):
    localgrid(f"map ll.csv -o m.lgm {GIVEN}")
    gp = lg.load("m.lgm")
    del gp.metadata[COLUMNS]
    lg.save(gp, "m.lgm")
    localgrid("update m.lgm a.las")
    assert_maps(rows[:80], "--inputs lat,lon")


def test_a_position_is_not_taken_for_the_measurement(rows):
    localgrid(f"map zll.csv -o m.lgm {GIVEN}")
    assert_maps(rows[:40])


def test_degrees_are_not_read_as_metres_and_metres_may_have_any_name(rows):
    rows[:40].assign(lon=rows.x, lat=rows.y)[["lon", "lat", "z"]].to_csv("named.csv", index=False)
    localgrid(f"map named.csv -o m.lgm {GIVEN} --crs EPSG:32633")
    assert_maps(rows[:40], "--inputs x,y")
    assert "is not in degrees, and they are" in refusal("update m.lgm ll.csv --crs EPSG:32633")


def test_impossible_positions_are_named_or_skipped_but_swapped_headers_never(rows):
    table = rows[:40][["lat", "lon", "z"]].copy()
    table.loc[3, "lat"], table.loc[7, "lon"] = 91, 999
    table.to_csv("bad.csv", index=False)
    assert "bad.csv, line 5 (also 9), column 'lat'" in refusal(f"map bad.csv -o m.lgm {GIVEN}")
    assert "Skipped 2 rows" in localgrid(f"map bad.csv -o m.lgm {GIVEN} --skip-invalid")
    assert_maps(rows[:40].drop([3, 7]))
    localgrid("predict m.lgm bad.csv -o out.csv --skip-invalid")
    assert np.flatnonzero(pd.read_csv("out.csv")["mean"].isna()).tolist() == [3, 7]
    table.assign(lon=40, lat=np.linspace(-100, -80, 40)).to_csv("swapped.csv", index=False)
    assert "headers are swapped" in refusal(f"map swapped.csv -o m.lgm {GIVEN} --skip-invalid")


def test_two_spellings_of_one_system_merge_and_other_systems_do_not(rows):
    localgrid(f"map xy.csv -o a.lgm {GIVEN}", "--crs", "+proj=utm +zone=33 +datum=WGS84")
    for name, crs in {"b": "EPSG:32633+5773", "c": "EPSG:32633+3855"}.items():
        localgrid(f"map a.las -o {name}.lgm {GIVEN} --crs {crs}")
    localgrid(f"map xy.csv -o d.lgm {GIVEN} --crs EPSG:32634")
    localgrid("merge a.lgm b.lgm -o m.lgm")
    assert_maps(rows[:80])
    assert "heights are not converted" in refusal("merge b.lgm c.lgm -o m.lgm")
    assert "coordinates differ" in refusal("merge a.lgm d.lgm -o m.lgm")


def test_dates_do_not_merge_with_numbers_and_an_empty_table_has_neither():
    for name, text in {"a": "2024-01-01,1\n2024-01-02,2\n", "b": "1,1\n2,2\n", "empty": ""}.items():
        Path(f"{name}.csv").write_text(f"t,z\n{text}")
    for name in "ab":
        localgrid(f"map {name}.csv -o {name}.lgm {GIVEN}")
    assert "maps z over t (dates), but" in refusal("merge a.lgm b.lgm -o m.lgm")
    assert "0 rows" in localgrid("predict a.lgm empty.csv -o out.csv")


def test_renamed_inputs_keep_their_axes(rows):
    rows[:5].assign(t=1, hour=1, longitude=rows.lon, latitude=rows.lat).to_csv("t.csv", index=False)
    localgrid(f"map t.csv -o m.lgm --inputs lon,lat,t --target z {GIVEN}")
    assert "other axes" in refusal("update m.lgm t.csv --inputs hour,longitude,latitude")


def test_outputs_do_not_replace_data():
    localgrid(f"map xy.csv -o m.lgm {GIVEN}")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert "overwrite the input" in refusal("map a.las --like m.lgm -o m.lgm")
    assert "name of a data file" in refusal(f"map -o ll.csv zll.csv {GIVEN}")
    assert "localgrid export" in refusal("merge m.lgm -o a.tif")
    assert "writes a table" in refusal("predict m.lgm xy.csv -o a.las")
    with Path("ll.csv").open("a") as appended:
        assert "would be replaced" in refusal(f"predict m.lgm xy.csv -o /dev/fd/{appended.fileno()}")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_stream_gets_only_the_table(rows):
    localgrid(f"map xy.csv -o m.lgm {GIVEN}")
    rows.assign(mean=0, x=rows.x[1:]).to_csv("q.csv", index=False)
    result = outcome("predict m.lgm q.csv -o /dev/null --skip-invalid")
    assert result.stdout == ""
    assert "query_mean" in result.stderr
    assert "1 skipped" in result.stderr


def test_a_warning_is_shown_once(capsys):
    def command():
        warnings.simplefilter("always")
        for text in "aba":
            warnings.warn(text, stacklevel=1)

    plain_errors(command)()
    assert capsys.readouterr().err == "Warning: a\nWarning: b\n"
