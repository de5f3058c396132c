"""What a GMRFKernel cannot do says so, and names what can."""

import pytest
import torch
from gpytorch import kernels
from linear_operator.utils.errors import NanError

import gpytorch_localgrid as lg

from ..reference import gaussian, scaled, tensor
from .gmrf_models import case, matern, mesh, model_of, rough_survey
from .models import Model, likelihood_of
from .test_refusals import assert_refused


@pytest.mark.parametrize(
    ("combine", "advice"),
    [
        (lambda ours: scaled(ours) + kernels.LinearKernel().double(), r"GMRFKernel\(k1 \+ k2\)"),
        (lambda ours: ours + lg.GMRFKernel(matern()), r"GMRFKernel\(k1 \+ k2\)"),
        (lambda ours: ours * matern(), "LocalGridKernel"),
        (lambda ours: scaled(matern() * ours), "LocalGridKernel"),
    ],
    ids=["trend", "sum", "product", "scaled product"],
)
def test_sums_and_products_outside(combine, advice, either_settings):
    assert_refused(Model(*rough_survey(), gaussian(0.1), combine(lg.GMRFKernel(matern()))), NotImplementedError, advice)


@pytest.mark.parametrize(("nu", "span"), [(1, (2, 2, 2)), (1, (2,)), (1.5, (2, 2))])
def test_dimensions_in_which_the_field_is_not_markov(nu, span):
    assert_refused(model_of(*rough_survey(span=span), matern(nu)), ValueError, "active_dims")


def test_a_lattice_too_large():
    assert_refused(model_of(*rough_survey(20_000), spacing=1e-3), lg.MapSizeError, "A spacing of .* would fit")


def test_data_outside_the_mesh():
    assert_refused(model_of(*rough_survey(span=(9, 9)), mesh=mesh()), ValueError, "outside the mesh")


@pytest.mark.parametrize("field", [0, 1])
def test_invalid_rows_are_named(field):
    data = rough_survey()
    data[field][[4, 17]] = torch.inf
    assert_refused(model_of(*data, spacing=0.4), ValueError, "rows 4, 17")


@pytest.mark.parametrize("raw", [-500.0, 1e15, 1e30, torch.nan])
def test_a_wild_lengthscale_is_what_a_line_search_steps_back_from(raw):
    model = case("plain")
    model.covar_module.base_kernel.base_kernel.raw_lengthscale.data.fill_(raw)
    assert_refused(model, NanError, "Constrain")


def test_a_lattice_that_does_not_suit_the_lengthscale_warns():
    x, y = rough_survey()
    with pytest.warns(lg.AccuracyWarning, match="unit of x"):
        likelihood_of(model_of(1000 * x, y))
    with pytest.warns(lg.AccuracyWarning, match="rounding"):
        likelihood_of(model_of(x[:, :1], y, matern(2.5, 4.0), spacing=0.01))
    with pytest.warns(lg.AccuracyWarning, match="float64"):
        likelihood_of(model_of(x + 5e6, y, spacing=0.4).float())


def test_second_derivatives():
    model = case("plain")
    with pytest.raises(NotImplementedError, match="finite differences"):
        torch.autograd.grad(likelihood_of(model), list(model.parameters()), create_graph=True)


def test_a_prediction_with_outdated_hyperparameters():
    model, at = case("plain").eval(), tensor([[1.0, 1.0]])
    model(at)
    model.covar_module.base_kernel.base_kernel.lengthscale = tensor(2.0)
    with pytest.raises(RuntimeError, match=r"model\.train"):
        model(at)


def test_other_models_point_the_way():
    model = case("plain")
    with pytest.raises(TypeError, match=r"lg\.GMRF"):
        lg.LocalGridGP(model.covar_module, model.likelihood)
    with pytest.raises(TypeError, match=r"GMRF\.from_exact_gp"):
        lg.LocalGridGP.from_exact_gp(model)
    with pytest.raises(ValueError, match="one GMRFKernel"):
        lg.GMRF(model.covar_module + lg.GMRFKernel(matern()), model.likelihood)
    with pytest.raises(TypeError, match=r"ExactGP with an lg\.GMRFKernel"):
        lg.lightning.MapModule(lg.GMRF(matern(), gaussian(0.1)))


def test_bad_arguments():
    for base in (kernels.RBFKernel(), matern() * matern()):
        with pytest.raises(TypeError, match="WhittleMaternKernel"):
            lg.GMRFKernel(base)
    for outer, inner in [(lg.GMRFKernel, lg.LocalGridKernel), (lg.LocalGridKernel, lg.GMRFKernel)]:
        with pytest.raises(ValueError, match="outer one"):
            outer(scaled(inner(matern())))
    with pytest.raises(ValueError, match="active_dims"):
        lg.GMRFKernel(scaled(matern(active_dims=[0, 1]) + matern(active_dims=[1, 2])))
    for options in ({"spacing": -1}, {"period": 3.0}, {"padding": -1}, {"mesh": mesh(), "spacing": 1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            lg.GMRFKernel(matern(), **options)
