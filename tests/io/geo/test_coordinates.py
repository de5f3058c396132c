import json
import pickle
import sys
import warnings

import numpy as np
import pyproj
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood

import gpytorch_localgrid as lg
from gpytorch_localgrid import AccuracyWarning
from gpytorch_localgrid._extras import MissingExtraError
from gpytorch_localgrid.io.geo import systems
from gpytorch_localgrid.io.geo.coordinates import COORDINATES, Coordinates

GEOD, NAMES = pyproj.Geod(ellps="WGS84"), ["lon", "lat"]
PLACES = [(0, 0), (15, 80), (180, -17), (-179.9, 65), (0, 90), (77, -90), (120, 89.9), (245, 25)]


def around(centre, radius, count=300):
    rng = np.random.default_rng(0)
    starts = np.tile(np.array(centre, float), (count, 1)).T
    return np.stack(GEOD.fwd(*starts, rng.uniform(0, 360, count), radius * rng.random(count) ** 0.5)[:2], -1)


def map_of(coordinates, x, lengthscale=20_000.0):
    kernel = ScaleKernel(RBFKernel()).double()
    kernel.base_kernel.lengthscale = lengthscale
    gp = lg.LocalGridGP(kernel, GaussianLikelihood())
    gp.metadata = json.loads(json.dumps(coordinates.as_metadata()))
    gp.update(coordinates.to_map(x), np.ones(len(x)))
    return gp


def distance_ratios(coordinates, x):
    lengths = np.linalg.norm(np.diff(coordinates.to_map(x), axis=0), axis=1)
    return lengths / GEOD.inv(*x[:-1].T, *x[1:].T)[2]


@pytest.mark.parametrize("centre", PLACES)
@pytest.mark.parametrize(("radius", "error"), [(10e3, 1e-5), (100e3, 2e-4), (1000e3, 8e-3)])
def test_distances_are_those_of_geodesics(centre, radius, error):
    x = around(centre, radius)
    x[::2, 0] %= 360
    coordinates = Coordinates.choose(NAMES, x)
    assert abs(distance_ratios(coordinates, x) - 1).max() < error
    assert GEOD.inv(*x.T, *coordinates.from_map(coordinates.to_map(x)).T)[2].max() < 1e-6


@pytest.mark.parametrize("centre", PLACES)
def test_the_plane_is_that_of_proj(centre):
    coordinates = Coordinates.choose(NAMES, x := around(centre, 500e3))
    longitude, latitude = coordinates.as_metadata()[COORDINATES]["centre"]
    plane = pyproj.Proj(proj="stere", lon_0=longitude, lat_0=latitude, ellps="WGS84")
    assert abs(coordinates.to_map(x) - np.stack(plane(*x.T), -1)).max() < 1e-3


@pytest.mark.parametrize(
    "names",
    ["lon,lat", "LNG,LAT", "long,lat", "Longitude (deg),Latitude (deg)", "decimalLongitude,decimalLatitude",
     "pickup_lon,pickup_lat", "Longitude [°E],Latitude [°N]", "GPSLongitude,GPSLatitude", "lon_wgs84,lat_wgs84"],
)  # fmt: skip
def test_the_usual_names_are_recognised_in_either_order(names):
    x, names = around((15, 60), 1000), names.split(",")
    usual, reverse = Coordinates.choose(names, x), Coordinates.choose(names[::-1], x[:, ::-1])
    assert (usual.crs, usual.geographic, usual.easting_first, reverse.easting_first) == ("EPSG:4326", True, True, False)
    assert np.array_equal(usual.to_map(x), reverse.to_map(x[:, ::-1]))


@pytest.mark.parametrize(
    "names", ["x,y", "long,wide", "x,lat", "long_m,lat_m", "long_accel,lat_accel", "lon (rad),lat (rad)", "along,plate"]
)
def test_other_columns_stay_plain_numbers(names):
    coordinates = Coordinates.choose(names.split(","), x := around((15, 60), 1000))
    assert (coordinates.as_metadata(), coordinates.describe(), coordinates.crs) == ({}, "", None)
    assert np.array_equal(coordinates.to_map(x), x)


def test_the_option_and_the_values_overrule_names():
    x = around((15, 60), 1000)
    assert Coordinates.choose(NAMES, x, option="None") == Coordinates()
    assert Coordinates.choose(["x", "y"], x, option="epsg:4326") == Coordinates.choose(NAMES, x)
    assert Coordinates.choose(["y", "x"], x[:, ::-1], "EPSG:4326") == Coordinates.choose(NAMES[::-1], x[:, ::-1])
    with pytest.warns(UserWarning, match="too large for degrees"):
        assert Coordinates.choose(NAMES, x * 1e4) == Coordinates()
    assert Coordinates.choose(["x", "z"], x, "EPSG:2949") == Coordinates()


