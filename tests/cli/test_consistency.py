"""Files that are well formed, but do not mean what they are taken for."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rasterio.transform import Affine

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.surveys import survey_files

from ..io.geo.files import write_las, write_tiff
from ..reference import draw, rbf, tensor
from .running import localgrid, outcome, refusal

SCALES = "--lengthscale 100 --signal-std 2 --noise-std 0.1"
GIVEN = f"--kernel rbf {SCALES}"


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    """Simulated, in EPSG:32633."""
    monkeypatch.chdir(tmp_path)
    east, north = np.random.default_rng(0).uniform(0, 200, (2, 60)).round(2)
    rows = pd.DataFrame({"N": 55e5 + north, "E": 5e5 + east, "Z": (100 + np.sin(east / 80)).round(3)})
    rows.to_csv("a.csv", index=False)
    return rows


def warnings_of_update(rows):
    rows.to_csv("b.csv", index=False)
    Path("n.lgm").write_bytes(Path("m.lgm").read_bytes())
    return outcome("update n.lgm b.csv").stderr


@pytest.mark.parametrize("kind", ["rbf", "matern --spacing 20", "rbf --position-std 0.1"])
def test_an_update_that_contradicts_the_map_gets_a_warning(rows, kind):
    localgrid(f"map a.csv -o m.lgm --kernel {kind} {SCALES}")
    assert warnings_of_update(rows.assign(Z=rows.Z + 0.1)) == ""
    assert "b.csv: 60 of the 60 values of Z" in warnings_of_update(rows.assign(Z=rows.Z + 4))


def two_surveys(change):
    """Simulated, of a unit RBF field with a noise of 0.05. The second has the change, and overlaps the first."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, (600, 2))
    x[300:, 0] += {"rougher": 9, "far away": 500, "far and higher": 500}.get(change, 0)
    z = draw(rbf(), tensor(x), 0.05).numpy()
    if change == "rougher":
        z[300:] = draw(rbf(0.4), tensor(x[300:]), 0.05).numpy()
    z[300:] += {"higher": 0.5, "far and higher": 20}.get(change, 0)
    z[-45:] -= 1.0 * (change == "last rows lower")
    for name, part in zip("ab", np.split(np.c_[x, z], 2), strict=True):
        pd.DataFrame(part, columns=list("xyz")).to_csv(f"{name}.csv", index=False)


@pytest.mark.parametrize("kernel", ["rbf", "matern --smoothness 2 --spacing 0.2"])
@pytest.mark.parametrize(
    ("change", "said", "size"),
    [
        ("none", None, None),
        ("far away", None, None),
        ("higher", r"contradict the map.*typically ([\d.]+) higher", 0.5),
        ("far and higher", r"contradict the map.*typically ([\d.]+) higher", 20),
        ("rougher", "rougher or noisier", None),
    ],
)
def test_update_like_and_merge_warn_with_the_size_of_a_disagreement(kernel, change, said, size):
    two_surveys(change)
    length = 1 if kernel == "rbf" else 2
    localgrid(f"map a.csv -o a.lgm --kernel {kernel} --lengthscale {length} --signal-std 1 --noise-std 0.05")
    for words in ("map b.csv --like a.lgm -o b.lgm", "merge a.lgm b.lgm -o both.lgm", "update a.lgm b.csv"):
        warned = outcome(words).stderr
        if said is None:
            assert warned == ""
        else:
            assert (found := re.search(said, warned)), words
            assert size is None or float(found[1]) == pytest.approx(size, rel=0.15)
    assert lg.load("a.lgm").num_points == 600


def test_rows_from_the_whole_file_are_compared(monkeypatch):
    monkeypatch.setattr(survey_files, "_BATCH_ROWS", 100)
    two_surveys("last rows lower")
    localgrid("map a.csv -o a.lgm --kernel rbf --lengthscale 1 --signal-std 1 --noise-std 0.05")
    assert re.search(r"45 of the 300 values of z .* lower", outcome("update a.lgm b.csv").stderr)


def test_a_magnetic_map_is_compared_too():
    x = np.random.default_rng(0).uniform(0, 3, (80, 2))
    field = np.c_[np.cos(x[:, 0]) * np.sin(x[:, 1]), np.sin(x[:, 0]) * np.cos(x[:, 1])]
    for name, offset in {"a": 0, "b": 0.02, "c": 3}.items():
        pd.DataFrame(np.c_[x, field + np.array([0, offset])], columns=["x", "y", "mx", "my"]).to_csv(
            f"{name}.csv", index=False
        )
    given = "--kernel curl-free --lengthscale 1 --signal-std 1 --noise-std 0.1"
    localgrid(f"map a.csv -o a.lgm --inputs x,y --target mx,my {given}")
    assert outcome("update a.lgm b.csv").stderr == ""
    for words in ("map c.csv --like a.lgm -o c.lgm", "merge a.lgm c.lgm -o both.lgm", "update a.lgm c.csv"):
        assert re.findall(r"values of (\w+) that were compared contradict", outcome(words).stderr) == ["my"]


