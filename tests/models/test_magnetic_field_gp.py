import copy
from functools import partial

import gpytorch
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import gpytorch_localgrid as lg
from gpytorch_localgrid.solvers import coupled

from .. import curl_free
from ..contract import MapContract
from ..reference import assert_alike, assert_within, errors, gaussian, rbf, tensor, uniform

EARTH = tensor([2.0, -0.5, -5.0])
# Gradients reach further than values, and a window is a little surer than the whole map.
NEAR = (0.03, 0.04)


def magnetic(lengthscale=1.0, variance=1.0, noise_std=0.1, **options):
    return lg.MagneticFieldGP(rbf(lengthscale, variance), gaussian(noise_std), **options)


def swirl(x):
    return torch.stack([x[:, 0].cos() * x[:, 1].sin(), x[:, 0].sin() * x[:, 1].cos(), x.sum(1).sin()], 1)


class TestContract(MapContract):
    span = 4.0
    elsewhere = (1e-3, 1e-7)  # a larger area means a whole solve, which refines all weights within its tolerance

    def build(self):
        """With no Earth's field to speak of, as that would be learned everywhere at once."""
        return magnetic(earth_std=1e-6)

    def measure(self, x):
        return swirl(x) + 0.1 * torch.randn(len(x), 3, dtype=x.dtype)

    @pytest.mark.filterwarnings("ignore:Somewhere the data")
    def test_size_does_not_follow_the_number_of_points(self):
        super().test_size_does_not_follow_the_number_of_points()


def assert_dense(gp, kernel, x, y, noise, queries, tolerance=NEAR):
    mean, covariance = curl_free.exact(kernel, x, y, torch.diag(noise.repeat_interleave(y.shape[1])), queries)
    posterior = gp(queries)
    assert_within(errors(posterior.mean, posterior.stddev, mean, covariance.diagonal().sqrt().view_as(mean)), tolerance)
    return covariance


@pytest.mark.parametrize(("lengths", "outputs", "earth"), [([2.0, 3.0], 3, 3.0), ([2.0, 2.0], 2, None)])
def test_a_plane_is_the_dense_gp(lengths, outputs, earth, backend):
    kernel = partial(curl_free.covariance, lengths=lengths, variance=5.0, outputs=outputs)
    x, noise = uniform(300, [14, 16]), 0.01 + 0.05 * torch.rand(300, dtype=torch.float64)
    y = curl_free.draw(kernel, x, 0.1) + EARTH[:outputs]
    queries = torch.cat([uniform(30, [20, 22]) - 3, tensor([[90, 0]])])
    gp = magnetic(lengths, 5.0, earth_std=earth).update(x, y, noise)
    dense = assert_dense(gp, partial(kernel, earth=earth or 100 * 5**0.5 / 2), x, y, noise, queries)
    scale = dense.diagonal().sqrt()
    assert ((gp(queries).covariance_matrix - dense) / scale / scale[:, None]).abs().max() < 0.05
    blocks = dense.view(31, outputs, 31, outputs).diagonal(dim1=0, dim2=2).movedim(-1, 0)
    assert ((gp.covariance(queries) - blocks).norm(dim=(1, 2)) / blocks.norm(dim=(1, 2))).max() < 0.05
    torch.testing.assert_close(gp.earth_field, gp(queries).mean[-1])


def test_a_volume_is_the_dense_gp_and_has_no_curl():
    kernel = partial(curl_free.covariance, lengths=[1.0, 1.2, 0.9], variance=1.0, earth=4.0)
    x, queries = uniform(120, [2, 2, 1]), uniform(6, [1, 1, 1])
    y, noise = curl_free.draw(kernel, x, 0.2), torch.full((120,), 0.04, dtype=torch.float64)
    gp = magnetic([1.0, 1.2, 0.9], noise_std=0.2, earth_std=4.0).update(x, y)
    assert_dense(gp, kernel, x, y, noise, queries)
    jacobian, steps = gp.jacobian(queries), 1e-5 * torch.eye(3, dtype=torch.float64)
    slopes = torch.stack([(gp(queries + step).mean - gp(queries - step).mean) / 2e-5 for step in steps], -1)
    torch.testing.assert_close(jacobian, slopes, atol=1e-7, rtol=0)
    torch.testing.assert_close(jacobian, jacobian.mT, atol=1e-12, rtol=0)


