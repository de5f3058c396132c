"""The one-line swap for rough fields inside any ExactGP."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ..models.gmrf.nodes import mesh_domain
from ..models.inputs import check_lattice_options
from ..spde.fields import dims_of
from ..spde.spacing import PADDING, LatticeOptions
from .gmrf_covariance import GMRFCovariance
from .gmrf_layout import Layout, Memory
from .wrapper import WrapperKernel


class GMRFKernel(WrapperKernel):
    """A sum of Matern fields as a Gaussian Markov random field, for an `ExactGP` over 1 or 2 dimensions.

    The model's marginal likelihood comes from a sparse factor, with nothing iterated or estimated, and its predictions
    from a `GMRF` on the same nodes. Put at most a `ScaleKernel` around it: sums go inside.

    Args:
        base_kernel: `WhittleMaternKernel`s, scaled and added, as for a `GMRF`. It may have a ``batch_shape``.
        spacing: the distance between nodes in the units of x, one number or one per axis. By default it follows from
            the training inputs.
        period: for each axis the length after which it repeats, or None.
        padding: about how many lengthscales the lattice reaches past the data.
        mesh: a triangulation to use in place of a lattice, as for a `GMRF`.
        memory_limit: roughly the bytes that a solve may take. Beyond it, a `MapSizeError` is raised.
        active_dims: the columns of x to use. By default those of the base kernel.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_localgrid as lg
        >>> kernel = gpytorch.kernels.ScaleKernel(lg.GMRFKernel(lg.WhittleMaternKernel(nu=1)))
        >>> x = torch.cartesian_prod(torch.linspace(0, 5, 100), torch.linspace(0, 5, 100))
        >>> prior = gpytorch.distributions.MultivariateNormal(torch.zeros(10_000), kernel(x))
        >>> round(gpytorch.likelihoods.GaussianLikelihood()(prior).log_prob(x.sum(1).sin()).item() / 10_000, 1)
        -0.8
    """

    _operator = GMRFCovariance

    def __init__(
        self,
        base_kernel: Kernel,
        *,
        spacing: float | Sequence[float] | None = None,
        period: float | Sequence[float | None] | None = None,
        padding: float = PADDING,
        mesh: Any = None,
        memory_limit: float = 6e9,
        active_dims: Any = None,
    ) -> None:
        super().__init__(base_kernel, active_dims)
        check_lattice_options(None, memory_limit)
        self.spacing, self.period, self.padding, self.memory_limit = spacing, period, padding, memory_limit
        self._mesh, self._memory = mesh_domain(mesh, self._lattice()), Memory()
        inner = base_kernel
        while isinstance(inner, ScaleKernel):
            inner = inner.base_kernel
        if any(part.active_dims is not None for part in inner.sub_kernels()):
            raise ValueError("The fields of a sum share their inputs. Give active_dims to the GMRFKernel instead.")

    def _lattice(self) -> LatticeOptions:
        return LatticeOptions.read(dims_of(self.base_kernel), self.spacing, self.period, self.padding)

    def _options(self, x: Tensor) -> Layout:
        lattice = self._lattice()
        if x.shape[-1] != (dims := len(lattice.period)):
            raise ValueError(
                f"This GMRFKernel is Markov in {dims}-D, but its inputs have {x.shape[-1]} dimensions. Use nu = 1 or 2 "
                "in 2-D, and nu = 0.5, 1.5 or 2.5 in 1-D. With more, select some with active_dims, or use a "
                "LocalGridKernel in 3-D."
            )
        entries = torch.broadcast_shapes(self.batch_shape, x.shape[:-2]).numel()
        mesh = mesh_domain(self._mesh, lattice)
        return Layout(lattice, mesh, self.memory_limit, torch.finfo(x.dtype).eps, entries, self._memory)

    def _map_options(self) -> dict[str, Any]:
        """For a `GMRF` of the same kernel."""
        return self._lattice()._asdict() | {"mesh": self._mesh, "memory_limit": self.memory_limit}
