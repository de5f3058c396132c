"""Autocast and TF32, which a caller sets for a network's sake, do not change the library's answers."""

import threading

import gpytorch
import pytest
import roma
import torch
from gpytorch import kernels
from gpytorch.likelihoods import GaussianLikelihood

import gpytorch_localgrid as lg
from gpytorch_localgrid import _precision
from gpytorch_localgrid.solvers import coupled

from .devices import simulated_tf32
from .kernels.models import Model, with_gradient
from .navigation.worlds import magnetic
from .reference import gaussian, rbf, uniform


def autocast():
    return torch.autocast("cpu", torch.bfloat16)


@pytest.fixture(params=[autocast, simulated_tf32])
def rounding(request):
    return request.param


def assert_unchanged(work, rounding, tolerance=2e-5):
    """Up to float32's own rounding, and in the same dtypes."""
    torch.manual_seed(0)
    expected = work()
    torch.manual_seed(0)
    with rounding():
        found = work()
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance)


def survey():
    x = 3 * torch.rand(60, 2)
    return x, x.sum(1).sin() + 0.1 * torch.randn(60), 3 * torch.rand(6, 2)


def kernel():
    return kernels.ScaleKernel(kernels.RBFKernel())


def trend():
    return gpytorch.means.LinearMean(2).initialize(weights=0.3, bias=0.1)


def pose_errors():
    likelihood = lg.NoisyInputLikelihood(0.003 * torch.eye(2), orientation_covar=[[0.003]], learn_input_covar=True)
    return likelihood.float().initialize(raw_input_stretch=0.3, noise=0.05)


def test_both_settings_do_round_a_plain_product(rounding):
    left, right = torch.randn(2, 40, 40)
    with pytest.raises(AssertionError, match="not close"):
        assert_unchanged(lambda: (left @ right).float(), rounding, 1e-3)
    assert_unchanged(lambda: _precision.matmul(left, right), rounding)


def test_another_threads_autocast_is_not_this_ones():
    seen = []
    thread = threading.Thread(target=lambda: seen.append(_precision.rounds_float32(torch.device("cpu"))))
    with autocast():
        thread.start()
        thread.join()
        seen.append(_precision.rounds_float32(torch.device("cpu")))
    assert seen == [False, True]


@pytest.mark.skipif(torch.__version__ < "2.9", reason="this torch has one setting for all backends")
def test_tf32_is_seen_when_it_is_set_for_cuda_alone():
    setting = torch.backends.cuda.matmul
    before, setting.fp32_precision = setting.fp32_precision, "tf32"
    try:
        assert [_precision.rounds_float32(torch.device(name)) for name in ("cuda", "cpu")] == [True, False]
    finally:
        setting.fp32_precision = before


def test_a_coupled_solve_takes_no_more_iterations(rounding, monkeypatch):
    counts, make = [], coupled._preconditioner

    def counting(*args):
        precondition = make(*args)

        def counted(residual):
            counts[-1] += 1
            return precondition(residual)

        return counted

    def solve():
        counts.append(0)
        x = uniform(400, [5.0, 5.0])
        return lg.MagneticFieldGP(rbf(), gaussian(0.003)).update(x, magnetic(x)).solve()(x[:20]).mean

    monkeypatch.setattr(coupled, "_preconditioner", counting)
    assert_unchanged(solve, rounding)
    assert 0 < counts[1] <= counts[0] + 1


MAPS = {
    "rbf": lambda: lg.LocalGridGP(kernel(), GaussianLikelihood(), trend()),
    "matern": lambda: lg.LocalGridGP(kernels.MaternKernel(2.5), GaussianLikelihood()),
    "gmrf": lambda: lg.GMRF(lg.WhittleMaternKernel(nu=1), GaussianLikelihood(), trend(), spacing=0.2),
    "pitc": lambda: lg.OnlinePITC(kernel(), GaussianLikelihood(), trend(), support=torch.eye(2)),
    "magnetic": lambda: lg.MagneticFieldGP(kernel(), GaussianLikelihood()),
    "noisy inputs": lambda: lg.NoisyInputMap(kernel(), pose_errors(), trend()),
    "occupancy": lambda: lg.OccupancyGP(kernel(), GaussianLikelihood()),
    "ifom": lambda: lg.IFOM(kernel(), GaussianLikelihood(), bounds=[[-1, -1], [4, 4]], resolution=0.5),
}


@pytest.mark.parametrize("name", MAPS)
def test_a_map_with_float32_modules_and_data(name, rounding):
    def work():
        (x, y, queries), options = survey(), {}
        if name == "magnetic":
            y, options = magnetic(x.double()).float(), {"orientations": roma.rotvec_to_rotmat(x[0].new_ones(3))}
        gp = MAPS[name]().float()
        prior = gp(queries)
        gp.update(x, y.sign() if name in ("occupancy", "ifom") else y, **options)
        posterior = gp(queries.requires_grad_())
        (slopes,) = torch.autograd.grad((posterior.mean + posterior.variance).sum(), queries)
        joint = [] if name == "ifom" else [posterior.covariance_matrix, posterior.rsample()]
        return prior.mean, prior.variance, posterior.mean, posterior.variance, slopes, joint

    assert_unchanged(work, rounding)


