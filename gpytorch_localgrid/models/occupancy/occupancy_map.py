"""What every occupancy map does with sensors and for planners, however it keeps its latent field."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ...occupancy import beams, collisions, sampling
from ...occupancy.raster import CellState, Frontier, OccupancyGrid, Rasteriser, states_of
from ...occupancy.sensor import SensorModel
from .. import inputs, stored
from ..base_map import BaseMap, Held, shaped_like
from ..hyperparameters import float64_copy
from ..posterior import posterior
from ..readings import PriorReading, Reading
from . import occupancy_inputs
from .occupancy_inputs import as_array

# The share of the prior variance that is left at the edge of seen space. A lone hit is seen within 0.6 lengthscales.
_UNSEEN_VARIANCE = 0.4
# In cells: how far a grid reaches beyond the measurements, so that walls and frontiers at the edge are whole.
_BORDER = 4


class OccupancyMap(BaseMap[Held]):
    """A latent field regressed on labels of 1 (occupied) and -1 (free), and squashed by a probit afterwards.

    Attributes:
        sensor: the `SensorModel` for scans that bring none. It can be changed at any time.
    """

    _shared_keys = frozenset({"resolution", "sensor", "scans", "content", "skipped", "metadata"})

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood | None,
        resolution: float,
        sensor: SensorModel | None,
        memory_limit: float,
    ) -> None:
        likelihood = occupancy_inputs.default_likelihood(covar_module) if likelihood is None else likelihood
        super().__init__(covar_module, likelihood, gpytorch.means.ZeroMean(), memory_limit)
        occupancy_inputs.check_modules(covar_module, likelihood)
        self.sensor = occupancy_inputs.checked_sensor(SensorModel() if sensor is None else sensor)
        self._resolution, self._scans = occupancy_inputs.checked_resolution(resolution), 0

    @property
    def resolution(self) -> float:
        """The side of a cell, which sets the steps of sampling, of collision checks and of grids."""
        return self._resolution

    @property
    def num_scans(self) -> int:
        """The number of scans and images taken. `num_points` counts their samples, `num_skipped` their bad beams."""
        return self._scans

    def reset(self) -> Self:
        self._scans = 0
        return super().reset()

    def update(self, x: Any, y: Any, noise: Any = None, *, skip_invalid: bool = False) -> Self:
        """Add labelled points. A batch that is refused leaves the map as it was.

        Args:
            x: positions, (n, d).
            y: (n,) labels: 1 or True where occupied; -1, 0 or False where free.
            noise: variances in place of the likelihood's, one or (n,). More makes a label count for less.
            skip_invalid: leave out rows with NaN or infinity, and count them in `num_skipped`.
        """
        batch = self._read_batch(x, y, noise, skip_invalid)
        return self._take(batch._replace(y=occupancy_inputs.signed_labels(batch.y, y)))

    def update_scan(
        self, points: Any, origin: Any = None, *, pose: Any = None, sensor: SensorModel | None = None
    ) -> Self:
        """Add one scan's (n, 2) or (n, 3) end points. Those that are NaN, infinite or at the sensor are skipped.

        Give the sensor's `origin` for points in the world frame, or its `pose` for points in its own frame: a
        sensor-to-world matrix, or in 2-D also (x, y, heading).
        """
        placing = as_array(origin, "origin"), as_array(pose, "pose")
        rounded = (points, origin) if pose is None else (pose,)
        return self._take_beams(beams.from_points(as_array(points, "points"), *placing), sensor, rounded)

    def update_ranges(
        self, ranges: Any, angles: Any, pose: Any, *, sensor_max: float = math.inf, sensor: SensorModel | None = None
    ) -> Self:
        """Add one 2-D laser scan, with `angles` in radians to the left of the heading in `pose` (x, y, heading).

        A range of +inf, or of `sensor_max` or more, is a beam that met nothing: it clears space and makes no wall.
        NaN, -inf, zero and negative ranges are failed readings, and are skipped.
        """
        arrays = as_array(ranges, "ranges"), as_array(angles, "angles"), as_array(pose, "pose")
        return self._take_beams(beams.from_ranges(*arrays, sensor_max), sensor, (pose,))

    def update_depth(
        self, depth: Any, intrinsics: Any, pose: Any, *, scale: float | None = None, sensor: SensorModel | None = None
    ) -> Self:
        """Add one (height, width) image of depths along the optical axis z, with x to the right and y down.

        Args:
            depth: pixels that are NaN, zero or negative are skipped, as is 65535 in an integer image. +inf clears.
            intrinsics: (fx, fy, cx, cy) in pixels, or the 3 x 3 camera matrix.
            pose: the 4 x 4 camera-to-world matrix.
            scale: the image's units per unit of the map. By default 1000 for integers and 1 for floats.
        """
        arrays = occupancy_inputs.depths(depth, scale), as_array(intrinsics, "intrinsics"), as_array(pose, "pose")
        return self._take_beams(beams.from_depth(*arrays), sensor, (pose,))

    def merge(self, other: Any) -> Self:
        """Add the measurements of another map of the same kind and kernel. The other is left as it is."""
        if theirs := self._content_to_merge(other):
            self._merge(theirs)
        self._scans += other._scans
        return self._note_merged(other)

    def forward(self, x: Any) -> MultivariateNormal:
        """The posterior of the latent field at (..., n, d) points. It is positive where space is occupied."""
        content = self._checked_content()
        inputs.check_plain_autograd(x)
        x, points, _, _ = self._read_queries(x)
        reading = self._read(points) if content and len(points) else PriorReading(self._prior_covariance, points)
        return posterior(shaped_like(reading.mean, x, 1), [reading], points.requires_grad and torch.is_grad_enabled())

    def probability(self, x: Any) -> Tensor:
        """The probability that each point is occupied (eq. 15), differentiable in x. Unseen space reads 0.5."""
        return self._probability(self(x))

    def probability_gradient(self, x: Any) -> Tensor:
        """Its gradient with respect to each position, shaped like x. It also works where autograd is turned off."""
        with torch.inference_mode(False), torch.enable_grad():
            at = inputs.as_tensor(x, "x").detach().clone().requires_grad_()
            return torch.autograd.grad(self.probability(at).sum(), at)[0]

    @torch.no_grad()
    def occupied(self, x: Any) -> Tensor:
        """Whether the probability is above 0.5 (eq. 19), from the mean alone.

        Just beyond what was seen, the mean fades through zero and this can go either way. `state` tells.
        """
        return self(x).mean > 0

    @torch.no_grad()
    def state(self, x: Any) -> Tensor:
        """A `CellState` for each point, as int8: unseen, free, uncertain or occupied."""
        latent = self(x)
        return states_of(self._probability(latent), self._seen(latent))

    def information(self, x: Any) -> Tensor:
        """The sum of k(x, x_t)^2 / noise_t over all measurements: the diagonal of the paper's Gamma, at any x.

        It needs no solve, grows with every look at a place, and is zero where nothing was seen.
        """
        content = self._checked_content()
        x, points, _, _ = self._read_queries(x)
        return shaped_like(self._information(points) if content and len(points) else 0 * points[:, 0], x, 1)

    @torch.no_grad()
    def collides(self, x: Any, radius: float = 0.0, *, allow_unseen: bool = False) -> Tensor:
        """Whether a round robot at each point would touch space that is more likely occupied than free.

        Unseen space is an obstacle too, unless it is allowed. The robot's body is checked at every half cell.
        """
        x, points, _, _ = self._read_queries(x)
        return self._collisions(radius, allow_unseen)(points).reshape(x.shape[:-1]).to(x.device)

    @torch.no_grad()
    def first_collision(self, path: Any, radius: float = 0.0, *, allow_unseen: bool = False) -> Tensor:
        """How far along a (..., corners, d) path of straight legs the robot first `collides`; infinity if never."""
        path, points, _, _ = self._read_queries(path)
        if path.shape[-2] == 0:
            raise ValueError("A path needs at least one point.")
        paths, test = points.reshape(-1, *path.shape[-2:]), self._collisions(radius, allow_unseen)
        return collisions.first_along(test, paths, self.resolution / 2).reshape(path.shape[:-2]).to(path)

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
        """
        side = self.resolution if resolution is None else occupancy_inputs.checked_resolution(resolution)
        if bounds is None:
            area = self.solve()._extent()
        else:
            area = occupancy_inputs.checked_bounds(bounds, self._shape()[0]).to(self._device())
        return Rasteriser(self._cells, self.resolution, self.memory_limit, progress).grid(area, side, flatten)

    def frontiers(self, bounds: Any = None, min_cells: int = 5) -> list[Frontier]:
        """Where to explore next: the `OccupancyGrid.frontiers` of `grid`, the largest first."""
        return [] if self._content is None else self.grid(bounds).frontiers(min_cells)

    @abstractmethod
    def _add(self, batch: inputs.Batch) -> None:
        """Take at least one row. It changes nothing if it raises."""

    @abstractmethod
    def _merge(self, theirs: Held) -> None:
        """It changes nothing if it raises."""

    @abstractmethod
    def _read(self, points: Tensor) -> Reading:
        """For a map with data, and at least one point."""

    @abstractmethod
    def _information(self, points: Tensor) -> Tensor:
        """Likewise."""

    @abstractmethod
    def _warn_if_coarse(self, low: list[float], high: list[float], precision: float) -> None:
        """Likewise, for points that came with this range and relative precision."""

    def _read_queries(self, x: Any) -> tuple[Tensor, Tensor, list[float], list[float]]:
        x, points, low, high = super()._read_queries(x)
        if self._content and len(points):
            self._warn_if_coarse(low, high, torch.finfo(x.dtype).eps)
        return x, points, low, high

    def _shape(self) -> tuple[int | None, int | None]:
        return super()._shape()[0], 1

    def _state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings, tensors = super()._state()
        sensor = dataclasses.asdict(occupancy_inputs.checked_sensor(self.sensor))
        sensor = {name: value for name, value in sensor.items() if value != math.inf}  # JSON has no infinity
        return settings | {"resolution": self.resolution, "sensor": sensor, "scans": self._scans}, tensors

    def _restore(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        sensor = SensorModel(**settings["sensor"])
        resolution = occupancy_inputs.checked_resolution(settings["resolution"])
        scans = stored.whole(settings["scans"], "number of scans")
        super()._restore(settings, tensors)
        self.sensor, self._resolution, self._scans = sensor, resolution, scans

    def _extent(self) -> Tensor:
        if (measured := self.bounds) is None:
            raise ValueError("The map is empty, so it has no extent. Give bounds.")
        return measured + _BORDER * self.resolution * measured.new_tensor([[-1], [1]])

    def _take(self, batch: inputs.Batch) -> Self:
        if len(batch.x):
            self._add(batch)
        self._skipped += batch.skipped
        return self

    def _take_beams(self, scan: beams.Beams, sensor: SensorModel | None, rounded: tuple[Any, ...]) -> Self:
        """`rounded` holds what the user gave in world coordinates."""
        if (dims := self._shape()[0]) not in (None, len(scan.origin)):
            raise ValueError(f"This map is {dims}-D, and cannot take a {len(scan.origin)}-D scan.")
        sensor = occupancy_inputs.checked_sensor(self.sensor if sensor is None else sensor)
        samples = sampling.sample(scan, sensor, self.resolution)
        self._take(occupancy_inputs.as_batch(samples, self._noise(), rounded, self._device()))
        self._scans += 1
        return self

    def _noise(self) -> float:
        content = self._checked_content()
        return content.fixed.noise[0] if content else float64_copy(self.likelihood).noise.item()  # type: ignore[index]

    def _prior_covariance(self, offsets: Tensor) -> Tensor:
        """The kernel at (..., d) offsets."""
        kernel = self._content.fixed.kernel if self._content else float64_copy(self.covar_module).requires_grad_(False)
        flat = offsets.reshape(-1, offsets.shape[-1])
        return kernel(flat, torch.zeros_like(flat), diag=True).reshape(offsets.shape[:-1])

    def _prior_variance(self) -> float:
        origin = torch.zeros(1, self._shape()[0] or 1, dtype=torch.float64, device=self._device())
        return self._prior_covariance(origin).item()

    def _probability(self, latent: MultivariateNormal) -> Tensor:
        return torch.special.ndtr(latent.mean / (latent.variance + self._noise()).sqrt())

    def _seen(self, latent: MultivariateNormal) -> Tensor:
        return latent.variance < _UNSEEN_VARIANCE * self._prior_variance()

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
        rows = (information > 0.5 * (1 - _UNSEEN_VARIANCE) * self._prior_variance()).nonzero()[:, 0]
        latent = self(centres[rows])
        seen = self._seen(latent)
        probability = torch.full_like(information, 0.5)
        probability[rows] = torch.where(seen, self._probability(latent), 0.5)
        state = torch.full_like(information, CellState.UNSEEN, dtype=torch.int8)
        state[rows] = states_of(probability[rows], seen)
        return probability, state, information
