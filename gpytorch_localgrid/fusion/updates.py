"""Pass what one submap knows to its neighbour: algorithms 2, 3, 6 and 7 of Sun's thesis.

All four are one step. The receiving submap takes the other's marginal on the variables that they share, and keeps its
own distribution of the rest given those. That is exact if the shared variables make the two submaps, and their
measurements, conditionally independent. Two submaps do not hold enough to tell whether they do.
"""

from numbers import Integral
from typing import Any

from .gaussians import Form, Gaussian, check_gaussians


def forward_update(previous: Gaussian, submap: Form, shared: int) -> Form:
    """Start a submap with all that the one before it knows.

    Args:
        previous: the submap before, with its measurements fused. It can be in either form.
        submap: the prior of this one, as a marginal of the whole map's. The result is in its form.
        shared: how many variables end `previous` and start `submap`, in the same order.

    Raises:
        ValueError: if `shared` is under 1, or more than either submap has.
        NotPSDError: if the shared variables' covariance is singular.
    """
    check_gaussians(previous=previous, submap=submap)
    check_shared(shared, previous, submap)
    return submap._with_marginal(first(shared), previous.marginal(last(previous, shared)))


def backward_update(following: Gaussian, submap: Form, shared: int) -> Form:
    """Correct a submap with the measurements that came after it.

    Args:
        following: the next submap, which already holds every measurement. It can be in either form.
        submap: this one, as it was when it was passed forward. The result is in its form.
        shared: how many variables end `submap` and start `following`, in the same order.

    Raises:
        ValueError: if `shared` is under 1, or more than either submap has.
        NotPSDError: if the shared variables' covariance is singular.
    """
    check_gaussians(following=following, submap=submap)
    check_shared(shared, following, submap)
    return submap._with_marginal(last(submap, shared), following.marginal(first(shared)))


def forward_prediction(known: Gaussian, prior: Form) -> Form:
    """Carry an estimate to new points, without the measurements that made it: section 4.4.1 of the thesis.

    It is exact if those measurements depended only on the known variables.

    Args:
        known: the estimate of some variables.
        prior: the joint prior of those, followed by the new ones. The result is the new ones, in its form.
    """
    check_gaussians(known=known, prior=prior)
    if len(known) > len(prior):
        raise ValueError(f"prior must start with the {len(known)} known variables, but it has only {len(prior)}.")
    return forward_update(known, prior, len(known)).marginal(slice(len(known), None))


def first(count: int) -> slice:
    return slice(0, count)


def last(submap: Gaussian, count: int) -> slice:
    return slice(len(submap) - count, len(submap))


def check_shared(shared: Any, *submaps: Gaussian) -> None:
    most = min(map(len, submaps))
    if not (isinstance(shared, Integral) and 1 <= int(shared) <= most):
        raise ValueError(f"shared must be a whole number of variables from 1 to {most}, not {shared!r}.")
