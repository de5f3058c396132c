"""What cannot be solved on the lattice says so, and never turns dense."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.utils.errors import NanError
from linear_operator.utils.warnings import PerformanceWarning

import gpytorch_localgrid as lg

from ..reference import gaussian, scaled, uniform
from .models import Model, base, likelihood_of, pair, survey


def assert_refused(model, error, match):
    with pytest.raises(error, match=match):
        likelihood_of(model.train())
    with pytest.raises(error, match=match):
        model.eval()(torch.zeros_like(model.train_inputs[0][:3]))


@pytest.mark.parametrize(
    "combine",
    [
        lambda ours: scaled(ours) + kernels.LinearKernel().double(),
        lambda ours: base() + ours,
        lambda ours: ours + lg.LocalGridKernel(base()),
        lambda ours: ours * base(),
        lambda ours: scaled(base() * ours),
    ],
)
def test_sums_and_products_outside(combine, either_settings):
    model = Model(*survey(50), gaussian(0.1), combine(lg.LocalGridKernel(base())))
    assert_refused(model, NotImplementedError, r"LocalGridKernel\(k1 . k2\)")


@pytest.mark.parametrize("coupled", [False, True])
def test_multitask_distributions(coupled, either_settings):
    class Multitask(Model):
        def forward(self, x):
            if coupled:
                return MultitaskMultivariateNormal(0 * x, self.covar_module(x))
            return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(0 * x.T, self.covar_module(x)))

    ours = lg.LocalGridKernel(base(batch_shape=torch.Size([] if coupled else [2])))
    x, kernel = uniform(30, (5, 5)), kernels.MultitaskKernel(ours, 2) if coupled else ours
    model = Multitask(x, x.sin(), gpytorch.likelihoods.MultitaskGaussianLikelihood(2), kernel).double()
    assert_refused(model, NotImplementedError, "batch_shape")


def test_four_dimensions():
    x = uniform(20, [1] * 4)
    assert_refused(pair(x, x[:, 0], base(lengthscale=(1.0,) * 4))[0], ValueError, "active_dims")


def test_a_kernel_that_does_not_decay():
    assert_refused(pair(*survey(20), kernels.PeriodicKernel().double())[0], ValueError, "mean module")


@pytest.mark.parametrize("field", [0, 1])
def test_invalid_rows_are_named(field):
    data = survey(20)
    data[field][[4, 17]] = torch.inf
    assert_refused(pair(*data)[0], ValueError, "rows 4, 17")


def test_a_lengthscale_far_too_small():
    x = uniform(20_000, (1e6, 1e6))
    assert_refused(pair(x, x[:, 0].sin(), memory_limit=1e8)[0], lg.MapSizeError, "lengthscale")


def test_a_direct_solve_too_large():
    x = uniform(20_000, (200, 200))
    with pytest.raises(lg.MapSizeError, match="solver"):
        likelihood_of(pair(x, x[:, 0].sin(), solver="direct")[0])


def test_a_dense_matrix_too_large():
    with pytest.raises(lg.MapSizeError, match="20000 x 20000"):
        lg.LocalGridKernel(base())(uniform(20_000, (5, 5))).to_dense()


def test_a_prior_without_noise():
    x = uniform(10, (5, 5))
    with pytest.raises(ValueError, match="likelihood"):
        MultivariateNormal(x[:, 0], lg.LocalGridKernel(base())(x)).log_prob(x[:, 0])


def test_data_too_precise_for_the_lattice_warn():
    with pytest.warns(lg.AccuracyWarning, match="spacing"):
        likelihood_of(pair(*survey(), likelihood=gaussian(1e-3), spacing=0.7)[0])


def test_a_field_too_rough_for_the_lattice_warns():
    kernel = base(kernels.MaternKernel, (1.0,), nu=0.5)
    with pytest.warns(lg.AccuracyWarning, match="lg.fit"):
        likelihood_of(pair(*survey(50, (5,), kernel), kernel, gaussian(0.01))[0])


def test_float32_that_is_too_coarse_warns():
    x, y = survey()
    model = pair(x + 5e6, y)[0].float()
    with pytest.warns(lg.AccuracyWarning, match="float64"):
        likelihood_of(model)
    with pytest.warns(lg.AccuracyWarning, match="float64"):
        model.eval()(model.train_inputs[0][:3].double())


def test_gradients_that_do_not_exist():
    x, y = survey(50)
    model = pair(x, y)[0]
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(likelihood_of(model), list(model.parameters()), create_graph=True)
    with gpytorch.settings.detach_test_caches(False), pytest.raises(NotImplementedError, match="marginal likelihood"):
        model.eval()(x[:3])
    with pytest.raises(NotImplementedError, match="MapModel"):
        model.get_fantasy_model(x[:2].clone().requires_grad_(), y[:2])


def test_bounds_that_differ_within_a_batch():
    bounds = gpytorch.constraints.Interval(torch.tensor([[[0.5]], [[2.0]]]), torch.tensor([[[1.0]], [[3.0]]]))
    kernel = kernels.RBFKernel(batch_shape=torch.Size([2]), lengthscale_constraint=bounds).double()
    assert_refused(pair(*survey(20), kernel)[0], NotImplementedError, "same bounds")


@pytest.mark.parametrize("raw", [-500.0, -30.0, 1e30, torch.nan])
def test_a_wild_lengthscale_is_what_a_line_search_steps_back_from(raw):
    model = pair(*survey(20))[0]
    model.covar_module.base_kernel.base_kernel.raw_lengthscale.data.fill_(raw)
    with pytest.raises(NanError, match="Constrain"):
        likelihood_of(model)


def test_a_dense_factor_warns():
    x, y = survey(1100)
    model = pair(x, y)[0]
    with pytest.warns(PerformanceWarning, match="ExactMarginalLogLikelihood"):
        gpytorch.mlls.LeaveOneOutPseudoLikelihood(model.likelihood, model)(model(x), y)


def test_training_on_predictions_warns(recwarn):
    model, at = pair(*survey(20))[0].eval(), uniform(3, (8, 8)).requires_grad_()
    torch.autograd.grad(model(at).mean.sum(), at)
    assert not [warning for warning in recwarn if "query alone" in str(warning.message)]
    with pytest.warns(UserWarning, match="query alone"):
        model(at).mean.sum().backward()


def test_bad_arguments():
    with pytest.raises(ValueError, match="outer one"):
        lg.LocalGridKernel(scaled(lg.LocalGridKernel(base())))
    for options in ({"solver": "cg"}, {"spacing": 3}, {"active_dims": [0]}):
        with pytest.raises(ValueError, match=next(iter(options))):
            lg.LocalGridKernel(kernels.RBFKernel(active_dims=[1]), **options)
    with pytest.raises(TypeError, match="GPyTorch kernel"):
        lg.LocalGridKernel(kernels.RBFKernel)
