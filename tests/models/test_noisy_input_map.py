import copy
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.models.coupled import pose_iteration

from .. import curl_free
from ..contract import MapContract
from ..reference import assert_alike, assert_within, errors, rbf, rbf_map, tensor, uniform

NOISE, SHIFT = 0.01, 0.08
NEAR = (0.03, 0.04)


def likelihood(dims=1, shift=SHIFT, **options):
    covariance = shift**2 * torch.eye(dims, dtype=torch.float64) if isinstance(shift, float) else shift
    return lg.NoisyInputLikelihood(covariance, **options).double().initialize(noise=tensor(NOISE))


def noisy_map(dims=1, shift=SHIFT, **options):
    return lg.NoisyInputMap(rbf(), likelihood(dims, shift, **options))


def survey(poses, span, kernel=curl_free.scalar_covariance):
    """Recorded positions, readings and queries, for an array of 4 sensors."""
    true = uniform(poses, span)[:, None] + uniform(4, [1.5] * len(span))
    y = curl_free.draw(kernel, true.flatten(0, 1), NOISE**0.5).reshape(poses, 4, -1).squeeze(-1)
    x = true + SHIFT * torch.randn(poses, 1, len(span))
    return x, y, x[:12, 0] + 0.1


def assert_dense(gp, x, y, queries, kernel=curl_free.scalar_covariance, tolerance=NEAR):
    noise = gp.likelihood
    options = noise.input_covar.detach(), noise.orientation_covar, noise.shared, y.dim() == 3
    mean, covariance = curl_free.with_pose_errors(kernel, x, y, NOISE, queries, *options)
    found = gp(queries)
    assert_within(
        errors(found.mean.flatten(), found.stddev.flatten(), mean.flatten(), covariance.diag().sqrt()), tolerance
    )
    return covariance


class TestContract(MapContract):
    dims, span = 1, 12.0

    def build(self):
        return noisy_map(shift=0.01)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("dims", [1, 2])
def test_a_batch_is_the_dense_algorithm(dims, shared, backend):
    x, y, queries = survey(40, [5.0] * dims)
    gp = noisy_map(dims, shared=shared, orientation_covar=[[0.05**2]] if dims == 2 else None).update(x, y)
    covariance = assert_dense(gp, x, y, queries)
    torch.testing.assert_close(gp(queries).covariance_matrix, covariance, atol=0.03 * covariance.max(), rtol=0)
    assert gp.convergence.converged
    with pytest.raises(AssertionError):  # so the errors mattered
        assert_alike(gp, rbf_map().update(x.flatten(0, 1), y.flatten()), queries, (0.1, 0.1))


def test_it_agrees_with_the_dense_model_under_a_trend_and_a_covariance_per_pose():
    (x, y, queries), mean = survey(40, [8.0]), gpytorch.means.LinearMean(1).double().initialize(weights=0.8, bias=-2.0)
    y, shifts = y + mean(x).detach(), (SHIFT * torch.linspace(0, 2, 40).double()).square()[:, None, None]
    gp = lg.NoisyInputMap(rbf(), likelihood(shift=shifts), mean).update(x, y)
    with torch.no_grad():
        assert_alike(gp, lg.NoisyInputGP(x, y, likelihood(shift=shifts), rbf(), mean).eval(), queries, NEAR)
    assert_alike(
        lg.NoisyInputMap(rbf(), likelihood(), mean).update(x, y, input_covar=shifts), gp, queries, (1e-6, 1e-6)
    )
    slopes = (gp(queries + 1e-5).mean - gp(queries - 1e-5).mean) / 2e-5
    torch.testing.assert_close(gp.gradient(queries)[:, 0], slopes, atol=1e-7, rtol=0)


@pytest.mark.parametrize("outputs", [2, 3])
def test_a_curl_free_field_with_position_and_heading_errors(outputs, tmp_path):
    kernel = partial(curl_free.covariance, lengths=1.0, variance=1.0, earth=3.0, outputs=outputs)
    x, y, queries = survey(8, [0.5, 0.5], kernel)
    noise = likelihood(2, orientation_covar=[[0.03**2]] if outputs == 3 else None)
    gp = lg.MagneticFieldGP(rbf(), noise, earth_std=3.0).update(x, y)
    assert_dense(gp, x, y, queries[:3], kernel)
    lg.save(gp, tmp_path / "map.lgm")
    assert_alike(lg.load(tmp_path / "map.lgm"), gp, queries[:1], (1e-6, 1e-7))


