"""What runs on an accelerator beyond the contract suites, and the guards that stand in for one."""

import copy

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import gpytorch_localgrid as lg
from gpytorch_localgrid import _compiled

from .devices import simulated
from .reference import rbf, rbf_map, uniform

# The CPU takes the compiled twins, whose iterations stop at slightly other places.
LOOSE = {"atol": 2e-3, "rtol": 1e-3}


def test_the_simulated_device_keeps_the_rules_of_cuda():
    with simulated() as device:
        remote = torch.tensor([1.0, 2.0], device=device)
        assert (remote[torch.tensor([1])] * torch.tensor(3.0)).cpu().tolist() == [6.0]
        for mistake in (lambda: remote + torch.ones(2), lambda: torch.ones(2)[remote.long() - 1], remote.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                mistake()


def test_a_banded_product_needs_no_values_on_the_host():
    """Plain "meta" tensors have no numbers. Fake CUDA tensors would do too, but a CPU build cannot index them."""
    blocks, rhs = torch.empty(4, 4, 4, device="meta"), torch.empty(16, 2, device="meta")
    product = (lg.BlockTridiagonalLinearOperator(blocks, blocks[1:]) * 2.0).add_jitter(0.1) @ rhs
    assert (product.device, product.shape) == (rhs.device, rhs.shape)


class Counter(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.calls += 1
        return function(*args, **(kwargs or {}))


def operations(count, span):
    gp, x = rbf_map(), uniform(count, [span] * 2)
    with _compiled.disabled(), Counter() as counter:
        assert (gp.update(x, x[:, 0].sin())(x).variance > 0).all()
    return counter.calls


def test_the_torch_path_has_no_loop_over_points_or_tiles():
    """16 times the points and tiles take more pieces of the workspace, but nothing like 16 times the operations."""
    assert operations(8000, 40.0) < 4 * operations(500, 10.0)


def test_fitting(device):
    x, y = uniform(150, [6.0, 6.0]), 0.1 * torch.randn(150, dtype=torch.float64)
    found, expected = (lg.fit(rbf_map().to(place), x, y + x[:, 0].sin()) for place in (device, "cpu"))
    torch.testing.assert_close([part.cpu() for part in found.parameters()], list(expected.parameters()), **LOOSE)


def test_the_published_prediction(device):
    gp, x = rbf_map(prediction=lg.LocalPrediction(2.0)), uniform(50, [20.0])
    expected = copy.deepcopy(gp).update(x, x.sin())(x)
    found = gp.to(device).update(x, x.sin())(x.to(device))
    torch.testing.assert_close((found.mean.cpu(), found.stddev.cpu()), (expected.mean, expected.stddev), **LOOSE)


def test_a_kernel_on_a_full_grid_and_its_samples(device):
    x = torch.cartesian_prod(*[0.3 * torch.arange(33.0, dtype=torch.float64)] * 2)
    kernel = lg.LocalGridKernel(rbf())
    expected = kernel(x).evaluate_kernel().add_jitter(0.1).logdet()
    covariance = kernel.to(device)(x.to(device)).evaluate_kernel().add_jitter(0.1)
    torch.testing.assert_close(covariance.logdet().cpu(), expected)
    assert covariance.zero_mean_mvn_samples(2).device == device


def test_a_lightning_step(device):
    module, x = lg.lightning.MapModule(rbf_map()), uniform(300, [6.0, 6.0])
    module.log, module._upkeep.total = lambda *args, **options: None, 300
    results = []
    for place in ("cpu", device):
        loss = module.to(place).training_step((x.to(place), x[:, 0].sin().to(place)))
        module.zero_grad()
        loss.backward()
        results.append([part.detach().cpu().clone() for part in (loss, *(p.grad for p in module.gp.parameters()))])
    torch.testing.assert_close(*results)


def test_a_botorch_fantasy(device):
    pytest.importorskip("botorch")
    x, results = uniform(40, [4.0, 4.0]), []
    for place in ("cpu", device):
        at, model = x.to(place), lg.botorch.MapModel(rbf_map().to(place).update(x, x[:, 0].sin()))
        posterior = model.condition_on_observations(at[:2] + 1, at[:6, :1].reshape(3, 2, 1)).posterior(at[:4] + 0.5)
        assert posterior.mean.device == at.device
        results.append([posterior.mean.cpu(), posterior.variance.cpu()])
    torch.testing.assert_close(*results, **LOOSE)
