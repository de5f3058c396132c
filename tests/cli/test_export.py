import re
import resource
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from gpytorch.means import LinearMean
from matplotlib.figure import Figure

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.geo.coordinates import Coordinates
from gpytorch_localgrid.io.surveys.survey import Columns

from ..reference import gaussian, rbf, rbf_map, scaled
from .running import localgrid, outcome, refusal

UTM = np.array([500_100.0, 6_000_200.0])
# The first has a value of 10 and the others of 0, so that a flip or a transposition moves the peak.
SPOTS = np.array([[3.25, 8.25], [0.1, 0.1], [13.9, 0.1], [13.9, 10.9]])
DAY, MAY = 86400, pd.Timestamp("2024-05-01", tz="UTC").timestamp()


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(x, inputs="xy", length=1.0, crs=None, targets=("z",), dates=(), y=None, gp=None):
    x = np.array(x, float)
    coordinates = Coordinates.choose(list(inputs), x, None, crs)
    x, kernel = coordinates.to_map(x), rbf(length, 25.0)
    if gp is None:  # a lattice is slow in 3-D
        gp = (
            lg.LocalGridGP(kernel, gaussian(0.1)) if x.shape[1] < 3 else lg.OnlinePITC(kernel, gaussian(0.1), support=x)
        )
    gp.update(x, 10.0 * (np.arange(len(x)) == 0) if y is None else y)
    gp.metadata |= Columns(list(inputs), list(targets), dates=list(dates)).as_metadata() | coordinates.as_metadata()
    lg.save(gp, "a.lgm")
    return gp


def band(path, name="mean"):
    """As GDAL sees it: values, transform and system."""
    with rasterio.open(f"netcdf:{path}:{name}" if path.endswith(".nc") else path) as file:
        return file.read(1 if path.endswith(".nc") else file.descriptions.index(name) + 1), file.transform, file.crs


def peak(path, name="mean"):
    values, transform, _ = band(path, name)
    return rasterio.transform.xy(transform, *np.unravel_index(np.nanargmax(values), values.shape))


def assert_equals_predict(path, names, convert=lambda x, y: (x, y), bands=("mean", "std")):
    values, transform, _ = band(path, bands[0])
    rows, columns = np.random.default_rng(0).integers(values.shape, size=(40, 2)).T
    centres = convert(*rasterio.transform.xy(transform, rows, columns))
    pd.DataFrame(dict(zip(names, centres, strict=True))).to_csv("centres.csv", index=False)
    localgrid("predict a.lgm centres.csv -o predicted.csv")
    for name in bands:
        true = pd.read_csv("predicted.csv")[name]
        np.testing.assert_allclose(band(path, name)[0][rows, columns], true, rtol=1e-6, atol=1e-6)


@pytest.fixture(params=["a.tif", "a.nc"])
def out(request):
    return request.param


@pytest.mark.parametrize(
    ("crs", "names"), [("EPSG:32633", ("northing", "easting")), ("EPSG:2263", ("easting", "northing")), (None, "yx")]
)
def test_a_known_point_lands_in_its_pixel(out, crs, names):
    corner = UTM if crs == "EPSG:32633" else np.array([990_000.0, 200_000.0])
    saved((corner + SPOTS)[:, :: 1 if names[0] == "easting" else -1], names, crs=crs)
    assert "28 x 22 pixels of 0.5" in localgrid(f"export a.lgm -o {out} --resolution 0.5")
    values, transform, system = band(out)
    assert transform == rasterio.Affine(0.5, 0, corner[0], 0, -0.5, corner[1] + 11)
    assert (system and system.to_string(), values.dtype) == (crs, "float32")
    assert peak(out) == tuple(corner + SPOTS[0])
    assert {path.name for path in Path().iterdir()} == {"a.lgm", out}


