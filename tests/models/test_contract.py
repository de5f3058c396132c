import gpytorch
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid import _compiled

from ..contract import MapContract
from ..reference import gaussian, rbf_map, scaled


class TestRBF(MapContract):
    def build(self):
        return rbf_map()


class TestRBFInTorch(TestRBF):
    @pytest.fixture(autouse=True)
    def _plain_torch(self):
        with _compiled.disabled():
            yield


class TestTwoOutputs(MapContract):
    def build(self):
        return lg.LocalGridGP(
            rbf_map().covar_module,
            gpytorch.likelihoods.MultitaskGaussianLikelihood(2)
            .double()
            .initialize(noise=0.005, task_noises=torch.tensor([0.005, 0.01])),
        )

    def measure(self, x):
        return torch.stack([super().measure(x), super().measure(-x)], 1)


class TestMatern(MapContract):
    dims, span = 1, 15.0

    def build(self):
        return lg.LocalGridGP(scaled(gpytorch.kernels.MaternKernel(2.5), 1.0), gaussian(0.1))
