"""What keeps two maps apart, and what does not matter, for every model."""

import copy
import re

import numpy as np
import pytest
import torch
from gpytorch import kernels, means
from hypothesis import given, settings
from hypothesis import strategies as st

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.geo.coordinates import COORDINATES, Coordinates
from gpytorch_localgrid.models.coordinate_systems import FRAME

from ..cli.running import outcome
from ..reference import BATCH, STREAMED, assert_alike, constant, gaussian, rbf, scaled, tensor, uniform

SQUARE = np.array([[-1.0, -1], [4, -1], [4, 4], [-1, 4]])
AXIS = torch.linspace(-0.5, 3.5, 8, dtype=torch.float64)


def matern(length=1.0, nu=1.5):
    return scaled(kernels.MaternKernel(nu), length)


def whittle(length=1.0, nu=1):
    return scaled(lg.WhittleMaternKernel(nu), length)


def uncertain(dims):
    return lg.NoisyInputLikelihood(1e-6 * torch.eye(dims)).double().initialize(noise=tensor(0.09))


# Each takes a lengthscale and options, and has a noise of 0.3.
MODELS = {
    "rbf": lambda length=1.0, **given: lg.LocalGridGP(given.pop("kernel", rbf(length)), gaussian(0.3), **given),
    "stencil": lambda length=1.0, nu=1.5: lg.LocalGridGP(matern(length, nu), gaussian(0.3)),
    "gmrf": lambda length=1.0, nu=1, spacing=0.25: lg.GMRF(
        whittle(length, nu), gaussian(0.3), spacing=spacing, padding=1
    ),
    "mesh": lambda length=1.0, shift=0: lg.GMRF(
        whittle(length), gaussian(0.3), mesh=(SQUARE + shift, [[0, 1, 2], [0, 2, 3]])
    ),
    "occupancy": lambda length=1.0, spacing=0.8: lg.OccupancyGP(rbf(length), gaussian(0.3), spacing=spacing),
    "ifom": lambda length=1.0, top=3: lg.IFOM(rbf(length), gaussian(0.3), bounds=[[0, 0], [3, top]], resolution=0.75),
    "magnetic": lambda length=1.0, noise=None, **given: lg.MagneticFieldGP(
        rbf(length), noise or gaussian(0.3), **given
    ),
    "noisy input": lambda length=1.0, mean=0.0: lg.NoisyInputMap(rbf(length), uncertain(1), constant(mean)),
    "pitc": lambda length=1.0, axis=AXIS: lg.OnlinePITC(
        rbf(length), gaussian(0.3), support=torch.cartesian_prod(AXIS, axis), slice_size=1
    ),
}


def survey(model, count):
    x = uniform(count, [3.0] * (1 if model in ("stencil", "noisy input") else 2))
    y = x.sum(1).sin() + 0.3 * torch.randn(count, dtype=x.dtype)
    if model == "magnetic":
        return x, torch.stack([y, y, x[:, 0].cos()], 1)
    return x, y > 0 if model in ("occupancy", "ifom") else y


def mapped(model, **options):
    return MODELS[model](**options).update(*survey(model, 2))


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=3)
@given(
    st.integers(0, 2**31),
    st.lists(st.tuples(st.integers(1, 12), st.integers(0, 2), st.booleans()), min_size=2, max_size=4),
)
def test_any_order_split_and_saving_give_one_map(model, tmp_path_factory, seed, batches):
    """Each batch has a size, goes to one of three maps, and may be followed by saving that map and loading it."""
    torch.manual_seed(seed)
    sizes, path = [size for size, _, _ in batches], tmp_path_factory.mktemp("maps") / "map.lgm"
    (x, y), queries = survey(model, sum(sizes)), survey(model, 5)[0]
    parts = [MODELS[model]() for _ in range(3)]
    for rows, (_, which, saves) in zip(torch.randperm(len(x)).split(sizes), batches, strict=True):
        gp = parts[which].update(x[rows], y[rows])
        if saves:
            lg.save(gp, path)
            parts[which] = lg.load(path)
            assert_alike(parts[which], gp, queries, (1e-5, 1e-7))
    whole, (first, second, third) = MODELS[model]().update(x, y), parts
    one_way, other_way = copy.deepcopy(first).merge(second).merge(third), third.merge(second.merge(first))
    assert one_way.num_points == other_way.num_points == len(x)
    assert one_way.bounds.equal(whole.bounds)
    assert_alike(one_way, whole, queries, STREAMED)
    assert_alike(one_way, other_way, queries, BATCH)


