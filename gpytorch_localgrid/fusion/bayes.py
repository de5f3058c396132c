"""Bayes' rule for a Gaussian and linear measurements of it: section 3.5 of Sun's thesis."""

from typing import Any

import torch
from torch import Tensor

from ..models import inputs
from .gaussians import (
    CovarianceForm,
    Estimate,
    Form,
    Gaussian,
    InformationForm,
    check_gaussians,
    check_symmetric,
    cholesky,
    whiten,
)


def correlated_fusion(prior: Form, y: Any, noise: Any, observed: Any = None) -> Form:
    """The posterior given ``y = H f + e``, in the prior's form. A measurement also moves all that it correlates with.

    Args:
        prior: of the n variables f, as a `CovarianceForm` or an `InformationForm`.
        y: (m,) measurements.
        noise: the variance of e: one number, (m,) of them, or an (m, m) covariance.
        observed: the variables measured, as a slice, indices or a mask; or the (m, n) matrix H. By default all.

    Raises:
        ValueError: if the shapes disagree, a value is not finite, or a variance is not positive.
        NotPSDError: if a noise matrix is not positive definite.

    Example:
        >>> from gpytorch_localgrid import fusion
        >>> prior = fusion.CovarianceForm([0, 0], [[3, 2], [2, 3]])
        >>> fusion.correlated_fusion(prior, [4.0], noise=1.0, observed=[0]).mean.tolist()
        [3.0, 2.0]
    """
    y, noise, observed = _read(prior, y, noise, observed)
    vector, matrix = prior._vector, prior._matrix

    def measure(rows: Tensor) -> Tensor:
        return observed @ rows if observed.dim() == 2 else rows[observed]

    if isinstance(prior, CovarianceForm):
        cross = measure(matrix)
        spread = measure(cross.T) + (noise if noise.dim() == 2 else noise.diag())
        root = cholesky(spread, "The covariance of the measurements")
        links, errors = whiten(root, cross), whiten(root, (y - measure(vector))[:, None])[:, 0]
        return prior._of(vector + errors @ links, matrix - links.T @ links)
    if observed.dim() == noise.dim() == 1:
        added = torch.zeros_like(vector).index_add(0, observed, 1 / noise)
        return prior._of(vector.index_add(0, observed, y / noise), matrix + added.diag())
    rows = torch.cat([measure(torch.ones_like(vector).diag()), y[:, None]], 1)
    rows = whiten(cholesky(noise, "noise"), rows) if noise.dim() == 2 else rows / noise.sqrt()[:, None]
    return prior._of(vector + rows[:, -1] @ rows[:, :-1], matrix + rows[:, :-1].T @ rows[:, :-1])


def naive_fusion(prior: Form, y: Any, noise: Any, observed: Any = None) -> Form:
    """`correlated_fusion` with the prior's correlations dropped: a measurement moves only its own variable.

    Args:
        prior: of n variables, as a `CovarianceForm` or an `InformationForm`.
        y: (m,) measurements.
        noise: their variance: one number, or (m,) of them.
        observed: the variables measured, as a slice, indices or a mask. By default all.

    Returns:
        A Gaussian in the prior's form, with a diagonal matrix.
    """
    y, noise, observed = _read(prior, y, noise, observed)
    if noise.dim() == 2 or observed.dim() == 2:
        raise ValueError("Naive fusion is point by point, so noise and observed cannot be matrices.")
    moments = prior.to_covariance()
    mean, variance = pointwise(Estimate(moments.mean, moments.variance), observed, y / noise, 1 / noise)
    if isinstance(prior, InformationForm):
        return prior._of(mean / variance, (1 / variance).diag())
    return prior._of(mean, variance.diag())


def pointwise(prior: Estimate, places: Tensor, vector: Tensor, precision: Tensor) -> Estimate:
    """Add information to single variables: eqs. (3.71) and (3.72), arranged to allow a variance of zero."""
    vector, precision = (torch.zeros_like(prior.mean).index_add(0, places, part) for part in (vector, precision))
    shrink = 1 / (1 + prior.variance * precision)
    return Estimate(shrink * (prior.mean + prior.variance * vector), shrink * prior.variance)


def _read(prior: Gaussian, y: Any, noise: Any, observed: Any) -> tuple[Tensor, Tensor, Tensor]:
    """y, noise as a vector or a matrix, and observed as indices or a matrix."""
    check_gaussians(prior=prior)
    y, noise = (inputs.as_tensor(*pair).to(prior._vector) for pair in ((y, "y"), (noise, "noise")))
    observed = slice(None) if observed is None else observed
    if not isinstance(observed, slice) and (matrix := inputs.as_tensor(observed, "observed")).dim() > 1:
        observed = matrix.to_dense().to(y)
        if observed.shape[1:] != (len(prior),) or not observed.isfinite().all():
            raise ValueError(f"observed must be finite, with shape (m, {len(prior)}); it has {tuple(observed.shape)}.")
    else:
        observed = prior._indices(observed)
    count, y = len(observed), torch.atleast_1d(y)
    if y.shape != (count,):
        raise ValueError(f"y must have shape ({count},), one for each that is observed, not {tuple(y.shape)}.")
    if not y.isfinite().all():
        raise ValueError(f"y is NaN or infinite in {inputs.name_rows(~y.isfinite())}.")
    noise = noise.reshape(1).expand(count) if noise.numel() == 1 else noise
    if noise.shape not in ((count,), (count, count)):
        raise ValueError(f"noise must be one variance, ({count},) or ({count}, {count}), not {tuple(noise.shape)}.")
    if noise.dim() == 2:
        check_symmetric(noise, "noise")
        cholesky(noise, "noise")
    elif (bad := ~((noise > 0) & noise.isfinite())).any():
        raise ValueError(f"noise is not a positive, finite variance in {inputs.name_rows(bad)}.")
    return y, noise, observed
