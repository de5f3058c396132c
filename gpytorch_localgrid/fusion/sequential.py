"""Join local maps of one data set: algorithm 4 and appendix H of Sun's thesis."""

from collections.abc import Sequence, Sized
from typing import Any

import torch

from .chain import backwards
from .gaussians import Estimate, Gaussian, InformationForm, check_gaussians
from .updates import backward_update, check_shared, first, last


def sequential_mapping(
    submaps: Sequence[Gaussian], shared: int | Sequence[int], *, priors: Sequence[Gaussian] | None
) -> Estimate:
    """Join a chain of local posteriors, each from its own measurements and perhaps its own hyperparameters.

    Each submap fuses its predecessor's estimate of the shared variables as if it were a measurement, and backward
    updates then correct the chain. Both estimates hold the prior of those variables, so it would count twice.

    Args:
        submaps: in order. Each is read up to twice and then dropped, so the sequence can make them on demand.
        shared: how many variables end one submap and start the next: one number, or one for each overlap.
        priors: the prior of each overlap's variables, which is divided out. The result is then exact if the submaps
            have one prior that the overlaps make conditionally independent, and each measurement is in one submap.
            None gives the published algorithm, which is overconfident around the overlaps unless the prior is flat.

    Returns:
        The mean and variance of every variable once, in order.
    """
    _check_sequence(submaps, "submaps")
    overlaps = len(submaps) - 1
    if overlaps < 0:
        raise ValueError("submaps must hold at least one submap.")
    counts: Any = shared if isinstance(shared, Sized) else [shared] * overlaps
    if priors is not None:
        _check_sequence(priors, "priors")
    for name, values in (("shared", counts), ("priors", priors)):
        if values is not None and len(values) != overlaps:
            raise ValueError(f"{name} must have an entry for each of the {overlaps} overlaps, not {len(values)}.")

    def fused(number: int, message: InformationForm | None) -> Gaussian:
        check_gaussians(**{f"submaps[{number}]": (submap := submaps[number])})
        for count in counts[max(number - 1, 0) : number + 1]:
            check_shared(count, submap)
        if message is None:
            return submap
        own = submap.marginal(part := first(len(message))).to_information()
        return submap._with_marginal(part, own._of(own.vector + message.vector, own.matrix + message.matrix))

    def forward(number: int, message: InformationForm | None) -> InformationForm:
        submap = fused(number, message)
        message = submap.marginal(last(submap, counts[number])).to_information()
        if priors is None:
            return message
        check_gaussians(**{f"priors[{number}]": (given := priors[number])})
        if len(given) != len(message):
            raise ValueError(f"priors[{number}] must be of the {len(message)} shared variables, not of {len(given)}.")
        prior = given.to_information()
        return message._of(message.vector - prior.vector, message.matrix - prior.matrix)

    parts, following = [], None
    for number, message in backwards(forward, len(submaps)):
        submap = fused(number, message).to_covariance()
        if following is not None:
            submap = backward_update(following, submap, counts[number])
        start = 0 if message is None else len(message)
        parts.append(torch.stack([submap.mean[start:], submap.variance[start:]]))
        following = submap.marginal(first(start))
    return Estimate(*torch.cat(parts[::-1], 1))


def _check_sequence(values: Any, name: str) -> None:
    if not (isinstance(values, Sized) and hasattr(values, "__getitem__")):
        raise TypeError(f"{name} must be a list or another sequence of Gaussians, not a {type(values).__name__}.")
