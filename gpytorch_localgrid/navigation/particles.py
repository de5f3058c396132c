"""Weighted samples of a state. Random numbers are drawn on the generator's device, so a seed means one thing."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Particles(NamedTuple):
    states: Tensor  # (n, s)
    log_weights: Tensor  # (n,), normalised

    @classmethod
    def even(cls, states: Tensor) -> "Particles":
        return cls(states, states.new_full((len(states),), -math.log(len(states))))

    @property
    def weights(self) -> Tensor:
        return self.log_weights.exp()

    @property
    def effective_size(self) -> float:
        return 1 / float(self.weights.detach().square().sum())

    @property
    def depleted(self) -> bool:
        return self.effective_size < len(self.states) / 2

    def weighed(self, log_likelihood: Tensor) -> tuple["Particles", Tensor]:
        """By Bayes' rule; and the log evidence, which is the reading's likelihood under the old weights."""
        if log_likelihood.shape != self.log_weights.shape:
            raise ValueError(
                f"log_likelihood must give one number per state, ({len(self.states)},), "
                f"not {tuple(log_likelihood.shape)}."
            )
        joint = self.log_weights + log_likelihood
        evidence = joint.logsumexp(0)
        if not evidence.isfinite():
            raise ValueError("The reading's likelihood is NaN or infinite for some particle, or zero for all of them.")
        return Particles(self.states, joint - evidence), evidence

    def resampled(self, generator: torch.Generator, count: int | None = None) -> tuple["Particles", Tensor]:
        """With even weights; and the index of each one's ancestor."""
        indices = systematic(self.weights.detach(), count or len(self.states), generator)
        inherited, even = self.log_weights[indices], Particles.even(self.states[indices])
        # The difference is zero, but carries the gradient of having been chosen (Scibior and Wood's estimator).
        return even._replace(log_weights=even.log_weights + (inherited - inherited.detach())), indices


def systematic(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` indices, each as often as its weight says, rounded up or down."""
    edges = weights.cpu().cumsum(0).to(weights.device)  # CUDA's cumsum is not deterministic
    comb = (torch.arange(count, device=edges.device) + uniform(edges[0], generator)) * (edges[-1] / count)
    return torch.searchsorted(edges, comb, right=True).clamp(max=len(edges) - 1)


def moments(states: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the covariance. Offsets from one state keep the digits of large coordinates."""
    offsets = states - states[0]
    mean = weights @ offsets
    return states[0] + mean, (offsets - mean).T @ (weights[:, None] * (offsets - mean))


def normal(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=generator.device).to(like.device)


def uniform(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=generator.device).to(like.device)
