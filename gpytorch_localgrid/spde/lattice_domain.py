"""The endless even lattice that a map's measurements are summed on, and the part of it that a solve needs."""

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
from .elements import Domain, Elements
from .fields import Field
from .lattice import Lattice, corner_weights

_IMAGE_REACH = 10  # lengthscales
_MOST_IMAGES = 100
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
        return (x - x.new_tensor(self.origin)) / x.new_tensor(self.steps)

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
        runs = [np.unique(column)[:, None] + np.array([0.0, 1.0]) for column in cells.cpu().numpy().T]
        return [joined_runs(np.concatenate([own, *extent[axis : axis + 1]])) for axis, own in enumerate(runs)]

    def unresolved(self, points: Tensor, fields: list[Field]) -> Tensor:
        shares, field = points - points.detach().floor(), fields[self.finest]
        errors = [field.midpoint_error(axis, points.new_ones(())) for axis in range(self.dims)]
        return 4 * (shares * (1 - shares)) @ torch.stack(errors)

    def covariance(self, fields: list[Field], offsets: Tensor) -> Tensor:
        """On a periodic axis, a point is correlated with all the images of another."""
        shifts, reach = [], _IMAGE_REACH * max(field.lengths.max().item() for field in fields)
        for period in self.periods:
            count = min(math.ceil(reach / period), _MOST_IMAGES) if period else 0
            shifts.append([(period or 0.0) * image for image in range(-count, count + 1)])
        columns = zip(offsets.unbind(-1), self.periods, strict=True)
        offsets = torch.stack([own - p * (own.detach() / p).round() if p else own for own, p in columns], -1)
        images = (Domain.covariance(self, fields, offsets + offsets.new_tensor(s)) for s in itertools.product(*shifts))
        return functools.reduce(torch.add, images)

    @property
    def finest(self) -> int:
        return min(range(len(self.multiples)), key=lambda number: math.prod(self.multiples[number]))

    def elements(self, extent: list[np.ndarray], fields: list[Field], device: torch.device) -> list[Elements]:
        lattices: list[Elements] = []
        for number, (field, multiples) in enumerate(zip(fields, self.multiples, strict=True)):
            axes = [
                Axis.periodic(period, step, device) if period else Axis.around(runs, step, length, self.padding, device)
                for runs, period, step, length in zip(
                    extent, self.periods, multiples, field.lengths.tolist(), strict=True
                )
            ]
            lattices.append(Lattice(axes, multiples, number == self.finest, device))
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

    def check_size(self, extent: list[np.ndarray], fields: list[Field], memory_limit: float, copies: int = 1) -> None:
        if (needed := copies * self.needed_bytes(extent, fields)) <= memory_limit:
            return
        advice = "Raise the limit."
        for coarsening in (1.2**power for power in range(1, 200)):
            # Rounding the spacing to two digits, and other fields' cells that narrow with it, need some room.
            if copies * self.needed_bytes(extent, fields, coarsening / 1.1) <= memory_limit:
                spacing = ", ".join(dict.fromkeys(f"{step * coarsening:.2g}" for step in self.steps))
                advice = f"A spacing of {spacing} would fit. Or raise the limit, or look for stray coordinates."
                break
        shape = " x ".join(f"{count:,.0f}" for count in self.shapes(extent, fields)[self.finest])
        raise MapSizeError(
            f"At a spacing of {', '.join(dict.fromkeys(f'{step:.3g}' for step in self.steps))} the lattice would have "
            f"{shape} nodes and take about {format_bytes(needed)} to solve, and the memory limit is "
            f"{format_bytes(memory_limit)}. Nothing was changed. {advice}"
        )