def test_the_jacobian_on_a_plane_is_autograds_and_keeps_batch_shapes():
    x, at = uniform(100, [3, 3]), uniform(6, [3, 3]).reshape(2, 3, 2).requires_grad_()
    gp = magnetic().update(x, swirl(x) + EARTH)
    mean = gp(at).mean
    slopes = torch.stack([torch.autograd.grad(part.sum(), at, retain_graph=True)[0] for part in mean.unbind(-1)], -2)
    torch.testing.assert_close(gp.jacobian(at), slopes)
    assert gp.covariance(at).shape == (2, 3, 3, 3)
    assert gp(at).rsample(torch.Size([4])).shape == (4, 2, 3, 3)
    assert (gp.covariance(x[:0]).shape, gp.jacobian(x[:0]).shape) == ((0, 3, 3), (0, 3, 2))


def test_an_empty_map_is_the_prior():
    queries = uniform(4, [2, 2])
    prior = curl_free.flat(curl_free.covariance(queries, queries, 2.0, 9.0, earth=5.0))
    gp = magnetic(2.0, 9.0, earth_std=5.0)
    torch.testing.assert_close(gp(queries).covariance_matrix, prior, atol=1e-4, rtol=0)
    assert gp.earth_field is None


def test_faint_anomalies_in_a_strong_field_and_maps_of_different_places_merge():
    kernel = partial(curl_free.covariance, lengths=1.0, variance=1.0)
    x, noise = uniform(200, [12, 3]), torch.full((200,), 0.01, dtype=torch.float64)
    y, west = curl_free.draw(kernel, x, 0.1) + 1e4 * EARTH, x[:, 0] < 6
    one, other = (magnetic(earth_std=1e5).update(x[rows], y[rows]) for rows in (west, ~west))
    queries = uniform(20, [12, 3])
    flat_prior = magnetic(earth_std=1e3).update(x, y - 1e4 * EARTH)
    assert_dense(flat_prior, partial(kernel, earth=1e3), x, y - 1e4 * EARTH, noise, queries)
    found, expected = one.merge(other)(queries), flat_prior(queries)
    assert_within(errors(found.mean - 1e4 * EARTH, found.stddev, expected.mean, expected.stddev), (0.01, 1e-3))


def test_a_stream_on_a_large_map_is_solved_locally_and_stays_near_the_whole(monkeypatch):
    along = torch.arange(0, 160, 0.25, dtype=torch.float64)
    x = torch.stack([along, along.sin()], 1)
    y = (swirl(x) + 0.1 * torch.randn(len(x), 3) + EARTH)[:, :2]
    gp, sizes, solve = magnetic().update(x[:600], y[:600]).solve(), [], coupled.solve
    monkeypatch.setattr(coupled, "solve", lambda store, tiles: sizes.append(len(tiles)) or solve(store, tiles))
    for rows in torch.arange(600, 640).split(4):
        gp.update(x[rows], y[rows])(x[rows])
    whole = copy.deepcopy(gp).solve()
    assert sum(sizes[:-1]) < 2 * sizes[-1]  # all ten steps, beside one whole solve
    assert_alike(gp, whole, x[560::4], (0.05, 0.01))


def test_a_stream_from_nothing_keeps_up_with_the_earths_field():
    along = torch.arange(0, 12, 0.15, dtype=torch.float64)
    x, gp = torch.stack([along, along.sin()], 1), magnetic()
    y = (swirl(x) + 0.1 * torch.randn(len(x), 3) + EARTH)[:, :2]
    for row in range(len(x)):
        gp.update(x[row : row + 1], y[row : row + 1])(x[row : row + 1])
    assert_alike(gp, magnetic().update(x, y), x[::4] + 0.1, (0.1, 0.02))


