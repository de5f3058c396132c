"""Motion from node to node of a graph."""

from typing import Any

import scipy.sparse.csgraph
import torch
from torch import Tensor

from ..kernels.graph_kernel import node_indices, read_graph
from .particles import uniform


class GraphMotion:
    """A Markov chain, for a vehicle whose controls are not known. The state is a node's index, in one column.

    A step's control is not used. The estimate is the node with the least expected distance from the vehicle, and its
    covariance is the expected square of that distance.

    Args:
        transitions: (n, n) weights of going from a row's node to a column's. Each row is scaled to sum to 1, and a
            node with no way out keeps the vehicle.

    Attributes:
        distances: (n, n), the fewest edges between two nodes, in either direction; infinite if no path joins them.
    """

    def __init__(self, transitions: Any) -> None:
        weights = read_graph(transitions, "transitions")
        hops = scipy.sparse.csgraph.shortest_path((weights > 0).cpu().numpy(), directed=False, unweighted=True)
        self.distances = torch.from_numpy(hops).to(weights.device)
        weights = weights + torch.diag((weights.sum(1) == 0).to(weights))
        # Only the edges are kept, so that a step's cost follows the degree and not the size of the graph.
        chances, self._successors = weights.topk(int((weights > 0).sum(1).max()), dim=1)
        totals = chances.cpu().cumsum(1).to(chances.device)  # CUDA's cumsum is not deterministic
        self._thresholds = totals / totals[:, -1:]

    def sample(self, states: Tensor, control: Any, generator: torch.Generator) -> Tensor:
        """The next node for each of (n, 1) states. The `control` is not used, and may be None."""
        nodes = self._nodes(states)
        thresholds = self._thresholds[nodes]
        choices = (thresholds <= uniform(thresholds[:, :1], generator)).sum(1)
        return self._successors[nodes, choices][:, None].to(states)

    def positions(self, states: Tensor) -> Tensor:
        """The map's inputs, (n, 1), which are the nodes' indices."""
        return states

    def summarize(self, states: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The node with the least expected distance, (1,), and the expected square of that in edges, (1, 1)."""
        distances = self.distances[self._nodes(states)].clamp_max(len(self.distances)).to(weights)
        best = (weights @ distances).argmin()
        return best.to(states).reshape(1), (weights @ distances[:, int(best)].square()).reshape(1, 1)

    def states_at(self, positions: Tensor, like: Tensor | None, generator: torch.Generator) -> Tensor:
        """The states of a search: the nodes whose indices are nearest to (n, 1) numbers."""
        return positions.round().clamp(0, len(self.distances) - 1)

    def _nodes(self, states: Tensor) -> Tensor:
        return node_indices(states, len(self.distances)).to(self.distances.device)
