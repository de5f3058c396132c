import math

import numpy as np
import pytest
import torch

import gpytorch_localgrid as lg

from ..reference import constant, gaussian, scaled, tensor


def test_steps_follow_the_transitions():
    motion, generator = lg.GraphMotion([[1, 0, 3], [0, 0, 0], [0, 2, 0]]), torch.Generator().manual_seed(0)
    for node, expected in enumerate([[0.25, 0, 0.75], [0, 1, 0], [0, 1, 0]]):
        reached = motion.sample(torch.full((20_000, 1), float(node)), None, generator)
        assert (reached[:, 0].long().bincount(minlength=3) / 20_000).tolist() == pytest.approx(expected, abs=0.01)
    with pytest.raises(ValueError, match="0 to 2, not 3"):
        motion.sample(tensor([[3]]), None, generator)


def test_the_estimate_is_a_node_between_the_particles_and_not_their_mean_index():
    """The chain is 0 - 3 - 1, and 2 is on its own."""
    motion = lg.GraphMotion([[0, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0]])
    assert motion.distances[0].tolist() == [0, 2, math.inf, 1]
    state, covariance = motion.summarize(tensor([[0], [1], [3]]), tensor([0.4, 0.4, 0.2]))
    assert (state.tolist(), covariance.tolist()) == ([3], [[0.8]])


def test_real_speeds_place_a_simulated_vehicle(public_data):
    adjacency = np.loadtxt(public_data / "traffic/los_adj.csv", delimiter=",")
    speeds = tensor(np.loadtxt(public_data / "traffic/los_speed.csv", delimiter=",", skiprows=97, max_rows=1))
    nodes, motion, generator = torch.arange(len(speeds)), lg.GraphMotion(adjacency), torch.Generator().manual_seed(0)
    kernel = scaled(lg.GraphKernel(adjacency), 1.0, speeds.var().item())
    fields = lg.OnlinePITC(kernel, gaussian(1.0), constant(speeds.mean().item()), support=nodes).update(nodes, speeds)
    informed, blind = (lg.GPLocalize(fields, motion, [0], num_particles=300) for _ in range(2))
    state, errors = tensor([[0]]), []
    for _ in range(40):
        node = int(state := motion.sample(state, None, generator))
        estimates = informed.step(None, speeds[node]), blind.step(None, math.nan)
        errors.append([motion.distances[int(estimate.state), node] for estimate in estimates])
    with_speeds, without = tensor(errors).mean(0)
    assert with_speeds < 0.7 * without


def test_the_numbering_of_the_nodes_does_not_change_how_much_a_reading_counts():
    found = []
    for order in (torch.arange(12), 5 * torch.arange(12) % 12):
        ring = torch.zeros(12, 12).index_put((order, order.roll(-1)), torch.ones(12))
        speeds = (torch.arange(12) * math.pi / 6).sin()
        fields = lg.OnlinePITC(scaled(lg.GraphKernel(ring), 6.0, 1.0), gaussian(0.3), support=order).update(
            order, speeds
        )
        localizer = lg.GPLocalize(fields, lg.GraphMotion(ring), order[:, None], recover=False)
        for _ in range(2):
            localizer.step(None, math.nan)
        found.append(localizer.observation.log_likelihood(order[:, None].double(), tensor([0.5])))
    torch.testing.assert_close(*found)
