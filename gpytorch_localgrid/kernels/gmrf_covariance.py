"""What a `GMRFKernel` evaluates to."""

import warnings

import gpytorch
import numpy as np
import torch
from torch import Tensor

from .._errors import AccuracyWarning
from ..grid.basis import WORKSPACE
from ..models.gmrf.gmrf import GMRF
from ..models.hyperparameters import show
from ..operators.gradients import Piece, summed
from ..spde.fields import Field, fields_of
from ..spde.lattice_domain import LatticeDomain
from ..spde.space import expand
from ..spde.spacing import longest_length
from .gmrf_layout import Layout
from .gmrf_space import GMRFSpace, NodePrior, project
from .point_covariance import PointCovariance


class GMRFCovariance(PointCovariance):
    """It solves on the nodes, exactly.

    A lattice belongs to one set of points, so single entries are those of the continuous field that it stands for. A
    mesh is the same for any points, and its boundary shapes the field, so there they are the mesh's.
    """

    kernel_name = "GMRFKernel"
    options: Layout

    def empty_map(self, observed: Tensor) -> GMRF:
        kernel, layout = self._checked_kernel(), self.options
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(self.x1.new_ones(1))
        mean, options = gpytorch.means.ZeroMean(), layout.lattice._asdict()
        gp = GMRF(kernel, likelihood, mean, mesh=layout.mesh, memory_limit=layout.memory_limit, **options)
        if observed.any():
            gp._domain = layout.domain(self.x1[observed], fields_of(kernel))
        return gp

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        if not (self._same and self.matrix_shape.numel() > WORKSPACE // 4):
            return super().zero_mean_mvn_samples(num_samples)
        return self._each(lambda entry: entry._space().draw(num_samples)).movedim(-1, 0).contiguous()

    def _system(self) -> GMRFSpace:
        space = self._space()
        space.factored  # noqa: B018 (in the caller's grad mode)
        return space

    def _space(self) -> GMRFSpace:
        fields = fields_of(self._checked_kernel())
        domain = self.options.domain(self.x1, fields)
        space = GMRFSpace(self.options, domain, fields, self.x1, self.noise)
        if isinstance(domain, LatticeDomain):
            _warn_if_unfit(domain, fields)
        return space

    def _exact(self, x1: Tensor, x2: Tensor, parameters: Tensor, **options: bool) -> Tensor:
        lattice, diag = self.options.lattice, options.get("diag", False)
        if self.options.mesh:
            return self._on_mesh_in_parts(x1, x2, parameters, diag)
        if not any(lattice.period):
            return super()._exact(x1, x2, parameters, **options)
        domain = lattice.domain([1.0] * x1.shape[1], [])
        fields = list(map(domain.local_field, fields_of(self.template.kernel(parameters))))
        return domain.covariance(fields, domain.local(x1 - x2 if diag else x1[:, None] - x2))

    def _on_mesh_in_parts(self, x1: Tensor, x2: Tensor, parameters: Tensor, diag: bool) -> Tensor:
        """Each row takes a solve, and a column as long as the mesh."""
        mesh, layout = self.options.mesh, self.options
        assert mesh is not None

        def work(x1: Tensor, x2: Tensor, parameters: Tensor) -> Tensor:
            fields, points = fields_of(self.template.kernel(parameters)), (mesh.local(x1), mesh.local(x2))
            space = layout.space(mesh, x1.new_zeros(0, 1), fields)
            one, other = (space.hats(own, fields) for own in points)
            units = torch.eye(len(x1), dtype=x1.dtype, device=x1.device)
            solved = NodePrior(space, fields).solve(project(one.nodes, one.weights, units, space.size))
            result = expand(other.nodes, other.weights, solved).T
            for field, mine, theirs in zip(fields, one.beyond.T, other.beyond.T, strict=True):
                if mine.any() and theirs.any():
                    result = result + mine[:, None] * mesh.covariance([field], x1[:, None] - x2) * theirs
            return result.diagonal() if diag else result

        parts = torch.arange(len(x1), device=x1.device).split(max(1, min(1024, WORKSPACE // len(mesh.vertices))))
        pieces = [Piece((rows, rows if diag else None, None), work, rows) for rows in parts if len(rows) and len(x2)]
        return summed(x1.new_zeros((len(x1),) if diag else (len(x1), len(x2))), lambda: pieces, x1, x2, parameters)


def _warn_if_unfit(domain: LatticeDomain, fields: list[Field]) -> None:
    """The words stay the same while a lengthscale moves, so that training shows them once."""
    for field, multiples in zip(fields, domain.multiples, strict=True):
        cells = np.array(domain.local_field(field).lengths.tolist()) / multiples
        if cells.min() < 0.5:
            fault = (
                "is under half of that, so the lattice cannot follow the field. Start from a lengthscale that suits "
                "the unit of x, or give a finer spacing"
            )
        elif cells.max() > 2 * longest_length(field):
            fault = "spans so many cells that rounding affects the likelihood. Use a wider spacing, or a lower nu"
        else:
            continue
        message = f"The GMRFKernel's spacing is {show(domain.steps)}, and a lengthscale {fault}."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