def test_a_third_input_comes_after_east_and_north():
    degrees, names = around((15, 60), 1000), ["lat", "time", "lon"]
    x = np.c_[degrees[:, 1], np.arange(300), degrees[:, 0]]
    coordinates = Coordinates.choose(names, x)
    assert coordinates.axes(names) == ["east", "north", "time"]
    assert np.array_equal(coordinates.to_map(x), np.c_[Coordinates.choose(NAMES, degrees).to_map(degrees), x[:, 1]])
    assert abs(coordinates.from_map(coordinates.to_map(x)) - x).max() < 1e-10


@pytest.mark.parametrize(
    ("names", "x", "option", "message"),
    [
        (NAMES, [[31.5, -85.2], [40, -110]], None, "latitude -110 is no place.*swapped"),
        (NAMES, [[10, 50], [11, 50], [-999, -999]], None, "-999 is no place.*remove the row"),
        (["x", "y"], [[5e5, 6e6]], "EPSG:4326", "is no place"),
        (NAMES, [[15, 60]], "EPSG:32633", "is not in degrees"),
        (["x", "z"], [[15, 60]], "EPSG:32633", "cannot tell them"),
        (["t"], [[15]], "EPSG:4326", "cannot tell them"),
        (["x", "y"], [[15, 60]], "EPSG:99", "no known coordinate system"),
        (["x", "y"], [[15, 60]], "EPSG:5773", "system of heights"),
        (["x", "y"], [[2, 50]], "EPSG:4807", "not degrees"),
        (NAMES, [[15, np.nan]], None, "must be finite"),
        (NAMES, [15, 60], None, r"shape \(n, 2\)"),
        (NAMES, np.empty((0, 2)), None, "at least one position"),
    ],
)
def test_impossible_positions_and_systems_are_refused(names, x, option, message):
    with pytest.raises(ValueError, match=message):
        Coordinates.choose(names, x, option=option)


def test_global_data_get_earth_centred_axes():
    coordinates = Coordinates.choose(NAMES, x := around((20, 10), 19_000e3))
    space = pyproj.Transformer.from_crs(4979, 4978, always_xy=True)
    assert abs(coordinates.to_map(x) - np.stack(space.transform(*x.T, np.zeros(300)), -1)).max() < 1e-6
    assert abs(coordinates.from_map(coordinates.to_map(x)) - x).max() < 1e-10
    assert len(coordinates.axes(NAMES)) == 3
    assert "Earth-centred" in coordinates.describe()


def test_a_plane_that_must_stretch_says_how_much():
    x = around((-100, 40), 3300e3)
    for names, sample, flat in ((NAMES, x, True), ([*NAMES, "t"], np.c_[x, x[:, 0]], False)):
        with pytest.warns(AccuracyWarning, match="over 2,8.0 km.*over 5% too long"):
            assert Coordinates.choose(names, sample, flat=flat).axes(names)[:2] == ["east", "north"]


def test_rows_without_a_fix_do_not_move_the_plane():
    x = around((150, -30), 5000)
    with pytest.warns(AccuracyWarning) as caught:
        coordinates = Coordinates.choose(NAMES, np.r_[x, np.zeros((100, 2))])
    assert "1 position, out to longitude 0, latitude 0" in str(caught[0].message)
    assert coordinates == Coordinates.choose(NAMES, x)


def test_a_far_query_gets_the_prior():
    coordinates = Coordinates.choose(NAMES, x := np.array([[15.0, 60.0]]))
    gp = map_of(coordinates, x, lengthscale=0.5)
    with pytest.warns(AccuracyWarning, match="too long"):
        far = coordinates.to_map([[-165, -60], [0, -90], [0, 0]])
    answer = gp(far)
    assert abs(np.asarray(answer.variance) - gp.covar_module.outputscale.item()).max() < 1e-3
    assert np.isfinite(np.asarray(answer.mean)).all()


@pytest.mark.parametrize(
    ("centre", "radius", "west", "expected"),
    [
        ((15, 60), 50e3, -180, [[14.1, 59.55], [15.9, 60.45]]),
        ((180, 0), 111e3, -180, [[179, -1], [181, 1]]),
        ((245, 0), 111e3, 0, [[244, -1], [246, 1]]),
        ((0, 0), 111e3, 0, [[-1, -1], [1, 1]]),
        ((0, 90), 111e3, -180, [[-180, 88.6], [180, 90]]),
    ],
)
def test_the_extent_is_in_the_users_coordinates(centre, radius, west, expected):
    x = around(centre, radius)
    x[:, 0] = (x[:, 0] - west) % 360 + west
    gp = map_of(Coordinates.choose(NAMES[::-1], x[:, ::-1]), x[:, ::-1], radius)
    assert abs(Coordinates.extent(gp)[:, ::-1] - expected).max() < 0.1


