import unittest

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

import gpytorch_localgrid as lg
from gpytorch_localgrid.spde.matern import SMOOTHNESSES

from ..reference import scaled, tensor, uniform
from .dense import Matern


class TestSuiteOfGPyTorch(BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **options):
        return lg.WhittleMaternKernel(1, **options)

    def create_kernel_ard(self, num_dims, **options):
        return lg.WhittleMaternKernel(2, ard_num_dims=num_dims, **options)


@pytest.mark.parametrize("angle", [None, 0.7])
@pytest.mark.parametrize("nu", SMOOTHNESSES)
def test_it_is_the_matern_covariance(nu, angle):
    term, x = Matern(nu, (2.0, 0.5), 3.0, angle), torch.cat([uniform(20, [4.0, 4.0]), uniform(5, [1e-5, 300.0])])
    expected = torch.tensor(term.covariance((x[:, None] - x).numpy()))
    torch.testing.assert_close(term.kernel()(x).to_dense(), expected, atol=1e-11, rtol=1e-11)
    torch.testing.assert_close(term.kernel()(x, x.flip(0), diag=True), expected.flip(1).diagonal(), atol=1e-11, rtol=0)
    single = term.kernel().float()(x.float()).to_dense()
    torch.testing.assert_close(single, expected.float(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("dims", [1, 3])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_half_integers_agree_with_gpytorch(nu, dims):
    one, other = uniform(7, [3.0] * dims), uniform(9, [3.0] * dims)
    ours, theirs = (scaled(kind(nu), 0.8)(one, other).to_dense() for kind in (lg.WhittleMaternKernel, MaternKernel))
    torch.testing.assert_close(ours, theirs, atol=1e-11, rtol=0)


def test_each_entry_of_a_batch_has_its_own_axes():
    terms, x = (
        [Matern(1, (2.0, 0.5), 1.0, angle) for angle in (0.3, -1.0, 2.0)],
        uniform(12, [3.0, 3.0]).view(4, 1, 3, 2),
    )
    kernel = lg.WhittleMaternKernel(1, rotated=True, batch_shape=torch.Size([3])).double()
    kernel.lengthscale, kernel.angle = tensor([2.0, 0.5]), tensor([term.angle for term in terms])
    expected = torch.cat([term.kernel()(x).to_dense() for term in terms], 1)
    torch.testing.assert_close(kernel(x).to_dense(), expected)
    torch.testing.assert_close(kernel(x[0, 0]).to_dense(), expected[0])
    torch.testing.assert_close(kernel(x, x.flip(2), diag=True), expected.flip(-1).diagonal(dim1=-2, dim2=-1))
    torch.testing.assert_close(kernel[1](x[0, 0]).to_dense(), expected[0, 1])


@pytest.mark.parametrize("angle", [None, 0.7])
def test_neither_a_far_origin_nor_an_outlier_costs_digits(angle):
    kernel, x = Matern(1, (0.3, 0.7), 1.0, angle).kernel(), (1024 * uniform(8, [1.0, 1.0])).round() / 1024
    found = kernel(torch.cat([tensor([[1e25, -1e200]]), x + 2.0**40])).to_dense()
    torch.testing.assert_close(found, torch.block_diag(tensor(1.0), kernel(x).to_dense()), atol=1e-14, rtol=0)


@pytest.mark.parametrize("nu", SMOOTHNESSES)
def test_first_and_second_derivatives(nu):
    kernel = Matern(nu, (2.0, 0.5), 1.0, 0.4).kernel()
    one, other = uniform(3, [2.0, 2.0]).requires_grad_(), uniform(2, [2.0, 2.0])
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda *_: kernel(one, other).to_dense(), (one, *kernel.parameters()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("nu", SMOOTHNESSES)
def test_gradients_vanish_at_no_distance_and_far_away(nu, dtype):
    kernel = lg.WhittleMaternKernel(nu, rotated=True).to(dtype)
    x = torch.tensor([[1.0, 2.0], [1.0, 2.0], [1e12, 0.0]], dtype=dtype, requires_grad=True)
    for gradient in torch.autograd.grad(kernel(x).to_dense().sum(), (x, *kernel.parameters())):
        assert not gradient.any()


def test_no_points():
    assert lg.WhittleMaternKernel()(torch.zeros(0, 2), torch.zeros(3, 2)).to_dense().shape == (0, 3)


def test_on_another_device(device):
    kernel, x = Matern(2, (2.0, 0.5), 1.0, 0.4).kernel(), uniform(5, [2.0, 2.0])
    expected = kernel(x).to_dense()
    torch.testing.assert_close(kernel.to(device)(x.to(device)).to_dense().cpu(), expected)


def test_refusals():
    with pytest.raises(ValueError, match="nu must be"):
        lg.WhittleMaternKernel(np.inf)
    with pytest.raises(ValueError, match="2 dimensions"):
        lg.WhittleMaternKernel(rotated=True, ard_num_dims=3)
    with pytest.raises(ValueError, match="rotated=True"):
        lg.WhittleMaternKernel().angle = 1.0


@pytest.mark.parametrize("dims", [1, 3])
def test_a_rotated_kernel_takes_two_columns_without_debug_mode_too(dims):
    with gpytorch.settings.debug(False), pytest.raises(ValueError, match=f"2 lengthscales, but .* {dims}-D"):
        lg.WhittleMaternKernel(rotated=True)(torch.rand(4, dims)).to_dense()