@pytest.mark.parametrize(("width", "height"), [(4, 5), (1, 5), (4, 1), (1, 1)])
def test_netcdf_geotransform_agrees_with_the_coordinates(width, height):
    saved(UTM + SPOTS, crs="EPSG:32633")
    west, south = UTM + np.array([3, 7])
    localgrid(f"export a.lgm -o a.nc --resolution 1 --bounds {west},{west + width},{south},{south + height}")
    with xr.open_dataset("a.nc") as file:
        assert list(map(float, file["crs"].GeoTransform.split())) == [west, 1, 0, south, 0, 1]
        assert file["y"].to_numpy().tolist() == (south + 0.5 + np.arange(height)).tolist()
    assert peak("a.nc") == (west + 0.5, south + (1.5 if height > 1 else 0.5))


def test_pixels_equal_predict_across_tiles(out):
    saved(UTM + SPOTS, crs="EPSG:32633", length=3.0)
    localgrid(f"export a.lgm -o {out} --resolution 0.05,0.04")
    assert band(out)[0].shape == (271, 276)
    assert_equals_predict(out, "xy")


def test_unit_pixels_from_the_origin_keep_their_place():
    saved(SPOTS - [0, 11])
    assert not outcome("export a.lgm -o a.tif --resolution 1").stderr
    assert peak("a.tif") == (3.5, -2.5)


def test_default_resolution_and_pixels():
    saved(SPOTS, length=3.0)
    assert "276 x 216 pixels of 0.05 " in localgrid("export a.lgm -o a.tif")
    localgrid("export a.lgm -o a.tif --pixels 20 --bounds 1,11,2,6.9")
    values, transform, _ = band("a.tif")
    assert (values.shape, transform) == ((10, 20), rasterio.Affine(0.5, 0, 1, 0, -0.5, 7))
    saved(SPOTS, length=500.0)
    assert "x from 0 to 14," in localgrid("export a.lgm -o a.tif --resolution 1")
    saved(SPOTS[:1])
    assert "x from 1.2 to 5.3" in localgrid("export a.lgm -o a.tif --resolution 0.1")


def test_a_large_mean_gets_float64(out):
    saved(SPOTS, gp=rbf_map(1.0, 0.001, 1e-4, 6.4e6), y=6.4e6 + np.array([0.01, 0, 0, 0]))
    assert "float64" in localgrid(f"export a.lgm -o {out} --resolution 0.5")
    assert band(out)[0].max() - 6.4e6 == pytest.approx(0.0099, abs=1e-4)


@pytest.mark.parametrize("names", [("lon", "lat"), ("lat", "lon")])
def test_degrees_across_the_date_line(out, names):
    places = np.array([[-179.875, 70.125], [179.5, 69.9], [-179.4, 70.4]])
    saved(places[:, :: 1 if names[0] == "lon" else -1], names, 5000.0)
    assert "lon from 179.4" in localgrid(f"export a.lgm -o {out} --resolution 0.05")
    assert peak(out) == pytest.approx((180.125, 70.125))
    assert not outcome(f"export a.lgm -o {out} --resolution 0.05 --bounds 179,-179,69.5,71").stderr
    assert band(out)[0].shape == (30, 40)
    assert band(out)[2].to_epsg() == 4326
    assert peak(out) == pytest.approx((180.125, 70.125))
    assert_equals_predict(out, ("lon", "lat"))
    assert not outcome(f"export a.lgm -o {out} --resolution 10 --bounds -180,180,-90,90").stderr


def test_a_globe_is_a_flat_raster_with_nothing_beyond_the_poles(out):
    places = [[-100.0, 36.0], [20, -60], [140, 10], [60, 85], [-30, -20]]
    assert saved(places, ("lon", "lat"), 3e6)._shape()[0] == 3
    localgrid(f"export a.lgm -o {out} --resolution 40,22 --bounds -180,180,-90,90")
    values = band(out)[0]
    assert peak(out) == (-100, 33)
    assert np.isnan(values[[0, -1]]).all()
    assert np.isfinite(values[1:-1]).all()