def test_the_extent_of_earth_centred_axes_covers_the_data():
    x = around((180, 0), 4000e3, 30)
    low, high = Coordinates.extent(map_of(Coordinates.choose(NAMES, x), x, 4000e3))
    x[:, 0] %= 360
    assert ((low <= x) & (x <= high)).all()
    assert (high - low < 85).all()


def test_coordinates_survive_a_map_file_and_pickling(tmp_path):
    coordinates = Coordinates.choose(NAMES, x := around((200, 70), 1000) % 360)
    lg.save(map_of(coordinates, x), tmp_path / "m.lgm")
    assert Coordinates.of(lg.load(tmp_path / "m.lgm")) == coordinates == pickle.loads(pickle.dumps(coordinates))
    assert np.array_equal(coordinates.to_map(torch.tensor(x, requires_grad=True)), coordinates.to_map(x))


@pytest.mark.parametrize(
    "change",
    [{"order": [0, 0]}, {"order": None}, {"centre": [0, 91]}, {"centre": [np.nan, 0]}, {"ellipsoid": [-1, 0]},
     {"projection": "cube"}, {"crs": None}, {"crs": 4326}, {"west": "far"}],
)  # fmt: skip
def test_damaged_metadata_is_refused(change):
    gp = lg.LocalGridGP(RBFKernel(), GaussianLikelihood())
    gp.metadata = {COORDINATES: Coordinates.choose(NAMES, [[15, 60]]).as_metadata()[COORDINATES] | change}
    with pytest.raises(ValueError, match="damaged or from a newer version"):
        Coordinates.of(gp)


@pytest.mark.parametrize(
    "text",
    [
        "local.prj",
        "+init=./local:1",
        'PROJCS["a",EXTENSION["PROJ4","+proj=merc +nadgrids=./local.gsb"]]',
        'PROJCRS["a",REMARK["PROJ CRS string: +init=./local:1"]]',
        'BOUNDCRS[ABRIDGEDTRANSFORMATION["a",parameterfile["grid","./local.gsb"]]]',
        'PROJCRS["a",CONVERSION["b",METHOD["PROJ tinshift"]]]',
        'PROJCRS["a",CONVERSION["b",PARAMETER["file","./local.json"]]]',
        'VERT_CS["a",VERT_DATUM["b",2005,EXTENSION["PROJ4_GRIDS","./local.gtx"]]]',
    ],
)
def test_a_maps_system_cannot_name_a_file(text):
    gp = lg.LocalGridGP(RBFKernel(), GaussianLikelihood())
    gp.metadata = {COORDINATES: {"crs": text, "order": [0, 1]}}
    with pytest.raises(ValueError, match="without other files"):
        Coordinates.of(gp)


@pytest.mark.parametrize("code", ["EPSG:2949", "EPSG:2263", "EPSG:32633+5773", "EPSG:3857", "EPSG:27700", "EPSG:4269"])
def test_wkt_is_reduced_to_its_code(code):
    for version in ("WKT2_2019", "WKT1_GDAL"):
        assert systems.from_file(pyproj.CRS(code).to_wkt(version)) == code


def test_wkt_with_a_shift_of_datum_is_reduced_too():
    text = pyproj.CRS("EPSG:26918+5703").to_wkt("WKT1_GDAL").replace('"7019"]],', '"7019"]],TOWGS84[0,0,0,0,0,0,0],')
    assert ("TOWGS84" in text, systems.from_file(text)) == (True, "EPSG:26918+5703")
    own = systems.from_option("+proj=tmerc +lon_0=14.5 +ellps=bessel +towgs84=598,74,418")
    moved = Coordinates.choose(["x", "y"], [[1e3, 6e6]], own).to_map([[14.5, 54]], "EPSG:4326")
    assert 50 < moved[0, 0] < 200


def test_a_system_without_a_code_is_kept_as_wkt():
    text, x = "+proj=tmerc +lon_0=14.5 +datum=WGS84", np.array([[100.0, 6e6]])
    coordinates = Coordinates.choose(["easting", "northing"], x, option=text)
    assert pyproj.CRS(coordinates.crs) == pyproj.CRS(text)
    assert not coordinates.geographic
    assert np.array_equal(coordinates.to_map(x), x)


