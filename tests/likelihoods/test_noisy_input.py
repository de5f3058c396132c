import json
import math

import gpytorch
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.io import modules
from gpytorch_localgrid.models.hyperparameters import differences

PLANAR = [[0.01, 0.003, 0.0], [0.003, 0.02, 0.0], [0.0, 0.0, 0.0]]


def test_covariances_keep_every_digit():
    likelihood = lg.NoisyInputLikelihood(PLANAR, orientation_covar=PLANAR).double()
    assert likelihood.input_covar.tolist() == likelihood.orientation_covar.tolist() == PLANAR
    assert not likelihood.input_covar.requires_grad


def test_learning_keeps_exact_axes_exact_and_setting_starts_over():
    likelihood = lg.NoisyInputLikelihood(PLANAR, learn_input_covar=True)
    target = torch.tensor([[0.03, -0.01, 0], [-0.01, 0.01, 0], [0, 0, 0]], dtype=torch.float64)
    optimizer = torch.optim.Adam(likelihood.parameters(), 0.05)
    for _ in range(250):
        optimizer.zero_grad()
        (1e4 * (likelihood.input_covar - target).square().sum()).backward()
        optimizer.step()
    torch.testing.assert_close(likelihood.input_covar, target, rtol=1e-3, atol=0)
    likelihood.input_covar = PLANAR
    assert likelihood.input_covar.tolist() == PLANAR


def test_a_rotated_singular_matrix_is_accepted_from_float32():
    turns = torch.linalg.qr(torch.randn(200, 3, 3))[0]
    given = turns @ torch.tensor([1.0, 0, 0]).diag() @ turns.mT
    likelihood = lg.NoisyInputLikelihood(given)
    likelihood.raw_input_stretch.data += 1e-12
    torch.testing.assert_close(likelihood.input_covar, given.double(), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("covariance", "options", "message"),
    [
        (0.1, {}, "square covariance matrix"),
        ([0.1, 0.1], {}, "square covariance matrix"),
        ([[math.nan]], {}, "finite"),
        ([[1, 0.5], [0, 1]], {}, "symmetric"),
        ([[1, 2], [2, 1]], {}, "semi-definite"),
        ([[[1.0]], [[-1e-12]]], {}, "semi-definite, but that of pose 1"),
        ([[1.0]], {"orientation_covar": [[1.0]]}, "2 or 3 input dimensions"),
        (PLANAR, {"orientation_covar": [[1.0]]}, r"shape \(3, 3\)"),
    ],
)
def test_what_is_no_covariance_is_refused(covariance, options, message):
    with pytest.raises(ValueError, match=message):
        lg.NoisyInputLikelihood(covariance, **options)


def test_descriptions_and_state_dicts_hold_everything():
    likelihood = lg.NoisyInputLikelihood([PLANAR] * 4, False, orientation_covar=PLANAR, learn_input_covar=True).double()
    likelihood.raw_input_stretch.data.normal_()
    likelihood.noise = 0.3
    rebuilt = modules.rebuild(json.loads(json.dumps(modules.describe(likelihood))))
    assert (rebuilt.shared, rebuilt.learn_input_covar) == (False, True)
    loaded = lg.NoisyInputLikelihood(torch.eye(3), False).double()
    loaded.load_state_dict(likelihood.state_dict())
    for other in (rebuilt, loaded):
        for name in ("input_covar", "orientation_covar", "noise"):
            torch.testing.assert_close(getattr(other, name), getattr(likelihood, name), rtol=1e-12, atol=0)
    loaded.orientation_covar = torch.eye(3)
    assert "orientation_covar" in differences(loaded, likelihood)[0]


@pytest.mark.parametrize(
    "build",
    [
        lg.LocalGridGP,
        lambda _, likelihood: lg.GMRF(lg.WhittleMaternKernel(), likelihood),
        lambda *parts: lg.OnlinePITC(*parts, support=torch.eye(2)),
        lambda kernel, likelihood: lg.OccupancyGP(kernel, likelihood),
        lambda kernel, likelihood: lg.LocalGridGP.from_exact_gp(
            lg.NoisyInputGP(torch.eye(2), torch.ones(2), likelihood, kernel)
        ),
    ],
)
def test_a_map_that_would_ignore_the_pose_errors_refuses_them(build):
    with pytest.raises(TypeError, match="NoisyInputMap"):
        build(gpytorch.kernels.RBFKernel(), lg.NoisyInputLikelihood(0.01 * torch.eye(2)))