def test_another_system(out):
    saved(UTM + 100 * SPOTS, crs="EPSG:32633", length=100.0)
    to_degrees = pyproj.Transformer.from_crs(32633, 4326, always_xy=True)
    assert "longitude from 15.00" in localgrid(f"export a.lgm -o {out} --crs EPSG:4326 --pixels 60")
    assert peak(out) == pytest.approx(to_degrees.transform(*UTM + 100 * SPOTS[0]), abs=2e-4)
    assert_equals_predict(out, "xy", lambda x, y: to_degrees.transform(x, y, direction="INVERSE"))


def test_degrees_in_a_projection_that_does_not_fill_its_raster():
    saved([[-100.0, 36.0], [20, -60], [140, 10], [60, 85]], ("lon", "lat"), 3e6)
    localgrid("export a.lgm -o a.tif --crs ESRI:54009 --resolution 3e6 --bounds -18e6,18e6,-9e6,9e6")
    values = band("a.tif")[0]
    assert np.isnan(values[0, 0])
    assert np.isfinite(values[2:4, 1:-1]).all()
    true = pyproj.Transformer.from_crs(4326, "ESRI:54009", always_xy=True).transform(-100, 36)
    assert peak("a.tif") == pytest.approx(true, abs=1.5e6)
    # Here the data lie further out than the edges of their box of degrees.
    assert "x from -24000000 to 24000000" in localgrid("export a.lgm -o a.tif --crs ESRI:54032 --resolution 6e6")


def test_pixels_stay_below_the_pole():
    saved([[0.0, 89.0], [120, 89], [-120, 89]], ("lon", "lat"), 1e5)
    assert "lat from 81 to 90" in localgrid("export a.lgm -o a.tif --pixels 40")
    assert np.isfinite(band("a.tif")[0]).all()


def test_a_map_without_a_system_is_labelled(out):
    saved(UTM + SPOTS)
    localgrid(f"export a.lgm -o {out} --crs EPSG:25832+7837 --resolution 0.5")
    assert [part.to_epsg() for part in pyproj.CRS(band(out)[2]).sub_crs_list] == [25832, 7837]
    assert peak(out) == tuple(UTM + SPOTS[0])
    saved(UTM + SPOTS, crs="EPSG:25832+7837")
    assert "does not convert" in refusal(f"export a.lgm -o {out} --crs EPSG:25832+3855")


def test_a_volume_with_dates():
    times = MAY + DAY * np.array([2, 0, 4, 1])
    gp = saved(np.c_[times, SPOTS / 2], ("when", "x", "y"), [2.0 * DAY, 3.0, 3.0], dates=["when"])
    localgrid("export a.lgm -o a.nc --resolution 1,1,1d")
    with xr.open_dataset("a.nc") as file:
        assert file["mean"].dims == ("when", "y", "x")
        assert list(file.when) == list(pd.date_range("2024-05-01", "2024-05-05"))
        true = gp(np.array([[MAY + 2 * DAY, 1.5, 4.5]])).mean.item()
        assert file["mean"].sel(when="2024-05-03", x=1.5, y=4.5).item() == pytest.approx(true)
    assert "when = 2024-05-03." in localgrid("export a.lgm -o a.tif --resolution 1 --level 2024-05-03T02:00+02:00")
    assert band("a.tif")[0].max() == pytest.approx(true)
    assert peak("a.tif") == (1.5, 4.5)
    assert "takes dates" in refusal("export a.lgm -o a.tif --level 3")


def test_a_series():
    gp = saved(MAY + DAY * SPOTS[:, :1], ["t"], DAY, dates=["t"])
    localgrid("export a.lgm -o a.nc --resolution 6h --bounds 2024-05-02,2024-05-05")
    with xr.open_dataset("a.nc") as file:
        assert list(file.t) == list(pd.date_range("2024-05-02", "2024-05-05", freq="6h"))
        np.testing.assert_allclose(file["std"], gp(MAY + DAY * np.linspace(1, 4, 13)).stddev, rtol=1e-6)
    assert "Write it as .nc" in refusal("export a.lgm -o a.tif")


