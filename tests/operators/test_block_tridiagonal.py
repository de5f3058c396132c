from unittest import TestCase

import pytest
import scipy.linalg
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.errors import NotPSDError

import gpytorch_localgrid as lg

from . import suite


def block_tridiagonal(operator):
    diagonal, lower = (operator.diagonal_blocks + operator.diagonal_blocks.mT) / 2, operator.lower_blocks
    count, size = diagonal.shape[-3], operator.shape[-1]

    def block(i, j):
        if abs(i - j) == 1:
            return lower[..., j, :, :] if i > j else lower[..., i, :, :].mT
        return diagonal[..., i, :, :] * (i == j)

    return torch.cat([torch.cat([block(i, j) for j in range(count)], -1) for i in range(count)], -2)[..., :size, :size]


class TestUnbatched(suite.CovarianceSuite, TestCase):
    count, size = 3, None

    def inputs(self):
        return [0.15 * torch.randn(*self.batch, count, 3, 3) for count in (self.count, self.count - 1)]

    def build(self, halves, lower):
        return lg.BlockTridiagonalLinearOperator(halves + halves.mT + 2 * torch.eye(3), lower, size=self.size)

    def evaluate_linear_op(self, operator):
        return block_tridiagonal(operator).contiguous()

    def test_the_diagonal_blocks_of_the_inverse(self):
        operator, dense = self.pair()
        inverse = torch.nn.functional.pad(dense.inverse(), (0, 3 * self.count - dense.shape[-1]) * 2)
        expected = torch.stack([inverse[..., i : i + 3, i : i + 3] for i in range(0, 3 * self.count, 3)], -3)
        suite.close(operator.inverse_diagonal_blocks(), expected)
        self.gradcheck(lambda operator: operator.inverse_diagonal_blocks())

    def test_the_factor_in_float64(self):
        operator, dense = self.pair()
        factor, expected, rhs = operator.cholesky(), torch.linalg.cholesky(dense), suite.columns(operator)
        suite.close(factor.to_dense(), expected)
        suite.close(factor.mT.solve(rhs, rhs.mT), rhs.mT @ torch.linalg.solve_triangular(expected.mT, rhs, upper=True))

    def test_samples_with_it_as_the_precision(self):
        operator, dense = self.pair()
        samples = operator.inverse_samples(40_000).movedim(0, -1)
        torch.testing.assert_close(samples @ samples.mT / 40_000, dense.inverse(), atol=0.03, rtol=0)


class TestBatched(TestUnbatched):
    batch = (3, 2)


class TestPartlyUsedLastBlock(TestUnbatched):
    batch, size = (2,), 7


class TestOneBlock(TestUnbatched):
    count = 1


@pytest.mark.parametrize(("bandwidth", "block_size"), [(0, None), (3, None), (3, 3), (3, 7), (70, None), (3, 500)])
def test_from_bands_as_scipy_lays_them_out(bandwidth, block_size):
    bands, y = torch.rand(2, bandwidth + 1, 200, dtype=torch.float64), torch.randn(200, dtype=torch.float64)
    bands[:, 0] += 2 * bandwidth + 1
    solutions = lg.BlockTridiagonalLinearOperator.from_banded(bands, block_size).solve(y)
    for solution, own in zip(solutions, bands, strict=True):
        suite.close(solution, torch.from_numpy(scipy.linalg.solveh_banded(own.numpy(), y.numpy(), lower=True)))


def test_a_long_chain_has_its_known_likelihood(either_settings):
    """As a covariance, these bands are those of y[t] = e[t] + e[t - 1] / 2, with y[0] = e[0]."""
    shocks = torch.randn(200_000, dtype=torch.float64)
    y, bands = shocks.clone(), torch.tensor([[1.25], [0.5]], dtype=torch.float64).repeat(1, len(shocks))
    y[1:] += shocks[:-1] / 2
    bands[0, 0] = 1
    found = MultivariateNormal(0 * y, lg.BlockTridiagonalLinearOperator.from_banded(bands)).log_prob(y)
    suite.close(found, torch.distributions.Normal(0 * y, 1).log_prob(shocks).sum())


def test_bad_arguments_are_named():
    make, blocks = lg.BlockTridiagonalLinearOperator, torch.eye(2).repeat(3, 1, 1)
    with pytest.raises(ValueError, match="count - 1"):
        make(blocks, blocks)
    with pytest.raises(ValueError, match="last block"):
        make(blocks, blocks[1:], size=4)
    with pytest.raises(ValueError, match="bandwidth, 3"):
        make.from_banded(torch.ones(4, 10), block_size=2)
    with pytest.raises(ValueError, match="symmetric"):
        make((blocks + 0.5).tril(), blocks[1:])
    with pytest.raises(TypeError, match="lower_blocks must be a tensor"):
        make(blocks, blocks[1:].numpy())
    with pytest.raises(TypeError, match="bands must be a tensor"):
        make.from_banded([[1.0, 1.0]])
    with pytest.raises(NotPSDError, match="block 1"):
        make(blocks, 2 * blocks[1:]).logdet()
