"""One scalar field with a zero prior mean: a basis, its store and its solver, put together."""

import math
from operator import truediv

import numpy as np
import torch
from torch import Tensor

from .. import _compiled, _undo
from .._errors import warn
from ..grid import gaussian, interpolating
from ..grid.basis import UNIT, Basis, lattice_steps
from ..grid.footprint import on_device
from ..grid.groups import group_by_tile
from ..grid.product import multiply
from ..grid.profile import KernelProfile
from ..grid.store import InformationStore
from ..solvers import local_prediction
from ..solvers.batch import Progress
from ..solvers.cholesky import with_enough_jitter
from ..solvers.local_prediction import LocalPrediction
from ..solvers.streaming import StreamingSolver
from ..solvers.tracking import TrackingSolver
from . import stored
from .readings import OpenReadings, PointReading, PublishedReading, Reading, WindowReading

# Lattice coordinates beyond this would keep too few digits within a cell.
FARTHEST = 2.0**40
_CHUNK = 2**21
# Noise below this share of the prior variance is raised to it: float64 would lose the prior beside it.
_LEAST_NOISE = 1e-10


def choose_steps(
    profile: KernelProfile, noise: float | None, spacing: float | None, prediction: LocalPrediction | None
) -> np.ndarray:
    """The lattice follows from the hyperparameters alone, never from the data, so that maps can be merged."""
    signal_to_noise = profile.variance / noise if noise else 100.0
    if spacing is None and prediction:
        spacing = 0.6
    elif spacing is None and profile.is_gaussian:
        spacing = gaussian.default_spacing(profile.dims, signal_to_noise)
    elif spacing is None:
        spacing = interpolating.default_spacing(profile, signal_to_noise)
    return lattice_steps(profile, spacing)


