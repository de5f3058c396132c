"""GPyTorch's own suites, with nothing switched off."""

from unittest import TestCase

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.test import base_kernel_test_case, model_test_case

import gpytorch_localgrid as lg

from .models import Model


class TestKernel(TestCase, base_kernel_test_case.BaseKernelTestCase):
    def create_kernel_no_ard(self, **options):
        return lg.LocalGridKernel(kernels.RBFKernel(**options))

    def create_kernel_ard(self, num_dims, **options):
        return lg.LocalGridKernel(kernels.RBFKernel(ard_num_dims=num_dims, **options))


class TestScaledMaternKernel(TestKernel):
    def create_kernel_no_ard(self, active_dims=None, **options):
        return lg.LocalGridKernel(kernels.ScaleKernel(kernels.MaternKernel(**options)), active_dims=active_dims)


class TestModel(model_test_case.BaseModelTestCase, TestCase):
    def create_model(self, train_x, train_y, likelihood):
        kernel = kernels.ScaleKernel(lg.LocalGridKernel(kernels.RBFKernel()))
        return Model(train_x, train_y, likelihood, kernel, gpytorch.means.ConstantMean())

    def create_test_data(self):
        return self.create_batch_test_data(())

    def create_likelihood_and_labels(self):
        return self.create_batch_likelihood_and_labels(())

    def create_batch_test_data(self, batch_shape=(3,)):
        return torch.randn(*batch_shape, 50, 2)

    def create_batch_likelihood_and_labels(self, batch_shape=(3,)):
        return gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch_shape), torch.randn(*batch_shape, 50) + 2
