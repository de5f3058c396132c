"""What runs on an accelerator beyond the contract suites, and the guards that stand in for one."""

import copy

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import gpytorch_localgrid as lg
from gpytorch_localgrid import _compiled
from gpytorch_localgrid.navigation import replay
from gpytorch_localgrid.navigation.slam.simulation import laps

from .devices import NONDETERMINISTIC, simulated
from .navigation.walks import STD, walk
from .navigation.worlds import fields, lattice
from .reference import gaussian, rbf, rbf_map, uniform

# The CPU takes the compiled twins, whose iterations stop at slightly other places.
LOOSE = {"atol": 2e-3, "rtol": 1e-3}


def test_the_simulated_device_keeps_the_rules_of_cuda():
    with simulated() as device:
        remote = torch.tensor([1.0, 2.0], device=device)
        assert (remote[torch.tensor([1])] * torch.tensor(3.0)).cpu().tolist() == [6.0]
        for mistake in (lambda: remote + torch.ones(2), lambda: torch.ones(2)[remote.long() - 1], remote.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                mistake()


@pytest.mark.parametrize(
    "refused",
    [
        lambda x: x.cumsum(0),
        lambda x: x.long().cumsum(0, dtype=torch.float64),
        lambda x: x.median(0),
        lambda x: x.nanmedian(dim=0),
        lambda x: x.kthvalue(1),
        lambda x: x.histc(),
        lambda x: x.long().bincount(x),
        lambda x: x.scatter_reduce(0, x.long(), x, "prod"),
        lambda x: x.take(x.long()).sum().backward(),
        lambda x: torch.nn.functional.pad(x[None], (1, 1), "reflect").sum().backward(),
        lambda x: torch.nn.functional.interpolate(x[None, None], 5, mode="linear").sum().backward(),
    ],
)
def test_the_simulated_device_refuses_what_is_not_deterministic_on_cuda(refused):
    with simulated() as device, pytest.raises(RuntimeError, match="no deterministic implementation"):
        refused(torch.tensor([0.0, 2.0, 1.0], device=device).requires_grad_())


def test_the_simulated_device_allows_their_deterministic_forms():
    with simulated() as device:
        x = torch.tensor([0.0, 2.0, 1.0], device=device)
        found = x.long().cumsum(0), x.median(), x.long().bincount(), x.scatter_reduce(0, x.long(), x, "amin")
        assert [part.tolist() for part in found] == [[0, 2, 3], 1, [1, 1, 1], [0, 1, 1]]
    assert all(hasattr(torch.ops.aten, name) for name in NONDETERMINISTIC)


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


def assert_follows(work, device):
    """`work` takes a device and gives tensors on it."""
    found, expected = work(device), work("cpu")
    assert {part.device for part in found} == {device}
    torch.testing.assert_close([part.cpu() for part in found], list(expected), **LOOSE)


def test_a_log_is_replayed_with_its_defaults(device):
    x, path = lattice(4), torch.linspace(1, 3, 8, dtype=torch.float64)[:, None]

    def work(place):
        gp, positions = rbf_map().update(x, fields(x)).to(place), path.to(place)
        std = replay.default_position_std(positions)
        track = replay.replay(gp, positions, None, fields(path).to(place), position_std=std, num_particles=40)
        return track.positions, track.spreads, replay.jumps(positions)

    assert_follows(work, device)


def test_a_vehicle_is_followed_on_a_graph(device):
    ring, nodes = torch.eye(6).roll(1, 1) + torch.eye(6), torch.arange(6.0)

    def work(place):
        speeds = lg.OnlinePITC(lg.GraphKernel(ring), gaussian(0.1), support=nodes).update(nodes, nodes.sin())
        localizer = lg.GPLocalize(speeds.to(place), lg.GraphMotion(ring.to(place)), [0], num_particles=40)
        return [localizer.step(None, node.sin()).state for node in nodes[1:4]]

    assert_follows(work, device)


def test_slam_is_fitted_to_a_log_and_smoothed(device):
    log = walk(laps(4, 1.05, 0.4)).log

    def work(place):
        moved = [part.to(place) for part in log]
        slam = lg.MagneticSLAM.from_log(*moved, **STD)
        run = slam.run(*(part[:12] for part in moved))
        return *slam.parameters(), run.positions, run.smooth().positions

    assert_follows(work, device)


def test_a_botorch_fantasy(device):
    pytest.importorskip("botorch")
    x, results = uniform(40, [4.0, 4.0]), []
    for place in ("cpu", device):
        at, model = x.to(place), lg.botorch.MapModel(rbf_map().to(place).update(x, x[:, 0].sin()))
        posterior = model.condition_on_observations(at[:2] + 1, at[:6, :1].reshape(3, 2, 1)).posterior(at[:4] + 0.5)
        assert posterior.mean.device == at.device
        results.append([posterior.mean.cpu(), posterior.variance.cpu()])
    torch.testing.assert_close(*results, **LOOSE)
