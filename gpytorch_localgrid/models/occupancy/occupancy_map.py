"""What an occupancy map answers to planners: collisions, grids and frontiers."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ...occupancy import collisions
from ...occupancy.raster import CellState, Frontier, OccupancyGrid, Rasteriser, states_of
from ..base_map import Held
from ..guards import exclusive
from . import occupancy_inputs
from .latent_map import UNSEEN_VARIANCE
from .sensor_map import SensorMap

# In cells: how far a grid reaches beyond the measurements, so that walls and frontiers at the edge are whole.
_BORDER = 4


class OccupancyMap(SensorMap[Held]):
    """The base of `OccupancyGP` and `IFOM`."""

    @exclusive
    @torch.no_grad()
    def collides(self, x: Any, radius: float = 0.0, *, allow_unseen: bool = False) -> Tensor:
        """Whether a round robot would touch space that is more likely occupied than free.

        Args:
            x: its positions, (..., n, d).
            radius: the robot's, in the map's unit. Its body is checked at every half cell.
            allow_unseen: whether it may enter unseen space, which is otherwise an obstacle.

        Returns:
            (..., n) booleans.
        """
        x, points, _, _ = self._read_queries(x)
        return self._collisions(radius, allow_unseen)(points).reshape(x.shape[:-1]).to(x.device)

    @exclusive
    @torch.no_grad()
    def first_collision(self, path: Any, radius: float = 0.0, *, allow_unseen: bool = False) -> Tensor:
        """How far a robot gets along a path of straight legs before it `collides`.

        Args:
            path: (..., corners, d).
            radius: the robot's, in the map's unit. Its body is checked at every half cell.
            allow_unseen: whether it may enter unseen space, which is otherwise an obstacle.

        Returns:
            The distance along each path, (...,), in steps of at most half a cell; infinity for a free path.
        """
        path, points, _, _ = self._read_queries(path)
        if path.shape[-2] == 0:
            raise ValueError("A path needs at least one point.")
        paths, test = points.reshape(-1, *path.shape[-2:]), self._collisions(radius, allow_unseen)
        return collisions.first_along(test, paths, self.resolution / 2).reshape(path.shape[:-2]).to(path)

    @exclusive
    @torch.no_grad()
    def grid(
        self,
        bounds: Any = None,
        resolution: float | None = None,
        *,
        flatten: bool = False,
        progress: Callable[[int, int], object] | None = None,
    ) -> OccupancyGrid:
        """Probability, state and information on a regular grid.

        Args:
            bounds: the least and greatest coordinates, (2, d). By default all that was measured. Equal bounds on an
                axis give one layer of cells, a slice.
            resolution: the side of a cell, by default the map's. A wider cell takes its likeliest seen part.
            flatten: give a 3-D map's `OccupancyGrid.flattened`, whose z is not rounded to wide cells.
            progress: is called with the blocks done and their number.

        Returns:
            The cells, on the map's device.

        Raises:
            ValueError: the bounds are malformed, or the map is empty and none were given.
            MapSizeError: the grid would take more than `memory_limit`.
        """
        side = self.resolution if resolution is None else occupancy_inputs.checked_resolution(resolution)
        if bounds is None:
            area = self.solve()._extent()
        else:
            area = occupancy_inputs.checked_bounds(bounds, self._shape()[0]).to(self._device())
        return Rasteriser(self._cells, self.resolution, self.memory_limit, progress).grid(area, side, flatten)

    @exclusive
    def frontiers(self, bounds: Any = None, min_cells: int = 5) -> list[Frontier]:
        """Where to explore next: the `OccupancyGrid.frontiers` of `grid`.

        Args:
            bounds: the least and greatest coordinates to search, (2, d). By default all that was measured.
            min_cells: smaller frontiers are left out.

        Returns:
            The frontiers, the largest first; none for an empty map.
        """
        return [] if self._content is None else self.grid(bounds).frontiers(min_cells)

    def _extent(self) -> Tensor:
        if (measured := self.bounds) is None:
            raise ValueError("The map is empty, so it has no extent. Give bounds.")
        return measured + _BORDER * self.resolution * measured.new_tensor([[-1], [1]])

    def _collisions(self, radius: float, allow_unseen: bool) -> collisions.Test:
        def blocked(points: Tensor) -> Tensor:
            result = self.occupied(points)
            rows = (result if allow_unseen else ~result).nonzero()[:, 0]  # only there can the variance change it
            result[rows] = self._seen(self(points[rows])) == allow_unseen
            return result

        if not isinstance(radius, Real):
            raise TypeError(f"radius must be one number, not {radius!r}.")
        return lambda points: collisions.within_radius(blocked, points, float(radius), self.resolution / 2)

    def _cells(self, centres: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Probability, state and information. Data explain no more variance than their information, so cells with
        little of it are unseen, and need no solve."""
        information = self.information(centres)
        rows = (information > 0.5 * (1 - UNSEEN_VARIANCE) * self._prior_variance()).nonzero()[:, 0]
        latent = self(centres[rows])
        seen = self._seen(latent)
        probability = torch.full_like(information, 0.5)
        probability[rows] = torch.where(seen, self._probability(latent), 0.5)
        state = torch.full_like(information, CellState.UNSEEN, dtype=torch.int8)
        state[rows] = states_of(probability[rows], seen)
        return probability, state, information
