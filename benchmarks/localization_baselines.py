"""Exact GPs on some or all of each path's readings, to stand in the filter where the online PITC belief does.

They are the baselines of Xu et al. (2014). The kernel is a scaled GraphKernel, or RBF of one lengthscale per field.
"""

import copy

import torch

from gpytorch_localgrid import GraphKernel
from gpytorch_localgrid.models.pitc.belief import Recent
from gpytorch_localgrid.models.pitc.prior import SupportPrior

PATHS_AT_ONCE = 20


def truncated(count):
    """SoD-Truncate: the last 10 readings."""
    return torch.arange(max(count - 10, 0), count)


def even(count):
    """SoD-Even: 40 readings spread evenly over the time so far, from the first to the last."""
    return torch.linspace(0, count - 1, min(count, 40)).round().long()


class SubsetBelief:
    """An exact GP on the readings that `choose` picks, given how many there are."""

    def __init__(self, fields, paths, choose):
        self.prior, self.choose = SupportPrior(fields.covar_module, fields.mean_module, fields.support[:1]), choose
        count, dims = len(fields.likelihood.noise), fields.support.shape[1]
        self.history = Recent(torch.zeros(paths, 0, dims), torch.zeros(count, 0), torch.zeros(count, 0))
        self.points, self.root, self.white = self.history.points, None, None
        base = fields.covar_module.base_kernel
        on_graph = isinstance(base, GraphKernel)
        self.table = fields.covar_module(torch.arange(float(len(base.eigenvalues)))).to_dense() if on_graph else None

    def covariance(self, rows, columns):
        """(fields, paths, rows, columns). Looked up or written out, since GPyTorch would take far longer."""
        kernel = self.prior.kernel
        if self.table is not None:
            return self.table[:, rows.long(), columns.long().mT]
        squares = torch.cdist(rows, columns).square_()
        rates = -0.5 / kernel.base_kernel.lengthscale.view(-1, 1, 1, 1) ** 2
        return (squares * rates).clamp_min_(-100).exp_().mul_(kernel.outputscale.view(-1, 1, 1, 1))

    def predict(self, points):
        mean, variance = self.prior.mean(points), self.prior.variance(points)
        if self.root is None:
            return tuple(part.expand(-1, len(self.points), -1) for part in (mean, variance))
        shifts, reductions, step = [], [], PATHS_AT_ONCE if len(points) == 1 else len(points)
        for start in range(0, len(self.points), step):
            paths = slice(start, start + step)
            gains = self.gains(paths, points)
            shifts.append((self.white[:, paths].mT @ gains)[:, :, 0])
            reductions.append(gains.square_().sum(2))
        return mean + torch.cat(shifts, 1), variance - torch.cat(reductions, 1)

    def gains(self, paths, points):
        cross = self.covariance(self.points[paths], points) * self.present[:, None, :, None]
        return torch.linalg.solve_triangular(self.root[:, paths], cross, upper=False)

    def extended(self, readings):
        self.history = Recent(*(torch.cat(pair, 1) for pair in zip(self.history, readings, strict=True)))
        self.points, values, noise = (part[:, self.choose(self.history.points.shape[1])] for part in self.history)
        self.present = ~values.isnan()
        both = (self.present[:, :, None] & self.present[:, None])[:, None]
        self.root = torch.linalg.cholesky(
            self.covariance(self.points, self.points) * both + torch.diag_embed(noise)[:, None]
        )
        errors = (values[:, None] - self.prior.mean(self.points)).nan_to_num()
        self.white = torch.linalg.solve_triangular(self.root, errors[..., None], upper=False)
        return self

    def selected(self, paths):
        twin = copy.copy(self)
        twin.history, twin.points = self.history._replace(points=self.history.points[paths]), self.points[paths]
        twin.root, twin.white = self.root[:, paths], self.white[:, paths]
        return twin


class FullBelief(SubsetBelief):
    """The exact GP on all readings, none missing. A reading adds a row to the factor, so a step is quadratic."""

    def __init__(self, fields, paths):
        super().__init__(fields, paths, torch.arange)

    def extended(self, readings):
        if self.root is None:
            return super().extended(readings)
        points, values, noise = readings
        gains = self.gains(slice(None), points).mT
        pivot = (self.prior.variance(points) + noise[:, None] - gains.square().sum(-1)).sqrt()[..., None]
        white = ((values[:, None] - self.prior.mean(points))[..., None] - gains @ self.white) / pivot
        self.root = torch.nn.functional.pad(self.root.mT, (0, 1, 0, 1)).mT  # by columns, as LAPACK takes it
        self.root[:, :, -1:] = torch.cat([gains, pivot], -1)
        self.white, self.points = torch.cat([self.white, white], 2), torch.cat([self.points, points], 1)
        self.present = torch.cat([self.present, ~values.isnan()], 1)
        return self

    def selected(self, paths):
        self.points, self.white = self.points[paths], self.white[:, paths]
        self.root = self.root.mT[:, paths].mT
        return self