def test_names_stay_text():
    inputs, targets = ["crs", "1/y"], ["a/b", "a b", "温度 (°C) <&>", "=" + "é" * 300, "crs"]
    saved(SPOTS, inputs, targets=targets, y=np.outer([1.0, 0, 0, 0], [1, 2, 3, 4, 5]))
    for name in ("é !.nc", "é !.tif"):
        localgrid("export a.lgm --resolution 0.5 -o", name)
    with xr.open_dataset("é !.nc") as file, rasterio.open("é !.tif") as tif:
        assert [file[name].long_name for name in file["a_b_mean"].dims] == inputs[::-1]
        means = list(file.data_vars.values())[::2]
        assert [mean.long_name for mean in means] == [f"mean of {name}" for name in targets]
        assert [round(mean.max().item()) for mean in means] == [1, 2, 3, 4, 5]
        assert tif.descriptions == tuple(f"{name}_{kind}" for name in targets for kind in ("mean", "std"))
    assert peak("é !.nc", "温度_C_mean") == tuple(SPOTS[0])
    saved(SPOTS, ["mean", "b"], targets=["x"])
    localgrid("export a.lgm --resolution 0.5 -o a.nc")
    assert peak("a.nc") == tuple(SPOTS[0])


def test_a_magnetic_map(out):
    saved(SPOTS / 4, targets=["mx", "my"], y=SPOTS, gp=lg.MagneticFieldGP(rbf(), gaussian(0.3)))
    localgrid(f"export a.lgm -o {out} --resolution 0.5")
    assert_equals_predict(out, "xy", bands=["mx_mean", "mx_std", "my_mean", "my_std"])


@pytest.mark.filterwarnings("always")
def test_a_far_trend_warns_once(out):
    gp = lg.GMRF(scaled(lg.WhittleMaternKernel(nu=1), 4.0), gaussian(0.3), LinearMean(2).double())
    saved(SPOTS, gp=gp)
    assert outcome(f"export a.lgm -o {out} --bounds 0,3000,0,20 --resolution 10").stderr.count("fitted trend") == 1