def test_redundancy_multiplies_the_noise():
    x = uniform(40, [2, 2])
    repeated = magnetic(redundancy=3, spacing=0.6).update(x.repeat(3, 1), swirl(x).repeat(3, 1))
    assert_alike(repeated, magnetic(spacing=0.6).update(x, swirl(x)), x[:10] + 0.2, (1e-3, 1e-6))


def test_body_frame_readings_give_the_world_frames_map():
    x, turns = uniform(20, [1, 1]), Rotation.random(20, random_state=0)
    world, headings = (swirl(x) + EARTH).numpy(), np.linspace(-3, 3, 20)
    body, level = turns.inv().apply(world), Rotation.from_rotvec(np.outer(-headings, [0, 0, 1])).apply(world)
    expected = magnetic().update(x, world)
    for readings, options in (
        (body, {"orientations": turns.as_matrix()}),
        (body, {"orientations": turns.as_quat(), "quaternion_order": "xyzw"}),
        (level, {"orientations": headings}),
        (turns[0].inv().apply(world), {"orientations": turns[0].as_matrix()}),
    ):
        assert_alike(magnetic().update(x, readings, **options), expected, x[:3], (1e-4, 1e-7))
    arrays = magnetic().update(
        x[:, None].expand(-1, 2, -1), body[:, None].repeat(2, 1), 0.02, orientations=turns.as_matrix()
    )
    assert_alike(arrays, expected, x[:3], (1e-4, 1e-6))


def test_a_joint_covariance_after_an_update_is_refused():
    x = uniform(5, [1, 1])
    gp = magnetic().update(x, swirl(x))
    posterior = gp(x)
    gp.update(x, swirl(x))
    with pytest.raises(RuntimeError, match="before the next update"):
        posterior.covariance_matrix  # noqa: B018


def test_data_that_outgrow_the_lattice_warn():
    x = uniform(400, [2, 2])
    with pytest.warns(lg.AccuracyWarning, match="spacing"):
        magnetic().update(x, swirl(x), 1e-4)


X, Y = torch.zeros(4, 2), torch.ones(4, 3)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: lg.MagneticFieldGP(gpytorch.kernels.MaternKernel(), gaussian(1)), "RBF"),
        (lambda: lg.MagneticFieldGP(rbf() + gpytorch.kernels.LinearKernel(), gaussian(1)), "earth_std"),
        (lambda: lg.MagneticFieldGP(rbf(), gpytorch.likelihoods.MultitaskGaussianLikelihood(3)), "one noise"),
        (lambda: magnetic(redundancy=0), "redundancy"),
        (lambda: setattr(magnetic().update(X, Y), "earth_std", 1), "reset"),
        (lambda: magnetic().update(X, Y[:, 0]), "3 components"),
        (lambda: magnetic().update(Y, X), "3 components"),
        (lambda: magnetic().update(X, Y, noise=torch.rand(4, 3)), "same for all components"),
        (lambda: magnetic().update(X, Y, groups=[0, 0, 1, 1]), "NoisyInputLikelihood"),
        (lambda: magnetic().update(X, Y, orientations=torch.eye(3).expand(3, 3, 3)), "do not fit"),
        (lambda: magnetic().update(X, Y, orientations=torch.eye(4)[[0, 0, 0, 0]].roll(1, 1)[:3]), "quaternion_order"),
        (lambda: magnetic().update(X, Y).merge(magnetic(2.0).update(X, Y)), "lengthscale"),
        (lambda: magnetic().update(X, Y).merge(magnetic(spacing=0.5).update(X, Y)), "spacing"),
    ],
)
def test_what_cannot_work_is_refused(use, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        use()
