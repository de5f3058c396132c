"""The endless even lattice that a map's measurements are summed on, and the part of it that a solve needs."""

import bisect
import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from .axis import LEAST_AROUND, Axis, count_knots, joined_runs
from .cost import solve_bytes
from .elements import FAR, Domain, Elements
from .fields import Field
from .lattice import Lattice, corner_weights

_IMAGE_REACH = 10  # lengthscales
_MOST_IMAGES = 100  # on each side
_OFFSETS = 2**20  # those that covariances are worked out for at once
_FEW_CELLS = 64
_MOST_WIDENINGS = 400  # of a tenth each
_ROOM = 1.05  # a suggested spacing leaves this much, for it moves the cells' edges
_FURTHEST = 2.0**44  # steps from the origin; beyond, float64 no longer places a point within its cell


@dataclasses.dataclass(frozen=True)
class LatticeDomain(Domain):
    """Its local unit is one step on each axis.

    Attributes:
        periods: the steps once around each axis, or None.
        multiples: for each field, how many steps its cells are wide on each axis. Its hat functions are then sums of
            the finest ones, so one set of sums serves all the fields.
        padding: in lengthscales.
    """

    origin: tuple[float, ...]
    steps: tuple[float, ...]
    periods: tuple[int | None, ...]
    multiples: tuple[tuple[int, ...], ...]
    padding: float

    def __post_init__(self) -> None:
        self.__dict__.update(dims=len(self.steps), corners=2 ** len(self.steps))

    @classmethod
    def restored(cls, state: dict[str, Any], tensors: dict[str, Tensor]) -> "LatticeDomain":
        origin, steps, periods = (tuple(state[name]) for name in ("origin", "steps", "periods"))
        return cls(origin, steps, periods, tuple(map(tuple, state["multiples"])), state["padding"])

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"type": "lattice", **dataclasses.asdict(self)}, {}

    def local(self, x: Tensor) -> Tensor:
        return ((x - x.new_tensor(self.origin)) / x.new_tensor(self.steps)).clamp(-FAR, FAR)

    def local_field(self, field: Field) -> Field:
        return field.in_units(field.axes.new_tensor(self.steps))

    def locate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        if len(points) and points.abs().max() > _FURTHEST:
            raise ValueError(
                f"A measurement lies {points.abs().max().item():.2g} lattice steps from the origin, where float64 "
                "cannot place it. Nothing was changed. Remove no-data markers, or subtract a nearby origin."
            )
        cells = (points.detach() + 1e-9).floor()  # a point on a node has one cell, however it was rounded
        shares = (points - cells).clamp(min=0)
        columns = [own % period if period else own for own, period in zip(cells.long().T, self.periods, strict=True)]
        return torch.stack(columns, 1), corner_weights(shares.unbind(1))

    def corner_points(self, cells: Tensor) -> Tensor:
        points = (cells[:, None] + cells.new_tensor(list(itertools.product((0, 1), repeat=self.dims)))).double()
        return points * points.new_tensor(self.steps) + points.new_tensor(self.origin)

    def widened(self, extent: list[np.ndarray], cells: Tensor) -> list[np.ndarray]:
        """For each axis, the (k, 2) first and last knots of the runs that hold data."""
        columns = [np.unique(column).astype(np.float64) for column in cells.cpu().numpy().T]
        held = extent or [np.empty((0, 2))] * self.dims
        return [_covering(runs, column) for runs, column in zip(held, columns, strict=True)]

    def unresolved(self, points: Tensor, fields: list[Field]) -> Tensor:
        shares, errors = points - points.detach().floor(), [points.new_zeros(())] * self.dims
        for field, multiples in zip(fields, self.multiples, strict=True):
            for axis in (axis for axis, multiple in enumerate(multiples) if multiple == 1):
                errors[axis] = errors[axis] + field.midpoint_error(axis, points.new_ones(()))
        return 4 * (shares * (1 - shares)) @ torch.stack(errors)

    def covariance(self, fields: list[Field], offsets: Tensor) -> Tensor:
        """On a periodic axis, a point is correlated with all the images of another."""
        if not any(self.periods):
            return super().covariance(fields, offsets)
        return torch.stack([field.variance * self._over_images(field, offsets) for field in fields]).sum(0)

    def _over_images(self, field: Field, offsets: Tensor) -> Tensor:
        columns, shifts, weight = list(offsets.unbind(-1)), [[0.0]] * self.dims, 1.0
        for axis, (period, length) in enumerate(zip(self.periods, field.lengths.tolist(), strict=True)):
            if not period:
                continue
            # Images far closer than a lengthscale add up to an integral, which fewer of them give as well.
            stride = max(period, _IMAGE_REACH * length / _MOST_IMAGES)
            count, weight = math.ceil(_IMAGE_REACH * length / stride), weight * stride / period
            columns[axis] = ((columns[axis] + period / 2).remainder(period) - period / 2) * (stride == period)
            shifts[axis] = [stride * image for image in range(-count, count + 1)]
        offsets, images = torch.stack(columns, -1)[..., None, :], offsets.new_tensor(list(itertools.product(*shifts)))
        parts = images.split(max(1, _OFFSETS // max(1, offsets.numel())))
        return weight * functools.reduce(torch.add, (field.correlation(offsets + part).sum(-1) for part in parts))

    @property
    def finest(self) -> int:
        return min(range(len(self.multiples)), key=lambda number: math.prod(self.multiples[number]))

    def elements(self, extent: list[np.ndarray], fields: list[Field], device: torch.device) -> list[Elements]:
        lattices: list[Elements] = []
        for field, multiples in zip(fields, self.multiples, strict=True):
            axes = [
                Axis.periodic(period, step, device) if period else Axis.around(runs, step, length, self.padding, device)
                for runs, period, step, length in zip(
                    extent, self.periods, multiples, field.lengths.tolist(), strict=True
                )
            ]
            lattices.append(Lattice(axes, multiples, device))
        return lattices

    def shapes(self, extent: list[np.ndarray], fields: list[Field], coarsening: float = 1) -> list[list[float]]:
        """About the knots on each axis of each field, if the steps were `coarsening` times as long."""
        return [
            [
                max(period / step / coarsening, LEAST_AROUND)
                if period
                else count_knots(runs / coarsening, step, length / coarsening, self.padding)
                for runs, period, step, length in zip(
                    extent, self.periods, multiples, field.lengths.tolist(), strict=True
                )
            ]
            for field, multiples in zip(fields, self.multiples, strict=True)
        ]

    def needed_bytes(self, extent: list[np.ndarray], fields: list[Field], coarsening: float = 1) -> float:
        loops = sum(map(bool, self.periods))
        return solve_bytes(self.shapes(extent, fields, coarsening), fields, loops)

    def check_size(self, extent: list[np.ndarray], fields: list[Field], memory_limit: float, copies: float = 1) -> None:
        if (needed := copies * self.needed_bytes(extent, fields)) <= memory_limit:
            return
        advice = "Raise the limit."
        if steps := self._fitting_steps(extent, fields, memory_limit / copies):
            spacing = ", ".join(dict.fromkeys(f"{step:g}" for step in steps))
            advice = f"A spacing of {spacing} would fit. Or raise the limit, or look for stray coordinates."
        shape = " x ".join(f"{count:,.0f}" for count in self.shapes(extent, fields)[self.finest])
        raise MapSizeError(
            f"At a spacing of {', '.join(dict.fromkeys(f'{step:.3g}' for step in self.steps))} the lattice would have "
            f"{shape} nodes and take about {format_bytes(needed)} to solve, and the memory limit is "
            f"{format_bytes(memory_limit)}. Nothing was changed. {advice}"
        )

    def _fitting_steps(self, extent: list[np.ndarray], fields: list[Field], memory_limit: float) -> list[float] | None:
        """About the shortest steps of two digits at which the same data would fit."""

        def steps_at(power: int) -> list[float]:
            return [float(f"{step * 1.1**power:.2g}") for step in self.steps]

        def fits(power: int) -> bool:
            ratios = np.divide(steps_at(power), self.steps)
            # The coarser fields' cells do not widen with the steps. They narrow, to stay a power of two of them.
            multiples = 2 ** np.floor(np.log2(self.multiples / ratios).clip(0))
            periods = [p and max(round(p / ratio), LEAST_AROUND) for p, ratio in zip(self.periods, ratios, strict=True)]
            multiples = np.minimum(multiples, [period // LEAST_AROUND if period else np.inf for period in periods])
            wider = dataclasses.replace(self, periods=tuple(periods), multiples=tuple(map(tuple, multiples.tolist())))
            scaled = [field.in_units(field.axes.new_tensor(ratios.tolist())) for field in fields]
            runs = [own / ratio + [0, 1e-6] for own, ratio in zip(extent, ratios, strict=True)]
            return _ROOM * wider.needed_bytes(runs, scaled) <= memory_limit

        power = bisect.bisect_left(range(_MOST_WIDENINGS), True, lo=1, key=fits)
        return steps_at(power) if power < _MOST_WIDENINGS else None


def _covering(runs: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The same array if it already covers the cells, which is found in a time that hardly depends on its length."""
    if len(runs):
        rows = [bisect.bisect_right(runs[:, 0], cell) - 1 for cell in cells[:_FEW_CELLS].tolist()]
        if len(rows) == len(cells) and min(rows, default=0) >= 0 and (cells < runs[rows, 1]).all():
            return runs
    return joined_runs(np.concatenate([runs, cells[:, None] + [0.0, 1.0]]))
