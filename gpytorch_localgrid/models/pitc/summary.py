"""Slice summaries and their assimilation: definitions 1 and 2 of Xu et al. (2014), in whitened features."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...operators.lazy_covariance import jittered_root
from .prior import SupportPrior

# As a share of the prior variance. Below it, rounding in what the support set leaves unexplained would outweigh it.
_LEAST_NOISE = 1e-10


class Slice(NamedTuple):
    """Successive readings, ready for algebra. All are (fields, paths, readings, ...).

    A missing reading has no features and no error, and is uncorrelated with the others.
    """

    features: Tensor
    covariance: Tensor  # a priori, with the noise
    errors: Tensor  # from the prior mean
    present: Tensor

    @classmethod
    def of(cls, prior: SupportPrior, points: Tensor, values: Tensor, noise: Tensor) -> "Slice":
        """`values` and `noise` are (fields, paths or 1, readings); a value of NaN is missing."""
        present = ~values.isnan()
        signal = prior.covariance(points, points)
        noise = torch.where(present, noise.maximum(_LEAST_NOISE * signal.diagonal(dim1=-2, dim2=-1)), 1)
        covariance = signal * (present[..., None] & present[..., None, :]) + torch.diag_embed(noise)
        errors = (values.nan_to_num() - prior.mean(points)) * present
        return cls(prior.features(points) * present[..., None], covariance, errors, present.expand(errors.shape))


class Summary(NamedTuple):
    """Sums over slices, as (fields, paths, ...). R is a slice's covariance given the support set."""

    information: Tensor  # Φᵀ R⁻¹ Φ
    vector: Tensor  # Φᵀ R⁻¹ errors
    misfit: Tensor  # errorsᵀ R⁻¹ errors + log |2π R|

    @classmethod
    def empty(cls, fields: int, paths: int, support: Tensor) -> "Summary":
        size = len(support)
        return cls(*(support.new_zeros(fields, paths, *shape) for shape in ((size, size), (size,), ())))

    @classmethod
    def of(cls, prior: SupportPrior, points: Tensor, values: Tensor, noise: Tensor, size: int) -> "Summary":
        """Of slices of `size` readings each. `points` is (paths, n, d), and the others are (fields, n)."""
        paths, fields = len(points), len(values)
        values, noise = (
            part.reshape(fields, 1, -1, size).expand(-1, paths, -1, -1).flatten(1, 2) for part in (values, noise)
        )
        slices = Slice.of(prior, points.reshape(-1, size, points.shape[-1]), values, noise)
        root = reading_root(slices.covariance - slices.features @ slices.features.mT)
        white = torch.linalg.solve_triangular(
            root, torch.cat([slices.features, slices.errors[..., None]], -1), upper=False
        ).reshape(fields, paths, points.shape[1], -1)
        features, errors = white[..., :-1], white[..., -1]
        spread = log_determinant(root, slices.present).reshape(fields, paths, -1).sum(-1)
        return cls(features.mT @ features, (features * errors[..., None]).sum(-2), errors.square().sum(-1) + spread)

    def plus(self, other: "Summary") -> "Summary":
        return Summary(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Solution(NamedTuple):
    """What eq. 10 and 11 need of a summary."""

    weights: Tensor
    reduction: Tensor  # the weights' prior covariance less their posterior one
    log_likelihood: Tensor

    @classmethod
    def of(cls, summary: Summary) -> "Solution":
        """Factorised afresh from the sums: updating an inverse, as the paper does, lets rounding accumulate."""
        eye = torch.eye(summary.vector.shape[-1], dtype=summary.vector.dtype, device=summary.vector.device)
        root, failed = torch.linalg.cholesky_ex(summary.information + eye)
        if failed.any():
            root = jittered_root(summary.information + eye, root.dtype)
        inverse = torch.linalg.solve_triangular(root, eye, upper=False)
        white = inverse @ summary.vector[..., None]
        spread = 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        log_likelihood = (white.square().sum((-2, -1)) - summary.misfit - spread) / 2
        return cls((inverse.mT @ white)[..., 0], eye - inverse.mT @ inverse, log_likelihood)


def reading_root(covariance: Tensor) -> Tensor:
    root, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():
        raise ValueError("The kernel is not positive definite at these positions. Nothing was changed.")
    return root


def log_determinant(root: Tensor, present: Tensor) -> Tensor:
    """log |2π root rootᵀ|, over the readings that are present."""
    return ((2 * root.diagonal(dim1=-2, dim2=-1).log() + math.log(2 * math.pi)) * present).sum(-1)
