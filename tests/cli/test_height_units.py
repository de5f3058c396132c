"""Heights in feet never join heights in metres without a word, however the files state their unit."""

from pathlib import Path

import numpy as np
import pyproj
import pytest
from laspy.vlrs.known import WktCoordinateSystemVlr

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.tables import open_table
from gpytorch_localgrid.models.declared_units import DECLARED

from ..io.geo.files import geo_keys, write_keyed_tiff, write_las
from .running import localgrid, outcome, refusal

GIVEN = "--kernel rbf --lengthscale 50 --signal-std 100 --noise-std 0.1"
POINTS = np.random.default_rng(0).uniform([5e5, 5e6 - 30, 99.9], [5e5 + 30, 5e6, 100.1], (9, 3))
UTM = {1024: 1, 3072: 26915}
SYSTEM, UNIT = 4096, 4099  # the keys of the heights
NAVD88, NAVD88_IN_FEET, OWN = 5703, 6360, 32767
METRE, FOOT, SURVEY_FOOT = 9001, 9002, 9003


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tile(name, keys, crs=None):
    if name.endswith(".tif"):
        return write_keyed_tiff(Path(name), POINTS[:, 2].reshape(3, 3), UTM | keys)
    text = [WktCoordinateSystemVlr(pyproj.CRS(crs).to_wkt("WKT1_GDAL"))] if crs else []
    return write_las(Path(name), POINTS, records=[geo_keys(UTM | keys), *text])


@pytest.mark.parametrize("name", ["a.las", "a.tif"])
@pytest.mark.parametrize(
    ("keys", "crs", "unit"),
    [
        ({}, "EPSG:26915", ""),
        ({SYSTEM: NAVD88}, "EPSG:26915+5703", "metre"),
        ({SYSTEM: NAVD88_IN_FEET}, "EPSG:26915+6360", "US survey foot"),
        ({SYSTEM: NAVD88, UNIT: SURVEY_FOOT}, "EPSG:26915+6360", "US survey foot"),
        ({SYSTEM: NAVD88, UNIT: FOOT}, "EPSG:26915+8228", "foot"),
        ({SYSTEM: NAVD88_IN_FEET, UNIT: METRE}, "EPSG:26915+5703", "metre"),
    ],
)
def test_the_unit_key_overrides_the_unit_of_the_vertical_system(name, keys, crs, unit):
    table = open_table(tile(name, keys))
    assert (table.crs, table.units[table.columns[2]]) == (crs, unit)


@pytest.mark.parametrize("name", ["feet.las", "feet.tif"])
@pytest.mark.parametrize(
    "keys",
    [
        {SYSTEM: NAVD88, UNIT: SURVEY_FOOT},
        {SYSTEM: NAVD88_IN_FEET},
        {SYSTEM: 5773, UNIT: FOOT},  # no registered system has this datum in feet
        {SYSTEM: 5103, UNIT: FOOT},  # a datum's code, as in GeoTIFF 1.0
        {SYSTEM: OWN, UNIT: FOOT},
        {UNIT: FOOT},
    ],
)
@pytest.mark.parametrize("metres", [{SYSTEM: NAVD88, UNIT: METRE}, {UNIT: METRE}])
def test_every_command_refuses_feet_beside_metres(name, keys, metres):
    localgrid(f"map {tile('metres.las', metres)} -o m.lgm {GIVEN}")
    localgrid(f"map {tile(name, keys)} -o ft.lgm {GIVEN}")
    before = Path("m.lgm").read_bytes()
    for words in (
        f"update m.lgm {name}",
        "update ft.lgm metres.las",
        f"map {name} --like m.lgm -o new.lgm",
        f"map metres.las {name} -o new.lgm {GIVEN}",
    ):
        assert "are not converted" in refusal(words)
    assert (Path("m.lgm").read_bytes(), Path("new.lgm").exists()) == (before, False)
    assert outcome(f"update ft.lgm {name}").stderr == ""


@pytest.mark.parametrize(
    ("keys", "crs"),
    [({}, "EPSG:26915+6360"), ({UNIT: FOOT}, "EPSG:26915"), ({UNIT: METRE}, "EPSG:26915+6360")],
)
def test_wkt_goes_before_the_keys_where_it_states_a_unit(keys, crs):
    localgrid(f"map {tile('metres.las', {UNIT: METRE})} -o m.lgm {GIVEN}")
    assert "foot', but those of the map in 'metre'" in refusal(f"update m.lgm {tile('feet.las', keys, crs)}")


