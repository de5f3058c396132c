import pytest
import torch

from gpytorch_localgrid.likelihoods.pose_errors import covariance_root, error_loadings


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def rotations(angles):
    x, y, z = torch.nn.functional.pad(angles, (3 - angles.shape[-1], 0)).unbind(-1)
    return torch.matrix_exp(torch.stack([0 * x, -z, y, z, 0 * x, -x, -y, x, 0 * x], -1).unflatten(-1, (3, 3)))


@pytest.mark.parametrize(("dims", "outputs"), [(2, 1), (2, 2), (2, 3), (3, 1), (3, 3)])
def test_loadings_give_the_covariance_of_simulated_pose_errors(dims, outputs):
    waves, arms, angles, draws = normal(dims, outputs), normal(3, dims), 2 * dims - 3, 60_000
    roots = [1e-4 * normal(size, size) for size in (dims, angles)]

    def field(x):
        return 1 + (x @ waves).sin()

    # The array is recorded at the origin with the world's axes, and truly is elsewhere.
    shifts, turns = normal(draws, 1, dims) @ roots[0].T, rotations(normal(draws, angles) @ roots[1].T)
    readings = field(shifts + arms @ turns[:, :dims, :dims].mT)
    if outputs > 1:
        readings = readings @ turns[:, :outputs, :outputs]
    simulated = (readings - field(arms)).flatten(1).T.cov()

    jacobians = ((arms @ waves).cos()[..., None] * waves.T)[None]
    values = field(arms)[None] if outputs > 1 else None
    loadings = error_loadings(jacobians, arms[None], values, *(root @ root.T for root in roots))
    assert loadings.shape == (1, 3, outputs, dims + angles)
    columns = loadings[0].flatten(0, 1)
    assert (columns @ columns.T - simulated).norm() < 0.02 * simulated.norm()


def test_each_pose_may_have_its_own_singular_covariance():
    jacobians, roots = normal(4, 5, 1, 3), normal(4, 3, 2)
    roots[0, 0], roots[1] = 0, 0
    loadings = error_loadings(jacobians, normal(4, 5, 3), None, roots @ roots.mT, None)[:, :, 0]
    expected = jacobians[:, :, 0] @ roots
    torch.testing.assert_close(loadings @ loadings.mT, expected @ expected.mT, rtol=0, atol=1e-11)


def test_the_root_of_a_singular_matrix_has_a_gradient():
    scale = torch.tensor(2.0, requires_grad=True)
    covariance_root(scale * torch.tensor([0.0, 1.0, 3.0]).diag()).square().sum().backward()
    assert scale.grad == pytest.approx(4)


def test_covariances_for_other_data_are_refused():
    with pytest.raises(ValueError, match=r"input_covar must have shape \(2, 2\), or \(4, 2, 2\)"):
        error_loadings(normal(4, 5, 1, 2), normal(4, 5, 2), None, torch.eye(2).expand(3, 2, 2), None)
