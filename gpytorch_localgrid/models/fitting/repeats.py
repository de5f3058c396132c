"""The data that a fit sees: in an order of their own, with one value for each place.

Readings at one place share whatever is peculiar to it, and copies of a row share everything. Taken as independent, they
would show a noise near zero, and the field would have to explain the rest with a tiny lengthscale. So the noise has two
parts, as a nugget does in geostatistics. The scatter between readings at one place averages out, and is estimated here.
The part that they share does not average out, and is learned from the places' means.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inputs import Batch
from ..places import Places, distinct_rows, sorted_order


class Repeats(NamedTuple):
    counts: Tensor  # of the readings at each place
    scatter: Tensor  # (sources, outputs): the variance of readings at one place


class FittingData(NamedTuple):
    rows: Batch
    sources: Tensor | None = None  # the number of each row's, if each source has a noise of its own
    repeats: Repeats | None = None  # if the rows are the means of places


def by_place(data: Batch, sources: np.ndarray | None, learns_noise: bool) -> FittingData:
    """If the noise is known, only exact copies are dropped, and other readings are taken as independent."""
    x, y = data.x.cpu().numpy(), data.y.cpu().numpy()
    others = [part for part in (None if data.noise is None else data.noise.cpu().numpy(), sources) if part is not None]
    table = np.column_stack([x, y, *others])
    order = sorted_order(table) if learns_noise else distinct_rows(table)[1]
    x, y, sources = x[order], y[order], None if sources is None else sources[order]
    places, repeats = Places.of(x, sources) if learns_noise else None, None

    def tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(data.x.device)

    if places and places.repeats and len(places.counts) >= 3:
        owners = np.zeros(len(places.counts), int)
        owners[places.numbers] = 0 if sources is None else sources
        repeats = Repeats(tensor(places.counts), tensor(_scatter(places, y, owners)))
        x, y, sources = places.means(x), places.means(y), None if sources is None else owners
    noise = None if data.noise is None else data.noise[tensor(order)]
    rows = data._replace(x=tensor(x), y=tensor(y), noise=noise)
    return FittingData(rows, None if sources is None else tensor(sources), repeats)


def _scatter(places: Places, y: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """It is a floor under the noise, so a few repeats, which may be blunders, count for only a share of it."""
    sources = Places(owners, np.bincount(owners))
    rows = np.bincount(owners, places.counts)
    return sources.sums(places.squares(y)) / np.maximum(rows - sources.counts, rows / 2)[:, None]