def test_another_planet_has_its_own_metres():
    x = np.array([[10.0, 0], [10.01, 0]])
    metres = Coordinates.choose(NAMES, x, option="+proj=longlat +R=1737400").to_map(x)
    assert metres[1, 0] - metres[0, 0] == pytest.approx(1737400 * np.radians(0.01))


def test_a_file_in_another_system_is_transformed(monkeypatch):
    degrees = around((15, 60), 1000)
    utm = np.stack(pyproj.Proj(32633)(*degrees.T), -1)
    projected = Coordinates.choose(["northing", "easting"], utm[:, ::-1], "EPSG:32633")
    geographic, states = Coordinates.choose(NAMES, degrees), []
    monkeypatch.setattr(pyproj.network, "is_network_enabled", lambda: True)
    monkeypatch.setattr(pyproj.network, "set_network_enabled", states.append)
    assert abs(projected.to_map(degrees[:, ::-1], "EPSG:4326") - utm[:, ::-1]).max() < 1e-6
    assert states[-1] is True
    assert states[0] is False
    assert abs(geographic.to_map(utm, "EPSG:32633") - geographic.to_map(degrees)).max() < 1e-6
    assert Coordinates.choose(["x", "y"], utm, "EPSG:32633", "EPSG:4326") == geographic
    with pytest.raises(ValueError, match="cannot be transformed"):
        projected.to_map(utm, "EPSG:4326")


def test_degrees_do_not_pass_for_projected_positions():
    coordinates = Coordinates.choose(["x", "y"], [[5e5, 6e6]], "EPSG:32633")
    with pytest.warns(UserWarning, match="look like longitude and latitude.*--crs EPSG:4326"):
        coordinates.to_map([[15.1, 54.2]])


def test_heights_and_datums_that_differ_are_not_passed_over():
    x = np.array([[585_000.0, 4_510_000]])
    coordinates = Coordinates.choose(["x", "y"], x, "EPSG:26918+5703")
    assert np.array_equal(coordinates.to_map(x, "EPSG:26918"), x)
    with pytest.raises(ValueError, match="heights are not converted"):
        coordinates.to_map(x, "EPSG:26918+6360")
    with pytest.warns(AccuracyWarning, match="different units"):
        coordinates.to_map([[990_000, 210_000]], "EPSG:2263")
    with pytest.warns(AccuracyWarning, match="datums.*unknown"):
        coordinates.to_map(x, systems.from_option("+proj=utm +zone=18 +ellps=bessel"))


def test_web_mercator_says_how_long_its_metre_is():
    with pytest.warns(AccuracyWarning, match="One metre of EPSG:3857 is 0.5 m on the ground"):
        Coordinates.choose(["x", "y"], [[1.6e6, 8.4e6]], "EPSG:3857")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for crs, x in (("EPSG:3857", [0, 1e5]), ("EPSG:2263", [990_000, 210_000]), ("EPSG:3413", [0, 0])):
            assert Coordinates.choose(["x", "y"], [x], crs).crs == crs


def test_longitude_and_latitude_need_no_extra(monkeypatch):
    x = around((15, 60), 1000)
    projected = Coordinates.choose(["x", "y"], [[5e5, 6e6]], "EPSG:32633")
    monkeypatch.setitem(sys.modules, "pyproj", None)
    coordinates = Coordinates.choose(["x", "y"], x, option="EPSG:4326")
    assert abs(coordinates.to_map(x, "EPSG:4326")).max() < 1100
    assert "metres" in coordinates.describe()
    assert projected.to_map([[1e3, 2]]).tolist() == [[1e3, 2]]
    assert "EPSG:32633" in projected.describe()
    with pytest.raises(MissingExtraError, match=r"pip install 'gpytorch_localgrid\[geo\]'"):
        Coordinates.choose(["x", "y"], x, option="EPSG:32634")


def test_a_system_is_never_dropped_in_silence():
    sample = [[15.0, 78.0], [15.1, 78.0]]
    assert Coordinates.choose([0, 1], sample, "EPSG:4326") == Coordinates.choose(["lon", "lat"], sample, option=4326)
    with pytest.raises(ValueError, match="cannot tell them among a, b, c"):
        Coordinates.choose(["a", "b", "c"], [[15, 78, 0]], "EPSG:4326")
    names, row = ["lon", "lat", "z", "t"], [[15, 78, 0, 0]]
    with pytest.raises(ValueError, match="at most one other input"):
        Coordinates.choose(names, row)
    assert Coordinates.choose(names, row, option="none") == Coordinates.choose(list("xyzt"), row) == Coordinates()