def test_a_stream_stays_near_the_batch_and_drops_old_poses(monkeypatch):
    monkeypatch.setattr(pose_iteration, "_OPEN_POSES", 16)
    x, y, queries = survey(100, [20.0])
    order, gp = x[:, 0, 0].argsort(), noisy_map()
    for poses in order.split(3):
        gp.update(x[poses], y[poses])
        assert gp._content.iteration._open.size < 32
    assert_dense(gp, x, y, queries, tolerance=(0.1, 0.05))


def test_flat_rows_with_groups_of_any_size_and_invalid_rows():
    x, y, queries = survey(20, [5.0])
    y[3], y[5, 1:] = torch.nan, torch.nan
    shifts = (SHIFT * torch.linspace(0.5, 2, 20).double()).square()[:, None, None]
    expected = noisy_map().update(x, y, input_covar=shifts, skip_invalid=True)
    heavy = noisy_map().update(x, y.nan_to_num(), torch.where(y.isnan(), 1e12, NOISE), input_covar=shifts)
    assert_alike(expected, heavy, queries, (0.01, 0.01))
    rows = torch.randperm(80)
    for labels in (1_700_000_000 * 10**9 + np.arange(20), np.array([f"pose {k:02}" for k in range(20)], object)):
        flat = x.flatten(0, 1)[rows], y.flatten()[rows]
        gp = noisy_map().update(*flat, groups=labels.repeat(4)[rows], input_covar=shifts, skip_invalid=True)
        assert (gp.num_points, gp.num_skipped) == (73, 7)
        assert_alike(gp, expected, queries, (1e-4, 1e-4))


@pytest.mark.parametrize("fault", [KeyboardInterrupt, lg.MapSizeError])
def test_an_update_that_fails_midway_is_taken_back(fault, monkeypatch):
    x, y, queries = survey(30, [3.0, 3.0])
    gp = noisy_map(2).update(x[:20], y[:20])
    before = copy.deepcopy(gp)
    if fault is KeyboardInterrupt:
        monkeypatch.setattr(
            pose_iteration, "iterate", lambda step, start, *_: (step(start), (_ for _ in ()).throw(fault))
        )
    else:
        gp.memory_limit = gp.nbytes + 5e5
    with pytest.raises(fault):
        gp.update(x[20:] + tensor([9, 0]), y[20:])
    assert gp.num_points == 80
    assert_alike(gp, before, torch.cat([queries, queries + tensor([9, 0])]), (0.01, 1e-6))


def test_an_iteration_that_does_not_settle_warns(monkeypatch):
    monkeypatch.setattr(pose_iteration, "_MOST_ITERATIONS", 1)
    with pytest.warns(lg.AccuracyWarning, match="did not settle"):
        assert not noisy_map().update(*survey(30, [5.0])[:2]).convergence.converged


X, Y = torch.zeros(3, 2, 2), torch.ones(3, 2)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: lg.NoisyInputMap(rbf(), gpytorch.likelihoods.GaussianLikelihood()), "LocalGridGP"),
        (lambda: noisy_map(3).update(X, Y), "3 input dimensions"),
        (lambda: noisy_map(2).update(X, Y.T), "3 poses of 2 sensors"),
        (lambda: noisy_map(2).update(X, Y, input_covar=torch.eye(2).expand(2, 2, 2)), "2 matrices"),
        (lambda: noisy_map(2).update(X, Y, centres=torch.zeros(2, 2)), "centres"),
        (lambda: noisy_map(2).update(X[0], Y[0], groups=[0, np.nan]), "groups"),
        (lambda: noisy_map(2).update([[0, 0], [500, 0]], Y[0], groups=[0, 0]), "lengthscales apart"),
    ],
)
def test_what_cannot_work_is_refused(use, message):
    with pytest.raises((ValueError, TypeError), match=message):
        use()
