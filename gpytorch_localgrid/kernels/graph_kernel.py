"""A kernel between the nodes of a graph, such as the segments of a road network."""

import math
from typing import Any

import gpytorch
import scipy.sparse
import torch
from torch import Tensor

from .._precision import matmul
from ..models.inputs import as_tensor


class GraphKernel(gpytorch.kernels.Kernel):
    """The Matérn covariance (2 nu / lengthscale² + L)^-nu of a graph's Laplacian L, scaled to unit variances.

    An input is a node's index, as one column. Nodes that no path joins are independent. The constructor takes the
    Laplacian's eigenvectors, which suits up to a few thousand nodes.

    Args:
        adjacency: (n, n) weights that are not negative, dense or sparse; larger is closer, and 0 is no edge. The two
            directions of an edge are averaged.
        nu: the smoothness. `math.inf` gives the diffusion kernel, exp(-lengthscale² L / 2).
        **options: those of any GPyTorch kernel, such as ``batch_shape``. The lengthscale is in edges of weight 1.

    Example:
        >>> import torch
        >>> import gpytorch_localgrid as lg
        >>> kernel = lg.GraphKernel([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
        >>> (kernel(torch.arange(3.0)).to_dense()[0] > 0.01).tolist()
        [True, True, False]
    """

    has_lengthscale = True
    is_stationary = False

    def __init__(self, adjacency: Any, nu: float = 1.5, **options: Any) -> None:
        if not nu > 0:
            raise ValueError(f"nu must be positive, not {nu}.")
        if options.get("ard_num_dims") not in (None, 1):
            raise ValueError("A graph has one lengthscale, so it takes no ard_num_dims.")
        super().__init__(**options)
        self.nu, weights = nu, read_graph(adjacency, "adjacency")
        weights = (weights + weights.T) / 2
        eigenvalues, eigenvectors = torch.linalg.eigh(torch.diag(weights.sum(1)) - weights)
        self.register_buffer("eigenvalues", eigenvalues.clamp_min(0))
        self.register_buffer("eigenvectors", eigenvectors.contiguous())

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        """The (..., n, m) covariance between (..., n, 1) and (..., m, 1) nodes, or with `diag` its diagonal.

        Raises:
            ValueError: if an input is not the index of a node.
        """
        if last_dim_is_batch:
            raise ValueError("A GraphKernel has one input, so it does not support last_dim_is_batch.")
        rows, columns = self._features(x1), self._features(x2)
        return (rows * columns).sum(-1) if diag else matmul(rows, columns.mT)

    def _features(self, x: Tensor) -> Tensor:
        scaled = self.lengthscale.square() * self.eigenvalues / 2
        log_spectrum = -scaled if math.isinf(self.nu) else -self.nu * torch.log1p(scaled / self.nu)
        features = self.eigenvectors[node_indices(x, len(self.eigenvalues))] * (log_spectrum / 2).exp()
        return (features / features.norm(dim=-1, keepdim=True)).to(torch.promote_types(x.dtype, torch.float32))


def read_graph(values: Any, name: str) -> Tensor:
    values = values.toarray() if scipy.sparse.issparse(values) else values
    weights = as_tensor(values, name).detach().to_dense().double()
    if weights.dim() != 2 or weights.shape[0] != weights.shape[1] or not len(weights):
        raise ValueError(f"{name} must be a square matrix with a row for each node, not {tuple(weights.shape)}.")
    if not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative, with 0 where there is no edge.")
    return weights


def node_indices(x: Tensor, count: int) -> Tensor:
    """(..., 1) -> (...)."""
    if x.shape[-1] != 1:
        raise ValueError(f"A node is given by its index, in one column, not by {x.shape[-1]} numbers.")
    if (bad := ~((x >= 0) & (x < count) & (x == x.round()))).any():
        raise ValueError(f"A node's index is a whole number from 0 to {count - 1}, not {float(x[bad][0]):g}.")
    return x[..., 0].long()
