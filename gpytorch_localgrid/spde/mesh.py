"""Linear finite elements on the user's triangulation, with a free boundary. All fields share its vertices."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from ..sparse.pattern import Pairs
from .cost import mesh_bytes
from .elements import FAR, Domain, Elements, Hats
from .fields import Field
from .triangles import Triangles, read_mesh


class MeshDomain(Domain):
    """Its local coordinates are the user's, less those of the first vertex."""

    dims, corners = 2, 3

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        self.vertices, self.triangles = vertices, Triangles(vertices - vertices[0], triangles)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MeshDomain)
            and np.array_equal(self.vertices, other.vertices)
            and np.array_equal(self.triangles.corners, other.triangles.corners)
        )

    @classmethod
    def restored(cls, state: dict[str, Any], tensors: dict[str, Tensor]) -> "MeshDomain":
        return cls(*read_mesh((tensors["vertices"], tensors["triangles"])))

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        arrays = {"vertices": self.vertices, "triangles": self.triangles.corners}
        return {"type": "mesh"}, {name: torch.from_numpy(array) for name, array in arrays.items()}

    def local(self, x: Tensor) -> Tensor:
        return (x - x.new_tensor(self.vertices[0].tolist())).clamp(-FAR, FAR)

    def local_field(self, field: Field) -> Field:
        return field

    def locate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        cells = self.triangles.find(points.detach().cpu().numpy())
        if len(outside := np.flatnonzero(cells < 0)):
            raise ValueError(
                f"{len(outside):,} of the measurements lie outside the mesh, the first at "
                f"{(points[outside[0]].detach().cpu().numpy() + self.vertices[0]).tolist()}. Nothing was changed. "
                "The mesh should reach a few lengthscales past all data."
            )
        return torch.from_numpy(cells[:, None]).to(points.device), self.triangles.weights(cells, points)

    def corner_points(self, cells: Tensor) -> Tensor:
        return torch.from_numpy(self.vertices[self.triangles.corners[cells[:, 0].cpu().numpy()]]).to(cells.device)

    def elements(self, extent: list[np.ndarray], fields: list[Field], device: torch.device) -> list[Elements]:
        return [Mesh(self.triangles, device)] * len(fields)

    def condition(self, field: Field) -> tuple[float, list[float]]:
        """About how many times rounding errors in the precision grow in the variances, and the vertex most to blame.

        It is the precision's diagonal in units of the prior variance, summed over a lengthscale's square.
        """
        triangles, size = self.triangles, len(self.vertices)
        stiffness = np.square(triangles.slopes @ np.array(field.axes.tolist())).sum(-1) * triangles.areas[:, None]
        mass = triangles.masses()
        ratios = 1 + np.bincount(triangles.corners.ravel(), stiffness.ravel(), size) / mass
        diagonal = mass * ratios**field.order * (field.variance / field.forcing).item()
        squares = np.unique(np.floor(triangles.vertices / field.lengths.tolist()) @ [1, 1j], return_inverse=True)[1]
        return np.bincount(squares, diagonal).max(), self.vertices[diagonal.argmax()].tolist()

    def check_size(self, extent: list[np.ndarray], fields: list[Field], memory_limit: float, copies: float = 1) -> None:
        if (needed := copies * mesh_bytes(len(self.vertices), fields)) > memory_limit:
            raise MapSizeError(
                f"A mesh of {len(self.vertices):,} vertices would take about {format_bytes(needed)} to solve, and the "
                f"memory limit is {format_bytes(memory_limit)}. Nothing was changed. Make its edges "
                f"{math.sqrt(needed / memory_limit) * 1.1:.2g} times as long, or raise the limit."
            )


class Mesh(Elements):
    """Matrices are held as their entries on both sides of the diagonal, row by row."""

    def __init__(self, triangles: Triangles, device: torch.device) -> None:
        self.size, self._triangles, self._device = len(triangles.vertices), triangles, device
        rows, columns = np.repeat(triangles.corners, 3, 1).ravel(), np.tile(triangles.corners, 3).ravel()
        keys, places = np.unique(rows * self.size + columns, return_inverse=True)
        self._keys, self._places = [keys], self._tensor(places)
        self._products: list[tuple[Tensor, Tensor, Tensor]] = []

    def hats(self, points: Tensor, field: Field) -> Hats:
        """Outside, the field is conditioned on its value at the nearest point of the boundary."""
        triangles = self._triangles
        cells = triangles.find(points.detach().cpu().numpy())
        nearest, inside = points, points.new_ones(len(points))
        beyond = 0 * inside
        if len(outside := np.flatnonzero(cells < 0)):
            rows = self._tensor(outside)
            cells[outside], landed, clear = triangles.nearest_on_boundary(points[rows])
            kept = (math.pi / 2 * clear).sin() * field.correlation(points[rows] - landed)
            nearest, inside = points.index_put((rows,), landed), inside.index_put((rows,), kept)
            beyond = beyond.index_put((rows,), (1 - kept.square()).clamp(min=1e-30).sqrt())
        weights = inside[:, None] * triangles.weights(cells, nearest)
        return Hats(self._tensor(triangles.corners[cells]), weights, beyond, 0 * inside)

    def at_corners(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        identity = torch.eye(3, dtype=torch.float64, device=self._device)
        return self._tensor(self._triangles.corners)[cells[:, 0]], identity.expand(len(cells), 3, 3)

    def pairs(self, order: int, rotated: bool) -> Pairs:
        rows, columns = self._entries(order)
        return rows[rows >= columns], columns[rows >= columns]

    def power(self, field: Field, order: int) -> Tensor:
        slopes, areas = self._tensor(self._triangles.slopes) @ field.axes, self._tensor(self._triangles.areas)
        blocks = areas[:, None, None] * (slopes @ slopes.mT + torch.eye(3, device=self._device).double() / 3)
        values = blocks.new_zeros(len(self._keys[0])).index_add(0, self._places, blocks.flatten())
        (rows, columns), scaled = self._entries(order), values / self.mass()[self._tensor(self._entries(1)[0])]
        for keys, (left, right, places) in zip(self._keys[1:order], self._products, strict=False):
            values = values.new_zeros(len(keys)).index_add(0, places, values[left] * scaled[right])
        return values[self._tensor(np.flatnonzero(rows >= columns))]

    def mass(self) -> Tensor:
        return self._tensor(self._triangles.masses())

    def overlaps(self, other: "Mesh") -> Pairs:
        return self._entries(1)

    def positions(self, all_fields: Sequence["Mesh"]) -> np.ndarray:
        return self._triangles.vertices

    def _entries(self, order: int) -> Pairs:
        """Also lists which entries are multiplied for each power up to this one, and where their product goes."""
        rows, columns = np.divmod(self._keys[0], self.size)
        starts = np.searchsorted(rows, np.arange(self.size + 1))
        while len(self._keys) < order:
            first, middle = np.divmod(self._keys[-1], self.size)
            counts = np.diff(starts)[middle]
            left = np.repeat(np.arange(len(first)), counts)
            right = np.arange(len(left)) + (starts[middle] - np.cumsum(counts) + counts)[left]
            keys, places = np.unique(first[left] * self.size + columns[right], return_inverse=True)
            self._keys.append(keys)
            self._products.append((self._tensor(left), self._tensor(right), self._tensor(places)))
        return np.divmod(self._keys[order - 1], self.size)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device)
