"""The local prediction of Viset, Helmons and Kok, eq. (12): each query solves its own window from scratch."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from ..grid.basis import VECTOR, WORKSPACE
from ..grid.blocks import window_block
from ..grid.footprint import Footprint, box, flatten, on_device, padded_tile
from ..grid.groups import group_by_tile
from ..grid.profile import KernelProfile
from ..grid.store import InformationStore
from ..grid.tiles import gather
from ..grid.truncated import TruncatedKernelBasis
from .cholesky import IndefiniteError


@dataclass(frozen=True)
class LocalPrediction:
    """Ask `LocalGridGP` for the published method in place of its default, to compare the two.

    It takes the weights outside a query's window to be zero, which puts its mean several posterior
    standard deviations from the exact GP's when the data are precise. It has no joint covariance.

    Args:
        window_radius: the paper's r*, in lengthscales. A query uses the nodes within this distance along each axis.
        basis_radius: the paper's r, in lengthscales, at which each basis function is cut off. By default
            twice `window_radius`, as in the paper's experiments.
    """

    window_radius: float = 3.0
    basis_radius: float | None = None

    def __post_init__(self) -> None:
        for name in ("window_radius", "basis_radius"):
            value = getattr(self, name)
            if value is None and name == "basis_radius":
                continue
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{name} must be a positive number of lengthscales, not {value!r}.")
            object.__setattr__(self, name, float(value))  # NumPy's numbers could not be saved


def published_basis(profile: KernelProfile, steps: np.ndarray, settings: LocalPrediction) -> TruncatedKernelBasis:
    spacing = float((steps / profile.lengths).mean())
    radius, window = (settings.basis_radius or 2 * settings.window_radius) / spacing, settings.window_radius / spacing
    if min(radius, window) < 1:
        raise ValueError(f"The radii of {settings} must be at least the lattice spacing, {spacing:.2g} lengthscales.")
    if (2 * max(radius, window) + 5) ** profile.dims > 8000:
        raise ValueError(
            f"{settings} at a spacing of {spacing:.2g} lengthscales couples too many nodes in {profile.dims}-D. "
            "Use smaller radii or a wider spacing."
        )
    return TruncatedKernelBasis(profile, steps, radius, math.floor(2 * min(radius, window)))


def predict(store: InformationStore, points: Tensor, settings: LocalPrediction) -> tuple[Tensor, Tensor]:
    """Means and variances at (n, d) points in lattice coordinates; differentiable."""
    basis = store.basis
    assert isinstance(basis, TruncatedKernelBasis)
    radius = settings.window_radius / basis.spacing
    # Every window fits in one box; the nodes of the box that are too far from a query are masked.
    cover, shape = padded_tile(basis.dims, math.ceil(radius) + 2), box(0, math.floor(2 * radius), basis.dims)
    kernel = on_device(basis.correlations(shape) + 1e-10 * np.eye(len(shape)), points)
    at_nodes = kernel * on_device(np.abs(shape[:, None] - shape).max(-1) <= basis.radius, points)
    identity = torch.eye(len(shape), dtype=points.dtype, device=points.device)
    groups, vectors, answers = group_by_tile(points), Footprint(cover.nodes, VECTOR), []
    for number, tile in enumerate(groups.tiles):
        information = window_block(store, tile[None], cover).triu()
        information = information + information.triu(1).T
        vector = gather(store.nodes.data, store.nodes.locate(tile[None], vectors), vectors)[0]
        for rows in groups.rows(number, WORKSPACE // len(shape) ** 2):
            local = groups.local[rows]
            centres = local.detach().cpu().numpy()[:, None]
            nodes = np.ceil(centres - radius).astype(np.int64) + shape
            inside = on_device((nodes - centres <= radius).all(-1), local)
            pairs = inside[:, :, None] & inside[:, None, :]
            place = on_device(flatten(nodes - cover.low, cover.side), local)

            prior = torch.where(pairs, kernel, identity)
            if basis.radius < 2 * radius:  # eq. (25); otherwise it reduces to the kernel matrix
                truncated = torch.where(pairs, at_nodes, identity)
                prior = truncated @ torch.linalg.solve(prior, truncated)
            values = basis.evaluate(local, cover).gather(1, place) * inside
            posterior = prior + information[place[:, :, None], place[:, None, :]] * pairs
            solved, failed = torch.linalg.solve_ex(torch.stack([posterior, prior]), values.expand(2, -1, -1)[..., None])
            if failed.any():
                raise IndefiniteError
            remaining, explained = (solved[..., 0] * values).sum(-1)
            variance = remaining + (basis.profile.variance - explained).clamp(min=0)
            answers.append(torch.stack([(solved[0, ..., 0] * vector[place]).sum(-1), variance], 1))
    mean, variance = groups.unsort(torch.cat(answers)).T
    return mean, variance
