"""Readings grouped by the pose that they were taken in."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs import as_tensor


class PoseErrors(NamedTuple):
    """For all the `total` poses that were given. Covariances are one matrix, or one per pose."""

    total: int
    input_covar: Tensor
    orientation_covar: Tensor | None
    centres: Tensor | None

    def check(self, dims: int) -> None:
        for name, matrix in (("input_covar", self.input_covar), ("orientation_covar", self.orientation_covar)):
            if matrix is not None and matrix.dim() == 3 and len(matrix) != self.total:
                raise ValueError(f"{name} holds {len(matrix):,} matrices, but there are {self.total:,} poses.")
        if self.input_covar.shape[-1] != dims:
            raise ValueError(f"x is {dims}-D, but input_covar has shape {tuple(self.input_covar.shape)}.")
        if self.centres is not None and not (
            self.centres.shape == (self.total, dims) and self.centres.isfinite().all()
        ):
            raise ValueError(f"centres must be finite and of shape ({self.total}, {dims}), one row per pose.")


class Poses(NamedTuple):
    """Each tensor has a row per pose. A pose with fewer sensors than others repeats its last, with no precision."""

    x: Tensor  # (poses, sensors, d)
    y: Tensor  # (poses, sensors, outputs)
    precision: Tensor  # (poses, sensors)
    centres: Tensor
    input_covar: Tensor
    orientation_covar: Tensor | None

    @classmethod
    def of(cls, x: Tensor, y: Tensor, precision: Tensor, numbers: Tensor, errors: PoseErrors) -> "Poses":
        """From flat rows, and each one's pose among those of `errors`."""
        order = numbers.argsort(stable=True)
        present, counts = numbers[order].unique_consecutive(return_counts=True)
        sensors = torch.arange(int(counts.max()), device=numbers.device)
        rows = order[(counts.cumsum(0) - counts)[:, None] + sensors.minimum(counts[:, None] - 1)]
        real = sensors < counts[:, None]
        shifts, turns = (
            matrix if matrix is None else matrix.expand(errors.total, -1, -1)[present]
            for matrix in (errors.input_covar, errors.orientation_covar)
        )
        centres = (pose_middles(x, numbers, errors.total) if errors.centres is None else errors.centres)[present]
        return cls(x[rows], y[rows], precision[rows] * real, centres, shifts, turns)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        return len(self.x)

    def part(self, rows: slice) -> "Poses":
        parts: list[Any] = [tensor if tensor is None else tensor[rows].clone() for tensor in self]
        return Poses(*parts)

    def followed_by(self, other: "Poses") -> "Poses":
        sensors = max(self.x.shape[1], other.x.shape[1])
        pairs = zip(self._widened(sensors), other._widened(sensors), strict=True)
        parts: list[Any] = [None if one is None else torch.cat([one, two]) for one, two in pairs]  # type: ignore[list-item]
        return Poses(*parts)

    def _widened(self, sensors: int) -> "Poses":
        places = torch.arange(sensors, device=self.x.device)
        rows = places.clamp(max=self.x.shape[1] - 1)
        return self._replace(x=self.x[:, rows], y=self.y[:, rows], precision=self.precision[:, rows] * (rows == places))


def pose_middles(x: Tensor, numbers: Tensor, count: int) -> Tensor:
    sums = x.new_zeros(count, x.shape[1]).index_add_(0, numbers, x)
    return sums / numbers.bincount(minlength=count).clamp(min=1)[:, None]


def pose_numbers(groups: Any, rows: int) -> Tensor:
    """0, 1, ... on the CPU, in the order of the labels."""
    labels = groups.detach().cpu().numpy() if isinstance(groups, Tensor) else np.asarray(groups)
    if labels.dtype.kind == "O" and not all(isinstance(label, str) for label in labels.flat):
        labels = as_tensor(labels, "groups").numpy()
    if labels.shape != (rows,) or (labels != labels).any():
        raise ValueError(f"groups must hold one label for each of the {rows:,} rows, and none of them NaN.")
    return torch.from_numpy(np.unique(labels, return_inverse=True)[1])
