"""The geometry of a triangulation: its checks, and the triangle that a point lies in."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor


def read_mesh(mesh: Any) -> tuple[np.ndarray, np.ndarray]:
    """Copies of the vertices and triangles of a pair of arrays, a SciPy `Delaunay` or a Matplotlib `Triangulation`."""
    if hasattr(mesh, "simplices"):
        mesh = mesh.points, mesh.simplices
    elif hasattr(mesh, "get_masked_triangles"):
        mesh = np.c_[mesh.x, mesh.y], mesh.get_masked_triangles()
    if not (isinstance(mesh, tuple | list) and len(mesh) == 2):
        raise TypeError("mesh must be (vertices, triangles), a SciPy Delaunay or a Matplotlib Triangulation.")
    vertices, triangles = (np.asarray(part.detach().cpu() if isinstance(part, Tensor) else part) for part in mesh)
    if vertices.shape[1:] != (2,) or triangles.shape[1:] != (3,) or not len(triangles):
        raise ValueError(
            f"A mesh has (n, 2) vertices and (m, 3) triangles, not {vertices.shape} and {triangles.shape}."
        )
    if triangles.dtype.kind not in "iu" or triangles.min() < 0 or triangles.max() >= len(vertices):
        raise ValueError(f"A mesh's triangles must be integers that number its vertices, 0 to {len(vertices) - 1}.")
    used, triangles = np.unique(triangles, return_inverse=True)
    if not np.isfinite(vertices := vertices[used].astype(np.float64)).all():
        raise ValueError(f"Vertex {used[np.isfinite(vertices).all(1).argmin()]} of the mesh is NaN or infinite.")
    return vertices, triangles.reshape(-1, 3).astype(np.int64)


class Triangles:
    """`slopes` are the (m, 3, 2) gradients of each triangle's hat functions."""

    def __init__(self, vertices: np.ndarray, corners: np.ndarray) -> None:
        self.vertices, self.corners = vertices, corners
        opposite = vertices[corners[:, [2, 0, 1]]] - vertices[corners[:, [1, 2, 0]]]
        doubled = opposite[:, 0, 0] * opposite[:, 1, 1] - opposite[:, 0, 1] * opposite[:, 1, 0]
        if (flat := np.abs(doubled) <= 1e-10 * np.square(opposite).sum(-1).max(1)).any():
            raise ValueError(f"Triangle {flat.argmax()} of the mesh has no area. Remove it, or its repeated vertices.")
        self.areas, self.slopes = np.abs(doubled) / 2, opposite[..., ::-1] * [-1, 1] / doubled[:, None, None]
        # With every triangle taken anticlockwise, an inner edge is passed once in each direction.
        turned = np.where(doubled[:, None] > 0, corners, corners[:, ::-1])
        starts, ends = turned.ravel(), np.roll(turned, -1, 1).ravel()
        keys = starts * len(vertices) + ends
        if len(np.unique(keys)) < len(keys) or len(np.unique(vertices, axis=0)) < len(vertices):
            raise ValueError("The mesh has overlapping or repeated triangles, or two vertices at one position.")
        outer = np.flatnonzero(~np.isin(ends * len(vertices) + starts, keys))
        self._boundary = outer // 3, vertices[starts[outer]], vertices[ends[outer]] - vertices[starts[outer]]
        # Shorter leaps cast less doubt, or a concave corner would have the prior right beside it.
        self._least_leap = float(np.median(np.hypot(*self._boundary[2].T))) / 8

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_finder"}

    def masses(self) -> np.ndarray:
        """Each vertex's share of the area: a third of each triangle that it belongs to."""
        return np.bincount(self.corners.ravel(), np.repeat(self.areas / 3, 3), len(self.vertices))

    def find(self, points: np.ndarray) -> np.ndarray:
        """The triangle of each point, or -1. A point on the boundary is inside, however it was rounded."""
        cells = self._finder(points[:, 0], points[:, 1]).astype(np.int64)
        if len(missed := np.flatnonzero(cells < 0)):
            edges, gaps, _ = self._nearest_edges(points[missed])
            owners = self._boundary[0][edges]
            cells[missed] = np.where(gaps < 1e-12 * self.areas[owners], owners, -1)
        return cells

    def weights(self, cells: np.ndarray, points: Tensor) -> Tensor:
        """(n, 3) barycentric coordinates."""
        centres, slopes = self.vertices[self.corners[cells]].mean(1), self.slopes[cells]
        offsets = points - torch.from_numpy(centres).to(points.device)
        return 1 / 3 + (torch.from_numpy(slopes).to(points.device) * offsets[:, None]).sum(-1)

    def nearest_on_boundary(self, points: Tensor) -> tuple[np.ndarray, Tensor, Tensor]:
        """Its triangle, the point itself, and how clearly it is the nearest.

        That is 1 outside a convex mesh. In a bay or hole it falls to 0 where the nearest point leaps to another shore.
        """
        edges, _, rivals = self._nearest_edges(points.detach().cpu().numpy())
        nearest, rival = (
            _on_edges(points, *(torch.from_numpy(part[own]).to(points.device) for part in self._boundary[1:]))
            for own in (edges, rivals)
        )
        return self._boundary[0][edges], nearest, (1 - self._doubt(points, nearest, rival)).clamp(0, 1)

    def _nearest_edges(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With their squared distances, and the edges that cast the most doubt on them."""
        (_, start, along), found = self._boundary, []
        for part in np.array_split(points[:, None], len(points) * len(start) // 2**18 + 1):
            landed, rows = _on_edges(part, start, along), np.arange(len(part))
            squares = _dot(part - landed, part - landed)
            edges = squares.argmin(1)
            found.append((edges, squares[rows, edges], self._doubt(part, landed[rows, edges, None], landed).argmax(1)))
        return tuple(map(np.concatenate, zip(*found, strict=True)))  # type: ignore[return-value]

    def _doubt(self, points: Any, nearest: Any, other: Any) -> Any:
        """1 where another point of the boundary is as near, and at most 0 if it lies behind the nearest's tangent."""
        leap = other - nearest
        return 2 * _dot(points - nearest, leap) / _dot(leap, leap).clip(min=self._least_leap**2)

    @functools.cached_property
    def _finder(self) -> Any:
        from matplotlib.tri import Triangulation

        try:
            return Triangulation(self.vertices[:, 0], self.vertices[:, 1], self.corners).get_trifinder()
        except RuntimeError:
            raise ValueError("The mesh is not a valid triangulation: some of its triangles overlap.") from None


def _dot(one: Any, other: Any) -> Any:
    return one[..., 0] * other[..., 0] + one[..., 1] * other[..., 1]


def _on_edges(points: Any, start: Any, along: Any) -> Any:
    """The nearest points of edges, for arrays or tensors."""
    return start + (_dot(points - start, along) / _dot(along, along)).clip(0, 1)[..., None] * along
