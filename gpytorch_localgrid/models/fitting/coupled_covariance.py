"""The dense covariance of an RBF field or of its gradient, for the patches that a fit works on."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..curl_free import gradient_blocks, point_by_point

_PART = 4096


class DensePrior(NamedTuple):
    """One output is the field itself. More are its gradient, where a third in 2-D is that across the plane.

    Attributes:
        lengths: one for each input or output, whichever are more.
        variance: of the field, which for a gradient is the potential.
    """

    lengths: Tensor
    variance: Tensor
    outputs: int

    def covariance(self, x: Tensor) -> Tensor:
        """Of (n, d) points: (n outputs, n outputs), point by point."""
        scaled = self._scaled(x - x[0])
        steps = scaled[:, None] - scaled
        if self.outputs == 1:
            return self.variance * torch.exp(-steps.square().sum(-1) / 2)
        return self.variance * point_by_point(gradient_blocks(steps * self.lengths, self.lengths.pow(-2)))

    def weighted(self, points: Tensor, x: Tensor, weights: Tensor) -> Tensor:
        """The covariance between `points` and `x`, times (n, outputs) weights."""
        known, parts = self._scaled(x - x[0]), []
        for asked in self._scaled(points - x[0]).split(_PART):
            values = self.variance * torch.exp(-torch.cdist(asked, known).square() / 2)
            if self.outputs == 1:
                parts.append(values @ weights)
                continue
            own = weights / self.lengths
            along = values * (asked @ own.T - (known * own).sum(1))
            parts.append((values @ own - asked * along.sum(1, keepdim=True) + along @ known) / self.lengths)
        return torch.cat(parts)

    def _scaled(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, (0, len(self.lengths) - x.shape[1])) / self.lengths
