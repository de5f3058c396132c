"""The limits of docs/limits.md that no model's or format's own tests reach."""

import math

import gpytorch
import pytest
import torch

import gpytorch_localgrid as lg

from .models.test_merging import MODELS, whittle
from .reference import gaussian, rbf, rbf_map, tensor


@pytest.mark.parametrize("model", ["rbf", "stencil", "occupancy", "magnetic", "noisy input"])
def test_four_dimensions(model):
    with pytest.raises(ValueError, match=r"1 to 3 input dimensions|has 1 input dimensions"):
        MODELS[model]().update(torch.zeros(5, 4), torch.ones(5))


def test_a_gmrf_has_at_most_two_dimensions():
    with pytest.raises(ValueError, match="has 2 input dimensions"):
        MODELS["gmrf"]().update(torch.zeros(5, 3), torch.ones(5))


@pytest.mark.parametrize(("model", "far"), [("rbf", 2.0**40), ("occupancy", 2.0**40), ("gmrf", 2.0**43)])
def test_a_position_that_float64_cannot_resolve(model, far):
    gp = MODELS[model]()
    with pytest.raises(ValueError, match=r"float64.*Nothing was changed"):
        gp.update(tensor([[far, 0.0]]), torch.ones(1))
    assert gp.num_points == 0


def test_a_value_beyond_1e30():
    with pytest.raises(ValueError, match="row 1"):
        rbf_map().update(tensor([0.0, 1.0]), tensor([1.0, 2e30]))


@pytest.mark.parametrize(
    "build",
    [
        lambda: lg.IFOM(rbf(), bounds=[[0, 0], [1e6, 1e6]], resolution=0.75),
        lambda: lg.OnlinePITC(rbf(), gaussian(0.1), support=torch.arange(10**5)),
        lambda: lg.GMRF(whittle(), gaussian(0.1), spacing=0.2).update(
            torch.arange(2e4).double()[:, None].expand(-1, 2), torch.ones(20_000)
        ),
    ],
    ids=["IFOM", "OnlinePITC", "GMRF"],
)
def test_a_size_that_no_machine_could_allocate_is_refused_with_its_estimate(build):
    with pytest.raises(lg.MapSizeError, match=r"[\d.,]+ [GT]B"):
        build()


@pytest.mark.parametrize("limit", [math.nan, -1])
def test_a_memory_limit_that_is_no_size(limit):
    with pytest.raises(ValueError, match="memory_limit must be a number of bytes"):
        rbf_map(memory_limit=limit)


@pytest.mark.parametrize("model", ["rbf", "occupancy", "magnetic"])
@pytest.mark.parametrize("spacing", [1.5, math.nan, "0.5", (0.5, 0.5)])
def test_a_spacing_that_is_not_one_number_of_lengthscales(model, spacing):
    with pytest.raises(ValueError, match="spacing is one number, in lengthscales"):
        MODELS[model](spacing=spacing)


def test_one_number_is_no_position_in_a_magnetic_map():
    with pytest.raises(ValueError, match="x has 1 columns"):
        MODELS["magnetic"]().update(1.0, [[1.0, 2.0, 3.0]])


def test_fit_takes_only_maps():
    x = torch.arange(5.0)
    with pytest.raises(TypeError, match=r"not this ExactGP\. Train it"):
        lg.fit(gpytorch.models.ExactGP(x, x, gaussian(0.1)), x, x)
    with pytest.raises(TypeError, match="fit takes a LocalGridGP"):
        lg.fit(x, x, rbf_map())
