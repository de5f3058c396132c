"""An occupancy map's answers as arrays: what the command line writes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from ...occupancy.raster import CellState, states_of
from ..surveys.surveying import compact_parts
from .occupancy_map import OccupancyMap


class OccupancyAnswers(NamedTuple):
    """Each is (n,). `state` holds the lower-case names of `CellState`; `mean` and `std` are the latent field's."""

    probability: np.ndarray
    state: np.ndarray
    mean: np.ndarray
    std: np.ndarray


@torch.no_grad()
def occupancy_answers(
    gp: OccupancyMap[Any], x: np.ndarray, progress: Callable[[int, int], object] | None = None
) -> OccupancyAnswers:
    result = np.empty((4, len(x)))
    for rows in compact_parts(x, progress):
        latent = gp(x[rows])
        probability = gp._probability(latent)
        columns = probability, states_of(probability, gp._seen(latent)), latent.mean, latent.variance.sqrt()
        result[:, rows] = [column.cpu().numpy() for column in columns]
    names = np.array([state.name.lower() for state in CellState], object)
    return OccupancyAnswers(result[0], names[result[1].astype(int)], result[2], result[3])
