import copy
import math

import gpytorch
import pytest
import torch

import gpytorch_localgrid as lg

from ..reference import gaussian, rbf, rbf_map, tensor
from .worlds import circle, fields, floor, follow, lattice, steps

SLOPES = tensor([[2.0, 1.0], [-0.5, 1.5]])


class LinearFields:
    """With a noise of 0.3. It keeps a copy of the particles, as a model with a state in each would."""

    def log_likelihood(self, states, reading):
        return -((reading - states @ SLOPES.T) / 0.3).square().nansum(1) / 2

    def advance(self, states, log_weights, control, reading, generator):
        self.states, self.weights = states, log_weights.exp()

    def select(self, indices):
        self.states = self.states[indices]


def test_on_linear_fields_it_is_the_kalman_filter():
    model, mean, covariance = LinearFields(), tensor([1, 2]), tensor([[0, 0], [0, 0]])
    localizer, truth = lg.GPLocalize(model, lg.IncrementMotion([0.1, 0.2]), mean, num_particles=20_000), mean
    for row in range(15):
        control = torch.randn(2, dtype=torch.float64)
        truth = truth + control + tensor([0.1, 0.2]) * torch.randn(2)
        reading = SLOPES @ truth + 0.3 * torch.randn(2)
        reading[: row % 3] = math.nan
        slopes, seen = SLOPES[row % 3 :], reading[row % 3 :]
        mean, covariance = mean + control, covariance + tensor([0.01, 0.04]).diag()
        gain = covariance @ slopes.T @ (slopes @ covariance @ slopes.T + 0.09 * torch.eye(len(seen))).inverse()
        mean, covariance = mean + gain @ (seen - slopes @ mean), covariance - gain @ slopes @ covariance

        estimate = localizer.step(control, reading)
        torch.testing.assert_close(estimate.state, mean, atol=0.1 * covariance.diagonal().min().sqrt(), rtol=0)
        torch.testing.assert_close(estimate.covariance, covariance, atol=0.06 * covariance.max(), rtol=0)
        assert estimate.effective_sample_size == pytest.approx(1 / model.weights.square().sum().item())
        assert torch.equal(model.states, localizer.states)


def drive(seed, interruption=None):
    torch.manual_seed(0)
    path = circle(12)[:, :2]
    controls, readings = steps(path), fields(path)
    localizer = lg.GPLocalize(floor(), lg.IncrementMotion(0.05), path[0], num_particles=100, seed=seed)
    follow(localizer, controls[:6], readings[:6])
    localizer = interruption(localizer) if interruption else localizer
    return follow(localizer, controls[6:], readings[6:])


def test_the_seed_alone_decides():
    def reseeded(localizer):
        torch.manual_seed(5)
        return localizer

    assert torch.equal(drive(1), drive(1, reseeded))
    assert not torch.equal(drive(1), drive(2))


def test_a_copy_goes_on_alike():
    torch.testing.assert_close(drive(1), drive(1, copy.deepcopy))


@pytest.mark.parametrize(
    ("control", "reading", "message"),
    [
        ([0, math.nan], [0, 0, 0], "control must be 2 finite numbers"),
        ([0, 0, 0], [0, 0, 0], "control must be 2 finite numbers"),
        ([0, 0], [0, 0], "3 fields, but the reading has 2"),
        ([0, 0], [0, math.inf, 0], "reading must hold one finite number"),
    ],
)
def test_a_refused_step_changes_nothing(control, reading, message):
    def refused(localizer):
        with pytest.raises(ValueError, match=message):
            localizer.step(control, reading)
        return localizer

    assert torch.equal(drive(1), drive(1, refused))


def test_wrong_arguments_are_named():
    motion = lg.IncrementMotion(0.1)
    for mistake, message in [
        (lambda: lg.GPLocalize(rbf_map(), motion, [0, 0]), "holds no measurements"),
        (lambda: lg.GPLocalize(lg.OccupancyGP(), motion, [0, 0]), "occupancy map predicts no reading"),
        (lambda: lg.GPLocalize(floor(), motion, [0, math.nan]), "start must be finite"),
        (lambda: lg.GPLocalize(floor(), motion, [[0, 0]], num_particles=5), "num_particles is 5"),
        (lambda: lg.GPLocalize(floor(), motion, [0, 0], num_particles=0), "num_particles must be"),
        (lambda: lg.GPLocalize(floor(), motion, [0, 0], learn=True), "Only an OnlinePITC"),
        (lambda: lg.GPLocalize(floor(), motion, [0, 0], form="paths"), "these are fixed"),
        (lambda: lg.GPLocalize(floor(), motion, [0, 0, 0]).step([0] * 3, [0] * 3), "The map is 2-D"),
        (lambda: lg.GPLocalize(LinearFields(), motion), "Give a start"),
        (lambda: lg.GPLocalize("floor.lgm", motion, [0, 0]), "fields must be a map"),
        (lambda: lg.GPLocalize(floor(), 0.1, [0, 0]), "motion must have"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            mistake()


@pytest.mark.parametrize("kind", ["lattice", "sparse"])
def test_it_follows_the_maps_device(device, kind):
    x, path = lattice(3), torch.linspace(1, 2, 3, dtype=torch.float64)[:, None]
    controls, results = steps(path), []
    for place in (device, "cpu"):
        gp = rbf_map() if kind == "lattice" else lg.OnlinePITC(rbf(), gaussian(0.1), support=x[::2])
        localizer = lg.GPLocalize(gp.update(x, x).to(place), lg.IncrementMotion(0.05), num_particles=50)
        results.append(follow(localizer, controls, path))
    assert results[0].device == device
    torch.testing.assert_close(results[0].cpu(), results[1], atol=0.02, rtol=0)


@pytest.mark.parametrize("learn", [False, True])
def test_none_is_a_missing_reading_of_every_field(learn):
    kernel = gpytorch.kernels.RBFKernel(batch_shape=torch.Size([3]))
    gp = lg.OnlinePITC(kernel, gaussian(0.1), support=lattice(1, 1)) if learn else floor()
    states = [
        lg.GPLocalize(gp, lg.IncrementMotion(0.1), [1, 1], num_particles=20).step([0.1, 0], reading).state
        for reading in (None, math.nan, [math.nan] * 3)
    ]
    assert states[0].tolist() == states[1].tolist() == states[2].tolist()
