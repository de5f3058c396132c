import pytest
import torch

from gpytorch_localgrid.solvers import cholesky


@pytest.fixture
def matrix():
    root = torch.randn(37, 37, dtype=torch.float64)
    return root @ root.T + torch.eye(37)


@pytest.mark.parametrize("count", [1, 9])
def test_solves_read_only_the_upper_triangle(backend, matrix, count):
    factor = cholesky.factorise(matrix.triu() + torch.full_like(matrix, torch.nan).tril(-1))
    vectors = torch.randn(count, 37, dtype=torch.float64)
    solved = torch.linalg.solve(matrix, vectors.T).T
    torch.testing.assert_close(cholesky.solve(factor, vectors[0]), solved[0])
    total, rim = cholesky.inverse_forms(factor, vectors.clone(), 20)
    torch.testing.assert_close(total, (solved * vectors).sum(1))
    torch.testing.assert_close(total - rim, (vectors[:, :20] @ matrix[:20, :20].inverse() * vectors[:, :20]).sum(1))


def test_an_indefinite_matrix_is_reported(backend, matrix):
    with pytest.raises(cholesky.IndefiniteError):
        cholesky.factorise(matrix - 50 * torch.eye(37))


def test_rank_one_update(matrix):
    factor, vector = cholesky.factorise(matrix.clone()), torch.randn(37, dtype=torch.float64)
    updated, whitened = matrix + 4 * torch.outer(vector, vector), vector.clone()
    leverage = cholesky.add_outer_product(factor.numpy(), whitened.numpy(), 4.0)
    torch.testing.assert_close(factor.triu().T @ factor.triu(), updated)
    torch.testing.assert_close(factor.triu().T @ whitened, 2 * vector)
    assert leverage == pytest.approx(4 * float(vector @ torch.linalg.solve(updated, vector)))