@pytest.mark.parametrize("degrees", [False, True])
def test_an_update_with_swapped_axes_gets_a_warning_and_a_new_area_none(rows, degrees):
    rows = rows.assign(N=rows.N / 1e5, E=rows.E / 1e4).set_axis(["lat", "lon", "Z"], axis=1) if degrees else rows
    rows.to_csv("a.csv", index=False)
    localgrid(f"map a.csv -o m.lgm {GIVEN}")
    assert "swapped" in warnings_of_update(rows.set_axis(rows.columns[[1, 0, 2]], axis=1))
    assert warnings_of_update(rows * [1.02, 1, 1]) == ""


def test_a_map_remembers_the_vertical_system_of_its_files(rows):
    for name, crs in {"egm": "EPSG:32633+5773", "baltic": "EPSG:32633+5705"}.items():
        write_las(f"{name}.las", rows[["E", "N", "Z"]].to_numpy(), crs, "1.4")
    assert "Baltic 1977" in refusal(f"map egm.las baltic.las -o m.lgm {GIVEN} --crs EPSG:32633")
    localgrid(f"map a.csv -o m.lgm {GIVEN} --crs EPSG:32633")
    localgrid("map baltic.las --like m.lgm -o b.lgm")
    localgrid("update m.lgm egm.las")
    for words in ("update m.lgm baltic.las", "map baltic.las --like m.lgm -o n.lgm", "merge m.lgm b.lgm -o n.lgm"):
        assert "heights are not converted" in refusal(words)
    assert lg.load("m.lgm").num_points == 120


def test_a_map_remembers_the_unit_of_its_rasters():
    for unit in ("m", "metre", "ft", "fathoms"):
        place = Affine(50, 0, 5e5, 0, -50, 6e6)
        write_tiff(f"{unit}.tif", 0.1 * np.eye(3), place, edit=lambda raster, unit=unit: raster.set_band_unit(1, unit))
    localgrid(f"map m.tif -o m.lgm {GIVEN}")
    assert outcome("update m.lgm metre.tif").stderr == ""
    assert "ft.tif are in 'ft', but those of the map in 'm'" in refusal("update m.lgm ft.tif")
    assert "Check that these are one unit" in outcome("update m.lgm fathoms.tif").stderr


@pytest.mark.parametrize(
    ("header", "crs", "order", "said"),
    [
        ("Hochwert Rechtswert Z", 32633, (1, 0), "Rechtswert is taken to point east"),
        ("X Y Z", 2180, (0, 1), "EPSG:2180 calls its northing X"),
        ("a b Z", 27700, (0, 1), "would lie inside with a pointing north. If it does, pass --inputs b,a"),
    ],
)
def test_it_is_said_which_column_points_east(rows, header, crs, order, said):
    (rows - [{2180: 5e6, 27700: 43e5}.get(crs, 0), 0, 0]).to_csv("a.csv", index=False, header=header.split())
    assert said in outcome(f"map a.csv -o m.lgm {GIVEN} --crs EPSG:{crs}").output
    assert lg.Coordinates.of(lg.load("m.lgm")).order == order


def test_a_point_number_is_doubted_as_an_axis_unless_it_is_the_only_one(rows):
    rows[["E", "Z"]].to_csv("a.csv", index_label="Pt")
    assert "pass --inputs E --target Z" in outcome(f"map a.csv -o m.lgm {GIVEN}").stderr
    assert outcome(f"map a.csv -o m.lgm {GIVEN} --inputs Pt,E").stderr == ""
    rows.Z.to_csv("a.csv", index_label="sample")
    assert outcome(f"map a.csv -o m.lgm {GIVEN}").stderr == ""


def test_a_time_that_was_used_is_not_called_unused():
    Path("t.csv").write_text("Date,Time,Note,Level\n2024-03-05,15:00,a,1\n2024-03-05,15:01,b,2\n")
    assert "do not hold numbers: Note.\n" in localgrid(f"map t.csv -o m.lgm {GIVEN}")


def test_names_with_commas_are_quoted_and_advice_can_be_pasted(rows):
    rows.to_csv("a.csv", index=False, header=["N,m", "E", "Z"])
    assert """as in '"N,m"'""" in refusal(f"map a.csv -o m.lgm {GIVEN} --inputs N,m,E")
    assert "of Z over N,m, E" in localgrid(f'map a.csv -o m.lgm {GIVEN} --inputs "N,m",E')
    assert 'order ("N,m",E)' in refusal('predict m.lgm a.csv -o out.csv --inputs E,"N,m"')
