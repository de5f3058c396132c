"""The contract of every map, for `LocalGridGP`, and a check that no model goes without it."""

from importlib import import_module
from pathlib import Path

import gpytorch
import pytest
import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid import _compiled
from gpytorch_localgrid.models.base_map import BaseMap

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


def test_every_map_model_runs_the_contract():
    for path in Path(__file__).parent.glob("test_*.py"):
        import_module(f".{path.stem}", __package__)
    suites = MapContract.__subclasses__()
    suites += [suite for base in suites for suite in base.__subclasses__()]
    tested = {type(suite().build()) for suite in suites if suite.__name__.startswith("Test")}
    public = (getattr(lg, name) for name in lg.__all__)
    assert tested == {kind for kind in public if isinstance(kind, type) and issubclass(kind, BaseMap)}