@pytest.mark.parametrize("keys", [{UNIT: SURVEY_FOOT}, {SYSTEM: NAVD88_IN_FEET}])
def test_the_unit_is_read_even_if_the_projection_is_not(keys):
    with pytest.warns(UserWarning, match="without its coordinate system"):
        assert open_table(tile("a.las", {3072: OWN} | keys)).units == {"z": "US survey foot"}


@pytest.mark.parametrize("name", ["a.las", "a.tif"])
def test_a_unit_of_the_files_own_gets_a_warning(name):
    with pytest.warns(UserWarning, match="a unit of its own"):
        open_table(tile(name, {SYSTEM: NAVD88, UNIT: OWN}))


def test_the_unit_counts_for_a_height_that_is_an_input_and_not_for_other_columns():
    metres, feet = tile("metres.las", {UNIT: METRE}), tile("feet.las", {UNIT: FOOT})
    words = f"map {metres} {feet} -o m.lgm --target intensity {GIVEN} --inputs x,y"
    assert "The heights of feet.las are in 'foot'" in refusal(f"{words},z")
    assert "18 measurements" in localgrid(words)


@pytest.mark.parametrize("system", [NAVD88, 5773])
def test_an_exported_raster_keeps_the_unit(system):
    localgrid(f"map {tile('feet.las', {SYSTEM: system, UNIT: SURVEY_FOOT})} -o m.lgm {GIVEN}")
    localgrid("export m.lgm -o out.tif --resolution 10")
    assert open_table(Path("out.tif")).units["mean"] == "US survey foot"
    assert outcome("update m.lgm out.tif").stderr == ""


def test_two_ensembles_of_datums_are_not_taken_for_one():
    localgrid(f"map {tile('a.las', {SYSTEM: 9451, UNIT: FOOT})} -o m.lgm {GIVEN}")
    assert outcome("update m.lgm a.las").stderr == ""
    assert "heights are not converted" in refusal(f"update m.lgm {tile('b.las', {SYSTEM: 10552, UNIT: FOOT})}")


def test_one_unit_in_other_words_is_accepted():
    localgrid(f"map {tile('a.las', {SYSTEM: NAVD88, UNIT: SURVEY_FOOT})} -o m.lgm {GIVEN}")
    others = tile("b.las", {SYSTEM: NAVD88, UNIT: FOOT}), tile("c.tif", {SYSTEM: NAVD88_IN_FEET})
    assert outcome("update m.lgm", *others).stderr == ""
    assert lg.load("m.lgm").num_points == 27


@pytest.mark.parametrize("keys", [{}, {SYSTEM: NAVD88}])
def test_a_map_that_holds_no_unit_is_updated_and_warns_of_feet(keys):
    """As are the maps of point clouds that earlier versions saved."""
    localgrid(f"map {tile('metres.las', keys)} -o m.lgm {GIVEN}")
    gp = lg.load("m.lgm")
    gp.metadata.get(DECLARED, {})["units"] = {}
    for name in ("a.lgm", "b.lgm"):
        lg.save(gp, name)
    assert outcome(f"update a.lgm {tile('more.las', keys | {UNIT: METRE})}").stderr == ""
    assert "suggests 'm'" in outcome(f"update b.lgm {tile('feet.las', {UNIT: FOOT})}").stderr


def test_a_tile_without_a_unit_is_doubted_by_a_map_in_feet():
    localgrid(f"map {tile('feet.las', {UNIT: FOOT})} -o m.lgm {GIVEN}")
    assert "No unit is declared for those of a.las" in outcome(f"update m.lgm {tile('a.las', {})}").stderr


@pytest.mark.parametrize(
    ("first", "second"), [({UNIT: METRE}, {UNIT: FOOT}), ({SYSTEM: NAVD88}, {SYSTEM: 5773})], ids=["unit", "datum"]
)
def test_merge_refuses_unlike_heights_also_in_python(first, second):
    localgrid(f"map {tile('plain.las', {})} -o plain.lgm {GIVEN}")
    for name, keys in {"a": first, "b": second}.items():
        localgrid(f"map {tile(f'{name}.las', keys)} --like plain.lgm -o {name}.lgm")
    message = refusal("merge a.lgm b.lgm -o new.lgm")
    assert ("are not converted" in message, "--like" in message) == (True, False)
    gp = lg.load("plain.lgm").merge(lg.load("a.lgm"))
    with pytest.raises(ValueError, match=r"of the second map .* are not converted"):
        gp.merge(lg.load("b.lgm"))
    assert gp.num_points == 18