@pytest.mark.parametrize("empty", [False, True])
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        *((model, {"length": 0.7}, r"lengthscale \(1(, 1)? and 0.7(, 0.7)?\)") for model in MODELS),
        ("rbf", {"length": 1e-3}, r"lengthscale \(1, 1 and 0.001, 0.001\)"),
        ("rbf", {"kernel": rbf(1.0, 2.0)}, r"outputscale \(1 and 2\)"),
        ("rbf", {"kernel": matern(1.0, 2.5)}, r"kind of kernel \(.*RBF.* and .*Matern.*\)"),
        ("rbf", {"mean_module": means.LinearMean(2)}, r"\(ConstantMean\(\) and LinearMean\("),
        ("stencil", {"nu": 2.5}, "nu=1.5.* and .*nu=2.5"),
        ("gmrf", {"nu": 2}, r"nu=1.* and .*nu=2"),
        ("gmrf", {"spacing": 0.2}, "spacing 0.25, 0.25 .* spacing 0.2, 0.2"),
        ("gmrf", {"spacing": 0.25 + 1e-10}, r"spacing \(0.25, 0.25\) .* \(0.2500000001, "),
        ("mesh", {"shift": 0.5}, r"vertices is \[-1.0, -1.0\] and \[-0.5, -0.5\]"),
        ("occupancy", {"spacing": 0.6}, r"spacing \(0.8 and 0.6 "),
        ("ifom", {"top": 6}, r"number of cells \(4, 4 and 4, 8\)"),
        ("magnetic", {"noise": uncertain(2)}, r"likelihood \(GaussianLikelihood and NoisyInputLikelihood\)"),
        ("noisy input", {"mean": 2.0}, r"constant \(0 and 2\)"),
        ("pitc", {"axis": AXIS[:5]}, r"\(64 and 40 points\)"),
        ("pitc", {"axis": AXIS.clamp(max=3.25)}, r"\(3.5 and 3.25 in entry 15\)"),
    ],
)
def test_a_refusal_gives_both_values(model, options, message, empty):
    gp = MODELS[model]() if empty else mapped(model)
    with pytest.raises(ValueError, match=f"cannot be merged.*{message}"):
        gp.merge(mapped(model, **options))
    assert gp.num_points == 2 * (not empty)


def around(*place, names=("lon", "lat")):
    return Coordinates.choose(names, [place]).as_metadata()


def in_zone(code, order=(0, 1)):
    return {COORDINATES: {"crs": f"EPSG:{code}", "order": list(order)}}


def placed(metadata, model="rbf"):
    (gp := mapped(model)).metadata = copy.deepcopy(metadata)
    return gp


@pytest.mark.parametrize("model", MODELS)
def test_coordinates_are_compared_and_handed_on(model):
    gp = MODELS[model]().merge(placed(around(15, 78), model))
    assert gp.metadata == around(15, 78)
    with pytest.raises(ValueError, match=r"longitude 15.0, latitude 78.0 .* longitude 16.0, latitude 78.0"):
        gp.merge(placed(around(16, 78), model))
    assert gp.merge(placed(around(78, 15, names=("lat", "lon")), model)).merge(MODELS[model]()).num_points == 4


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (around(15, 78), around(16, 78), "longitude 15.0.*longitude 16.0"),
        (around(15, 78), {}, "longitude 15.0.*plain numbers"),
        ({}, around(15, 78), "plain numbers.*longitude 15.0"),
        (in_zone(32633), in_zone(32634), "EPSG:32633.*EPSG:32634"),
        (in_zone(32633), in_zone(32633, (1, 0)), "east and north on axes 1 and 0"),
    ],
)
def test_the_command_says_how_coordinates_differ(first, second, message, tmp_path):
    paths = [tmp_path / name for name in ("a.lgm", "b.lgm")]
    for metadata, path in zip((first, second), paths, strict=True):
        lg.save(placed(metadata), path)
    error = outcome("merge", *paths, "-o", tmp_path / "both.lgm", status=1).stderr
    assert re.search(f"coordinates differ.*{message}.*localgrid map --like .*a.lgm", error)
    assert "Coordinates.of" not in error
    assert sorted(tmp_path.iterdir()) == paths


@pytest.mark.parametrize(("first", "second"), [(in_zone(32633), {}), ({}, in_zone(32633))])
def test_plain_numbers_pass_for_a_projected_system_with_a_warning(first, second):
    with pytest.warns(UserWarning, match="no coordinate system.*taken to be in EPSG:32633"):
        gp = placed(first).merge(placed(second))
    assert (gp.num_points, gp.metadata) == (4, in_zone(32633))


@pytest.mark.parametrize("model", ["occupancy", "ifom"])
def test_frames_are_compared_and_handed_on(model):
    for gp in (MODELS[model](), mapped(model)):
        gp.merge(placed({FRAME: "odom"}, model)).merge(mapped(model)).merge(placed({FRAME: "odom"}, model))
        count = gp.num_points
        with pytest.raises(ValueError, match="first is in the frame odom and the second in map"):
            gp.merge(placed({FRAME: "map"}, model))
        assert (gp.num_points, gp.metadata) == (count, {"localgrid.frame": "odom"})
    assert mapped(model).merge(placed({FRAME: "map"}, model).reset()).metadata == {}


def test_the_command_says_how_frames_differ(tmp_path):
    paths = [tmp_path / name for name in ("a.lgm", "b.lgm")]
    for frame, path in zip(("odom", "map"), paths, strict=True):
        lg.save(placed({FRAME: frame}, "occupancy"), path)
    error = outcome("merge", *paths, "-o", tmp_path / "both.lgm", status=1).stderr
    assert re.search("frame odom.* map.*localgrid update", error)
    assert "metadata" not in error
    assert sorted(tmp_path.iterdir()) == paths


@pytest.mark.parametrize("model", ["rbf", "magnetic", "noisy input"])
def test_maps_that_together_outgrow_their_lattice_warn_once(model):
    gp = MODELS[model]().update(*survey(model, 1))
    with pytest.warns(lg.AccuracyWarning, match="denser or more precise") as caught:  # noqa: PT031
        for _ in range(45):
            gp.merge(copy.deepcopy(gp))
    assert [warning.filename for warning in caught] == [__file__]
    assert gp.num_points == 2**45
