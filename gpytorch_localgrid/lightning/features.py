"""Run a feature extractor so that the map's positions and its queries agree, and notice when it has changed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._precision import without_autocast
from .ranks import Ranks


def extract(extractor: nn.Module | None, x: Any, device: torch.device) -> Any:
    """Autocast is turned off, because 16 bits cannot place a point on a map."""
    if extractor is None:
        return x
    with without_autocast(device):
        features = extractor(x)
    if not isinstance(features, Tensor) or features.dim() == 0 or (features.dim() > 1 and features.shape[-1] > 3):
        found = f"shape {tuple(features.shape)}" if isinstance(features, Tensor) else f"a {type(features).__name__}"
        raise ValueError(f"The feature extractor must return 1 to 3 coordinates for each point, but it gave {found}.")
    return features


@contextmanager
def evaluating(network: nn.Module | None) -> Iterator[None]:
    """Without dropout or batch statistics."""
    modes = [] if network is None else [(part, part.training) for part in network.modules()]
    try:
        if network is not None:
            network.eval()
        yield
    finally:
        for part, mode in modes:
            part.training = mode


@torch.no_grad()
def share_buffers(extractor: nn.Module | None, ranks: Ranks) -> None:
    """Each rank's batch statistics drift from the first's until DDP next broadcasts them, which may be too late."""
    if extractor is not None and ranks.size > 1:
        buffers = list(extractor.buffers())
        for own, first in zip(buffers, ranks.broadcast(buffers), strict=True):
            own.copy_(first)


def signature(extractor: nn.Module | None) -> list[float]:
    """Two sums over each of its tensors."""
    state = {} if extractor is None else extractor.state_dict()
    tensors = (value.double().nan_to_num(0, 0, 0) for value in state.values() if isinstance(value, Tensor))
    sums = [total for tensor in tensors for total in (tensor.sum(), tensor.norm())]
    return torch.stack(sums).tolist() if sums else []


def has_signature(extractor: nn.Module | None, expected: list[float]) -> bool:
    """Up to the order of summation, which depends on the device."""
    own = signature(extractor)
    return len(own) == len(expected) and all(
        math.isclose(one, other, rel_tol=1e-11, abs_tol=1e-11) for one, other in zip(own, expected, strict=True)
    )
