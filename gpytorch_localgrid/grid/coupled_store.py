"""The sums of measurements that have several outputs, or that share errors."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _undo
from .._errors import MapSizeError, format_bytes
from .basis import WORKSPACE
from .blocks import block, window_block
from .derivatives import DerivativeBasis
from .footprint import Footprint, box, on_device
from .groups import group_by_tile
from .index import TileIndex
from .product import InformationProduct, coupled_offsets
from .store import InformationStore
from .tile_pairs import TilePairs
from .tiles import TileArray, keep_rows

_MOST_BOX_NODES = 2**17
_TILES_AT_ONCE = 4096
# A generous guess, for sensors that are close together.
_PAIRS_PER_TILE = {1: 2, 2: 13, 3: 60}


class SharedErrors(NamedTuple):
    """What errors common to a pose's measurements take away from A, from the right-hand sides and from `squares`."""

    pairs: TilePairs
    vectors: TileArray
    squares: Tensor


class CoupledStore(InformationStore):
    """A = I + Phi^T R^-1 Phi and B = Phi^T R^-1 Y, for several columns of values Y.

    Attributes:
        squares: Y^T R^-1 Y.
        pairs: matrices to subtract from what `information` holds. The first is kept; a second one is on trial.
        covered: the number of nodes whose data outweigh their prior.
        held: a tile and the factor of its window, until A changes.
    """

    basis: DerivativeBasis

    def __init__(self, basis: DerivativeBasis, device: torch.device) -> None:
        super().__init__(basis, device)
        with torch.inference_mode(False):
            self.squares = torch.zeros(basis.sides, basis.sides, dtype=torch.float64, device=device)
        self.pairs = [TilePairs(basis.dims, device)]
        self.held: tuple[list[int], Tensor] | None = None
        self.covered = 0
        self._other_bases = [basis.offset_term()] * basis.gradient

    @property
    def weights(self) -> Tensor:
        """(slots, nodes of a tile, sides), as a view."""
        return self.nodes.data.unflatten(1, (2, self.basis.sides, -1))[:, 0].mT

    @property
    def vector(self) -> Tensor:
        return self.nodes.data.unflatten(1, (2, self.basis.sides, -1))[:, 1].mT

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(pairs.nbytes for pairs in self.pairs)

    def merge_growth(self, other: InformationStore) -> int:
        assert isinstance(other, CoupledStore)
        new = self.pairs[0].index.find(other.pairs[0].index.members) == 0
        return super().merge_growth(other) + int(new.sum()) * 8 * self.pairs[0].size ** 2

    def add_independent(self, points: Tensor, precision: Tensor, values: Tensor) -> np.ndarray:
        """Add (n, outputs, sides) values at points in lattice coordinates, and return the tiles that hold them."""
        groups, weighted = group_by_tile(points), precision[:, None, None] * values
        self.keep_totals()
        self.keep_around(groups.tiles)
        self.allocate(groups.tiles, *groups.bounds())
        near = on_device(np.unique(self.information.index.around(groups.tiles, self.neighbours)), points)
        before = self._covered_in(near)
        self.basis.add(groups, groups.sort(precision), groups.sort(weighted), self.information, self.nodes)
        self.covered += self._covered_in(near) - before
        self.squares += weighted.flatten(0, 1).T @ values.flatten(0, 1)
        return groups.tiles

    def shared_errors(self, points: Tensor, factor: Tensor, values: Tensor, allowance: float) -> SharedErrors:
        """The effect of taking W W^T from each pose's noise precision, in at most `allowance` bytes.

        The arguments are (poses, sensors, d), W as (poses, sensors, outputs, rank), and values like it with sides.
        """
        basis, device = self.basis, points.device
        reached = self.surrounding(group_by_tile(points.flatten(0, 1)).tiles, basis.support.tiles)
        capacity = min(len(reached) * _PAIRS_PER_TILE[basis.dims], max(allowance, 0) // (8 * self.nodes.tile_size**2))
        pairs, vectors = TilePairs(basis.dims, device, int(capacity)), TileArray(basis.dims, basis.sides, device)
        seen = factor.flatten(1, 2).mT @ values.flatten(1, 2)
        for poses, corner, across in self._boxes(points, factor):
            bump = basis.function._replace(low=0, width=across * basis.tile_side)
            spread = basis.spread(points[poses] - on_device(corner * basis.tile_side, points), factor[poses], bump)
            tiles, columns = corner + box(0, across - 1, basis.dims), _by_tile(spread, across, basis)
            pairs.add_outer_product(tiles, columns)
            stored = self.nodes.index.find(tiles) > 0
            vectors.add_tiles(
                tiles[stored], (columns @ seen[poses].flatten(0, 1))[on_device(stored, seen)].mT.flatten(1)
            )
            if pairs.nbytes > allowance:
                raise MapSizeError(
                    f"The errors that these poses' sensors share would take over {format_bytes(pairs.nbytes)}, which "
                    "passes the map's memory limit. Nothing was changed. Memory follows the area visited, counted in "
                    "lengthscales: check the lengthscale's unit, or raise the limit."
                )
        return SharedErrors(pairs, vectors, seen.flatten(0, 1).T @ seen.flatten(0, 1))

    def begin_trial(self, errors: SharedErrors) -> None:
        self.keep_totals()
        self.pairs.append(errors.pairs)
        self._shift(errors, -1)

    def end_trial(self, errors: SharedErrors, keep: bool) -> None:
        self.keep_totals()
        pairs = self.pairs.pop()
        if not keep:
            self._shift(errors, 1)
        elif len(self.pairs[0]):
            self.pairs[0].merge(pairs)
        else:
            self.pairs[0] = pairs

    def keep_totals(self) -> None:
        """Before any change: drop the held factor, and note how to undo the change to all but the tiles."""
        self.held = None
        _undo.keep(vars(self), self.pairs)
        _undo.on_failure(self.squares.copy_, self.squares.clone())

    def product(self, tiles: np.ndarray, index: TileIndex) -> Callable[[Tensor], Tensor]:
        """V -> the rows of A V on these tiles, for (slots, nodes of a tile, p) laid out by `index`."""
        parts = np.array_split(tiles, -(-len(tiles) // _TILES_AT_ONCE))
        terms = [[InformationProduct(term, part, index) for part in parts] for term in self._terms()]
        shared = [pairs.product(tiles, index) for pairs in self.pairs if len(pairs)]

        def multiply(vectors: Tensor) -> Tensor:
            result = vectors.new_zeros(len(tiles), *vectors.shape[1:])
            for side, vector in enumerate(vectors.unbind(2)):
                for term in terms:
                    result[:, :, side] += torch.cat([part(vector) for part in term])
            for product in shared:
                result -= product(vectors)
            return result

        return multiply

    def window_block(self, tile: np.ndarray, window: Footprint) -> Tensor:
        """A around one (d,) tile. Only the upper triangle is sure to be filled in."""
        first, *others = (window_block(term, tile[None], window).triu_() for term in self._terms())
        return self._less_shared(sum(others, first), tile * self.basis.tile_side + window.nodes)

    def block(self, nodes: np.ndarray) -> Tensor:
        """A between arbitrary (n, d) nodes."""
        radius = self.basis.coupling_radius(self.peaks(np.unique(nodes // self.basis.tile_side, axis=0)).max())
        first, *others = (block(term, nodes, nodes, coupled_offsets(term.basis, radius)) for term in self._terms())
        return self._less_shared(sum(others, first), nodes)

    def move(self, device: torch.device) -> None:
        self.held = None
        self.information.move(device)
        self.nodes.move(device)
        self.pairs[0].move(device)
        with torch.inference_mode(False):
            self.squares = self.squares.to(device)

    def recount(self) -> None:
        """After tiles were added from elsewhere."""
        self.held, self.covered = None, self._covered_in(slice(None))

    def _covered_in(self, slots: Tensor | slice) -> int:
        return int((self.information.channel(0)[slots] > 1).sum())

    def _terms(self) -> list[InformationStore]:
        """Views of this store whose matrices add up to A, apart from `pairs`."""
        terms: list[InformationStore] = [self]
        for basis in self._other_bases:
            terms.append(copy.copy(self))
            terms[-1].basis, terms[-1].jitter = basis, 0.0
        return terms

    def _less_shared(self, matrix: Tensor, nodes: np.ndarray) -> Tensor:
        for pairs in filter(len, self.pairs):
            matrix -= pairs.between(nodes)
        return matrix

    def _shift(self, errors: SharedErrors, sign: int) -> None:
        slots = self.nodes.index.find(errors.vectors.index.members)
        keep_rows(self.nodes, slots)
        self.vector[on_device(slots, self.squares)] += (
            sign * errors.vectors.rows.unflatten(1, (self.basis.sides, -1)).mT
        )
        self.squares += sign * errors.squares

    def _boxes(self, points: Tensor, factor: Tensor) -> Iterator[tuple[Tensor, np.ndarray, int]]:
        """Nearby poses, and the cube of tiles that their sensors reach: its lowest corner and its tiles a side."""
        basis, groups = self.basis, group_by_tile(points.mean(1))
        lows, highs = (groups.sort(ends).cpu().numpy() for ends in (points.amin(1), points.amax(1)))
        for tile in range(len(groups.tiles)):
            rows = slice(groups.starts[tile], groups.starts[tile + 1])
            corner = np.ceil(lows[rows].min(0) - basis.node_reach).astype(np.int64) // basis.tile_side
            across = int((np.floor(highs[rows].max(0) + basis.node_reach) // basis.tile_side - corner).max()) + 1
            if (nodes := (across * basis.tile_side) ** basis.dims) > _MOST_BOX_NODES:
                span = ((highs[rows] - lows[rows]) * basis.ratios).max()
                raise ValueError(
                    f"The sensors of one pose are {span:.3g} lengthscales apart, too far for the lattice to couple "
                    "them. Nothing was changed. Check the groups, and that the lengthscale is in the unit of x."
                )
            each = max(nodes, factor.shape[1] * math.ceil(nodes ** (1 - 1 / basis.dims))) * factor.shape[3]
            for part in groups.rows(tile, 2 * WORKSPACE // each):
                yield groups.order[part], corner, across


def _by_tile(spread: Tensor, across: int, basis: DerivativeBasis) -> Tensor:
    """(poses, nodes of a cube, rank) -> (tiles, nodes of a tile, poses * rank)."""
    dims = basis.dims
    split = spread.unflatten(1, (across, basis.tile_side) * dims)
    order = (*range(1, 2 * dims, 2), *range(2, 2 * dims + 1, 2), 0, 2 * dims + 1)
    return split.permute(order).reshape(across**dims, basis.tile_side**dims, -1)