@pytest.mark.parametrize("name", ["LocalGridKernel", "GMRFKernel"])
def test_an_exact_gp_with_a_float32_kernel(name, rounding):
    def work():
        x, y, queries = survey()
        if name == "GMRFKernel":
            wrapper = lg.GMRFKernel(lg.WhittleMaternKernel(nu=1), spacing=0.2)
        else:
            wrapper = lg.LocalGridKernel(kernels.RBFKernel())
        model = Model(x, y, GaussianLikelihood(), kernels.ScaleKernel(wrapper), gpytorch.means.ConstantMean())
        trained, posterior = with_gradient(model), model.eval()(queries)
        solved = wrapper(x).evaluate_kernel().add_jitter(0.1).solve(x, x.T)
        return trained, posterior.mean, posterior.covariance_matrix, solved

    assert_unchanged(work, rounding)


def array_gp():
    x, y, _ = survey()
    return lg.NoisyInputGP(x.view(20, 3, 2), y.view(20, 3), pose_errors(), kernel(), trend())


def test_a_float32_noisy_input_gp_under_autocast():
    """As PyTorch advises, the backward pass comes after autocast has ended."""
    results = []
    for enabled in (False, True):
        torch.manual_seed(0)
        gp = array_gp()
        with torch.autocast("cpu", torch.bfloat16, enabled):
            fit = gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)(gp(*gp.train_inputs), gp.train_targets)
            posterior = gp.eval()(torch.rand(6, 2))
            results.append([fit, posterior.mean, posterior.variance, posterior.covariance_matrix])
        results[-1] += torch.autograd.grad(fit, [part for part in gp.parameters() if part.requires_grad])
    torch.testing.assert_close(*results)


def test_a_noisy_input_gp_warns_of_tf32_unless_it_is_float64():
    with simulated_tf32(), pytest.warns(lg.AccuracyWarning, match=r"TF32.*\.double\(\)"):
        array_gp().eval()(torch.rand(6, 2))
    assert_unchanged(lambda: array_gp().double().eval()(torch.rand(6, 2)).mean, simulated_tf32, 1e-12)


def chain():
    return lg.BlockTridiagonalLinearOperator.from_banded(torch.tensor([[2.9], [-1.1]]).expand(2, 30), block_size=4)


OPERATORS = {
    "block tridiagonal": chain,
    "kronecker": lambda: lg.KroneckerToeplitzLinearOperator(*torch.exp(-torch.arange(6.0)).expand(2, 6)).add_jitter(1),
    "local support": lambda: lg.LocalSupportLinearOperator(
        torch.rand(29, 2), torch.arange(29)[:, None] + torch.arange(2), num_columns=30
    ).covariance(0.1, chain()),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_a_float32_operator(name, rounding):
    def work():
        operator = OPERATORS[name]()
        rhs = torch.randn(operator.shape[-1], 2)
        return operator @ rhs, operator.solve(rhs, rhs.T), operator.inv_quad_logdet(rhs, True), operator.diagonal()

    assert_unchanged(work, rounding)


def test_a_float32_chains_factor_inverse_and_samples(rounding):
    def work():
        operator, rhs = chain(), torch.randn(30, 2)
        factor, samples = operator.cholesky(), [operator.inverse_samples(2), operator.zero_mean_mvn_samples(2)]
        return factor.mT @ rhs, factor.solve(rhs, rhs.T), operator.inverse_diagonal_blocks(), samples

    assert_unchanged(work, rounding)


def test_samples_of_a_float32_prior_under_autocast():
    assert_unchanged(lambda: OPERATORS["kronecker"]().zero_mean_mvn_samples(2), autocast)
    assert_unchanged(lambda: lg.LocalGridKernel(kernels.RBFKernel())(survey()[2]).zero_mean_mvn_samples(2), autocast)


def test_float32_rotations_calibrations_and_graphs(rounding):
    rotations, readings = roma.random_rotmat(30), 50 * torch.randn(30, 3)
    calibration = lg.MagnetometerCalibration(torch.ones(3), torch.eye(3) + 0.1 * torch.rand(3, 3), 50, torch.ones(()))
    assert_unchanged(lambda: lg.sensor_positions(torch.rand(30, 3), rotations, torch.rand(4, 3)), rounding)
    assert_unchanged(lambda: calibration.apply(readings), rounding)
    assert_unchanged(lambda: lg.GraphKernel(torch.rand(9, 9))(torch.arange(9.0)).to_dense(), rounding)