class Field:
    """Inputs are valid float64 tensors on the field's device, in the user's units."""

    few_points = 8  # up to this many are streamed one by one; more are a batch

    def __init__(
        self, profile: KernelProfile, steps: np.ndarray, prediction: LocalPrediction | None, device: torch.device
    ) -> None:
        self.basis, self.prediction = self._basis(profile, steps, prediction), prediction
        self.store = InformationStore(self.basis, device)
        self.solver = (TrackingSolver if isinstance(self.basis, gaussian.GaussianBasis) else StreamingSolver)(
            self.store
        )
        self.unresolved = False  # whether the data have outgrown the lattice
        self._most_information = gaussian.most_information(self.basis.spacing) if self.basis.white else math.inf
        self._unchecked = 0.0  # a bound on the information streamed since that was last looked at
        self._least_noise = _LEAST_NOISE * profile.variance
        self._steps: list[float] = steps.tolist()
        self._readings = OpenReadings()

    @property
    def tracker(self) -> TrackingSolver | None:
        """The solver, if single points can take its compiled path."""
        solver = self.solver
        return solver if isinstance(solver, TrackingSolver) and _compiled.applies(self.store.nodes.data) else None

    def add(self, x: Tensor, y: Tensor, offset: float, noise: Tensor) -> None:
        """Take measurements of the field plus `offset`; `noise` holds their variances."""
        streamed = len(x) <= self.few_points
        if streamed and self.tracker:
            for point, value, variance in zip(x.tolist(), y.tolist(), noise.tolist(), strict=True):
                self.add_point(point, value - offset, variance)
            return
        self._readings.detach()
        if noise.min() < self._least_noise:
            noise = noise.clamp(min=self._least_noise)
            self._note_unresolved()
        for points, values, variances in zip(x.split(_CHUNK), y.split(_CHUNK), noise.split(_CHUNK), strict=True):
            groups = group_by_tile(points / on_device(self.basis.steps, x))
            variance, missed = groups.sort(variances), self.basis.missed_variance(groups.local)
            if missed is not None and (missed > variance).any():
                self._note_unresolved()
            precision = (variance if missed is None else variance + missed).reciprocal()
            self.solver.add(groups, precision, groups.sort(values) - offset, streamed=streamed)
            self._watch_resolution(groups.tiles)

    def add_point(self, x: list[float], value: float, noise: float) -> None:
        """`add` for one point, where there is a `tracker`."""
        assert isinstance(self.solver, TrackingSolver)
        self._readings.detach()
        point = list(map(truediv, x, self._steps))
        if noise < self._least_noise:
            noise = self._least_noise
            self._note_unresolved()
        self.solver.add_point(point, 1 / noise, value)
        self._unchecked += self.basis.profile.variance / noise
        if self._unchecked > 0.05 * self._most_information:
            self._watch_resolution(np.array([self.solver.tile_of(point)]))

    def merge(self, other: "Field", offset: float) -> None:
        """Add another field's sums. Its prior mean is higher than this one's by `offset`."""
        self._readings.detach()
        mine, theirs = self.store, other.store
        _undo.on_failure(self.solver.recover, ())
        mine.keep_shared(theirs)
        rows = theirs.nodes.rows
        if offset:
            rows, size = rows.clone(), theirs.nodes.tile_size
            rows[:, size : 2 * size] += offset * other._unit_vector()
        self.solver.release()
        mine.information.allocate(theirs.information.index.members)
        self.solver.mark(mine.nodes.allocate(theirs.nodes.index.members).tolist())
        mine.information.add_tiles(theirs.information.index.members, theirs.information.rows)
        # Adding the weights too is right wherever the two do not overlap, and leaves nothing to solve there.
        mine.nodes.add_tiles(theirs.nodes.index.members, rows)
        mine.jitter = max(mine.jitter, theirs.jitter)
        self._watch_resolution(theirs.information.index.members)

    def settle(self, progress: Progress | None = None) -> None:
        if not (self.solver.settled or self.prediction):
            with_enough_jitter(self.store, lambda: self.solver.settle(progress))

    def solve(self, progress: Progress | None = None) -> None:
        """Bring every tile to the batch tolerance."""
        self.solver.mark(range(1, len(self.store.nodes) + 1))
        self.settle(progress)
        self.solver.debt.clear()

    def read(self, x: Tensor) -> Reading:
        points = lattice_points(self.basis, x)
        self._settle_for(points)
        if self.prediction:
            return PublishedReading(self.store, points, self.prediction)
        self._readings.add(reading := WindowReading(self.solver, points))
        return reading

    def read_point(self, x: list[float], offset: float) -> Reading:
        """`read` for one point, plus `offset`, where there is a `tracker`."""
        assert isinstance(self.solver, TrackingSolver)
        self.settle()
        self._readings.add(reading := PointReading(self.solver, list(map(truediv, x, self._steps)), offset))
        return reading

    def move(self, device: torch.device) -> None:
        self._readings.detach()
        self.solver.release()
        self.store.information.move(device)
        self.store.nodes.move(device)

    def state(self) -> dict[str, Tensor]:
        """Everything that data have changed. The large tensors are views."""
        self.settle()
        debt = self.solver.debt
        arrays = {
            "kernel": _signature(self.basis.profile),
            "debt_tiles": np.array(list(debt), np.int64).reshape(-1, self.basis.dims),
            "debt": np.array(list(debt.values()), float),
        }
        return store_state(self.store) | {name: torch.from_numpy(array) for name, array in arrays.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        """Fill a new field from `state`."""
        store, dims, signature = self.store, self.basis.dims, _signature(self.basis.profile)
        kernel = stored.tensor(state, "kernel", len(signature)).cpu().numpy()
        if not np.allclose(kernel, signature, rtol=1e-5, atol=1e-12):
            raise ValueError(stored.OTHER_KERNEL)
        restore_store(store, state)
        tiles, debt = stored.tiles(state, "debt_tiles", "debt", dims)
        self.solver.debt.update(zip(map(tuple, tiles.tolist()), debt.tolist(), strict=True))

    @staticmethod
    def _basis(profile: KernelProfile, steps: np.ndarray, prediction: LocalPrediction | None) -> Basis:
        if prediction:
            return local_prediction.published_basis(profile, steps, prediction)
        if profile.is_gaussian:
            return gaussian.GaussianBasis(profile, steps)
        return interpolating.InterpolatingBasis(profile, steps)

    def _note_unresolved(self) -> None:
        _undo.keep(vars(self))
        self.unresolved = True

    def _settle_for(self, points: Tensor) -> None:
        self.settle()

    def _unit_vector(self) -> Tensor:
        """b as it would be if every measurement were 1."""
        nodes, basis = self.store.nodes, self.basis
        if not isinstance(basis, gaussian.GaussianBasis):
            return nodes.channel(UNIT)[1 : len(nodes) + 1]
        # These functions sum to a constant, so it is the data's part of A times a constant vector.
        ones = nodes.data.new_ones(len(nodes) + 1, nodes.tile_size)
        total = basis.height * np.prod(math.sqrt(math.pi) / basis.ratios)
        return (multiply(self.store, np.arange(1, len(ones)), ones) - 1) / total

    def _watch_resolution(self, tiles: np.ndarray) -> None:
        self._unchecked = 0.0
        if not self.unresolved and self.store.peaks(tiles).max() > self._most_information:
            self._note_unresolved()


def lattice_points(basis: Basis, x: Tensor) -> Tensor:
    """In steps of the lattice. A query beyond any data is drawn in to where its tile still has a number."""
    return (x / on_device(basis.steps, x)).clamp(-2 * FARTHEST, 2 * FARTHEST)


def store_state(store: InformationStore) -> dict[str, Tensor]:
    """Its lattice, jitter and tiles. The large tensors are views."""
    return {
        "steps": torch.from_numpy(store.basis.steps),
        "jitter": torch.from_numpy(np.array([store.jitter])),
        "information_tiles": torch.from_numpy(store.information.index.members),
        "node_tiles": torch.from_numpy(store.nodes.index.members),
        "information": store.information.rows,
        "nodes": store.nodes.rows,
    }


def restore_store(store: InformationStore, state: dict[str, Tensor]) -> None:
    """Fill a new store from a `store_state`."""
    for array, places, name in (
        (store.information, "information_tiles", "information"),
        (store.nodes, "node_tiles", "nodes"),
    ):
        array.add_tiles(*stored.tiles(state, places, name, array.dims, array.data.shape[1]))
    store.jitter = stored.number(stored.tensor(state, "jitter", 1).item(), "jitter", 1e-300, 1)


def warn_unresolved(basis: Basis) -> None:
    spacing = basis.spacing
    finer = ", or build the map with its spacing set to "
    if basis.white:
        finer = f"{finer}{spacing - 0.1:.2g}" if spacing > 0.47 else ""
    else:
        finer += f"{spacing / 2:.2g}, which takes longer"
    warn(
        f"Somewhere the data are denser or more precise than a lattice of spacing {spacing:.2g} lengthscales resolves. "
        f"There the answers may differ from the exact GP's by over a tenth of their standard deviation. "
        f"Check that their noise is realistic{finer}."
    )


def _signature(profile: KernelProfile) -> np.ndarray:
    return np.concatenate([[profile.variance], profile.lengths, 1 + profile.shape])