@pytest.mark.parametrize("dims", [2, 3])
def test_occupancy_is_the_grids_probability(out, dims):
    points = np.array([[0.35, 0.85, 0.25], [0.0, 0.0, 0.25], [0.1, 0.0, 0.25]])[:, :dims]
    gp = lg.OccupancyGP(resolution=0.1).update(points, [1, 0, 0], 0.1)
    lg.save(gp, "a.lgm")
    localgrid(f"export a.lgm -o {out} --bounds -25.3,1,-1,26" + " --level 0.25" * (dims == 3))
    grid = gp.grid(np.array([[-1, -1, 0.25], [1, 2, 0.25]])[:, :dims], flatten=dims == 3)
    true = np.where(grid.state, grid.probability, np.nan).T[::-1]
    values = band(out, "probability")[0]
    np.testing.assert_allclose(values[-30:, -20:], true, rtol=1e-6)
    assert np.isfinite(values).sum() == np.isfinite(true).sum() > 5
    assert peak(out, "probability") == pytest.approx((0.35, 0.85))
    if dims == 3 and out == "a.nc":
        localgrid("export a.lgm -o a.nc --bounds 0,0.5,0.7,1,0,0.4")
        with xr.open_dataset("a.nc") as file:
            cell = file.probability.sel(x=0.35, y=0.85, z=0.25, method="nearest")
            assert cell.item() == file.probability.max().item() == pytest.approx(np.nanmax(true))


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_leaves_the_old_file(out):
    saved(SPOTS, length=3.0)
    localgrid(words := f"export a.lgm -o {out} --resolution 0.04,0.5")
    size = Path(out).stat().st_size
    Path(out).write_text("old")
    for room in (0, 300, size // 2, size - 1):
        with files_of_at_most(room):
            message = refusal(words)
        assert f"{out}: File too large" in message
        assert Path(out).read_text() == "old"
        assert {path.name for path in Path().iterdir()} == {"a.lgm", out}


def test_an_older_rasters_overviews_are_named():
    saved(SPOTS)
    Path("a.tif.ovr").touch()
    assert "Delete a.tif.ovr" in outcome("export a.lgm -o a.tif --pixels 10").stderr


def test_the_limit_suggests_a_resolution_that_fits():
    saved(SPOTS)
    message = refusal("export a.lgm -o a.tif --bounds 0,2e6,0,1e6 --resolution 1")
    assert "2,000,000 x 1,000,000 pixels would take 16.0 TB" in message
    assert "--resolution 15 would fit" in message


@pytest.mark.parametrize(("module", "name"), [("rasterio", "a.tif"), ("netCDF4", "a.nc")])
def test_a_missing_library(module, name, monkeypatch):
    saved(SPOTS)
    monkeypatch.setitem(sys.modules, module, None)
    assert "pip install 'gpytorch_localgrid[geo]'" in refusal(f"export a.lgm -o {name}")


REFUSALS = {
    "a.tif --resolution 0": "positive",
    "a.tif --resolution 1d": "positive number",
    "a.tif --resolution 1,2,3": "one for each of x, y",
    "a.tif --resolution 1 --pixels 10": "one of them",
    "a.tif --resolution 1e-9 --bounds 500000,500000.000001,0,1e-6": "told apart",
    "a.tif --bounds 0,1,0,inf": "--bounds takes",
    "a.tif --level 1": "is 2-D",
    "a.tif --crs EPSG:1": "no known",
    "a.tif --crs none": "is in EPSG:32633",
    "a.tif --crs EPSG:4978": "Earth-centred",
    "a.tif --crs EPSG:4326 --bounds 50,55,100,110": "west, east, south, north",
    "a.png --pixels 3000": "at most 2,000",
    "a.png --scheduler ADDRESS": "--scheduler can only",
}


def test_refusals():
    saved(UTM + SPOTS, crs="EPSG:32633")
    for words, message in REFUSALS.items():
        assert re.search(message, refusal(f"export a.lgm -o {words}")), words
    assert [path.name for path in Path().iterdir()] == ["a.lgm"]
    assert "Nothing was measured" in outcome("export a.lgm -o a.tif --bounds 0,1,0,1").stderr
    saved(UTM + SPOTS)
    assert "too large" in refusal("export a.lgm -o a.tif --crs EPSG:4326")
    assert "cannot hold" in outcome("export a.lgm -o a.tif --crs", "+proj=eqearth +lon_0=10", status=1).stderr


def drawn(words, monkeypatch):
    """The first panel, and the labels of its ticks."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    localgrid(f"export a.lgm -o a.png --pixels 40 {words}")
    axes = figures[0].axes[0]
    return axes, [
        axis.get_major_formatter().format_ticks(axis.get_majorticklocs()) for axis in (axes.xaxis, axes.yaxis)
    ]


def test_a_picture_in_degrees(monkeypatch):
    saved([[60.25, -179.5], [59.5, 179.0], [60.5, -179.0]], ("lat", "lon"), 10_000.0)
    axes, (across, up) = drawn("--bounds 179,-179,59.5,60.5", monkeypatch)
    assert (axes.get_xlabel(), axes.get_aspect()) == ("lon", pytest.approx(2))
    assert {"179.5°E", "180°", "179.5°W"} <= set(across)
    assert "60°N" in up
    image = axes.images[0].get_array()
    assert np.divide(np.unravel_index(image.argmax(), image.shape), image.shape) == pytest.approx(0.75, abs=0.03)


def test_a_picture_with_dates(monkeypatch):
    saved(np.c_[MAY + 10 * DAY * SPOTS[:, 0], SPOTS[:, 1]], ["t", "depth"], [10.0 * DAY, 1.0], dates=["t"])
    assert {"Jun", "Jul", "Aug"} <= set(drawn("", monkeypatch)[1][0])
