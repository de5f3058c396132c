"""The answer of a `CoupledMap`. To its distribution, every output at every point is one entry."""

import torch
from torch import Tensor

from ...solvers.cholesky import with_enough_jitter
from ...solvers.coupled_covariance import covariances, joint_covariance
from ..readings import Reading
from .content import CoupledContent
from .field import CoupledField


class CoupledReading(Reading):
    """At (n, d) points. `mean` is flat, with the outputs running fastest."""

    def __init__(self, content: CoupledContent, x: Tensor) -> None:
        self._fields: list[CoupledField] | None = content.fields
        self._x, self._outputs, self._tracked = content.placed(x.clone()), content.outputs, torch.is_grad_enabled()
        means, self._roots = zip(*(field.evaluate(self._x) for field in content.fields), strict=True)
        self.mean = torch.cat(means, 1).flatten()
        self._blocks: Tensor | None = None
        content.readings.add(self)

    def blocks(self) -> Tensor:
        """Each point's (outputs, outputs) covariance."""
        if self._blocks is None:
            assert self._fields
            blocks, first = self._x.new_zeros(len(self._x), self._outputs, self._outputs), 0
            for field, root in zip(self._fields, self._roots, strict=True):
                own, first = slice(first, first + field.outputs), first + field.outputs
                blocks[:, own, own] = self._local(field) + root @ root.mT
            self._blocks = blocks
        return self._blocks

    def variance(self) -> Tensor:
        return self.blocks().diagonal(dim1=1, dim2=2).flatten()

    def covariance(self, rows: Tensor) -> Tensor:
        """Scaled to have the diagonal that `variance` gives."""
        points, places = (rows // self._outputs).unique(return_inverse=True)
        entries = places * self._outputs + rows % self._outputs
        if len(points) == 1:
            return self.blocks()[points[0]][entries][:, entries]
        if self._fields is None:
            raise RuntimeError(
                "The map has changed since this posterior was made. Its means and variances still hold, but a joint "
                "covariance or samples must be asked for before the next update."
            )
        matrix, first = self._x.new_zeros((len(points), self._outputs) * 2), 0
        for field, root in zip(self._fields, self._roots, strict=True):
            own, first = slice(first, first + field.outputs), first + field.outputs
            matrix[:, own, :, own] = self._joint(field, points) + torch.einsum("iak,jbk->iajb", *[root[points]] * 2)
        matrix = matrix.flatten(0, 1).flatten(1)[entries][:, entries]
        scale = (self.variance()[rows] / matrix.diagonal()).sqrt()
        return matrix * scale[:, None] * scale

    def detach(self) -> None:
        with torch.inference_mode(False), torch.set_grad_enabled(self._tracked):
            self.blocks()
        self._fields = None

    def _local(self, field: CoupledField) -> Tensor:
        return with_enough_jitter(field.store, lambda: covariances(field.store, field.lattice_points(self._x)))

    def _joint(self, field: CoupledField, rows: Tensor) -> Tensor:
        points = field.lattice_points(self._x[rows])
        return with_enough_jitter(field.store, lambda: joint_covariance(field.store, points))
