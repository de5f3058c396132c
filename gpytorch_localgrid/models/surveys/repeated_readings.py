"""The weight of several readings at one place. Averaging them removes their scatter, but not the error they share."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from ..places import Places
from .surveying import Measurements, noise_of

_CONFIDENCE = 0.99  # that readings scatter less than their noise, before any of it is taken as shared


def weighted(gp: Any, rows: Measurements, places: Places | None = None) -> Measurements:
    """With the noise raised where readings share an error, so that the map gives each place the weight it deserves.

    If a share s of the noise variance is common to m readings, their mean has the variance of m independent ones with
    1 + (m - 1) s times the noise. For exact copies s is 1, so they count once.
    """
    places = places or Places.of(rows.x)
    if not places.repeats or np.isnan(noise := noise_of(gp, rows)).any():
        return rows
    squares = (places.squares(rows.y) / places.means(noise)).sum(0)
    shared = (1 - squares / chdtri(places.repeats, _CONFIDENCE)).clip(0)
    if not shared.any():
        return rows
    return rows._replace(noise=noise * (1 + (places.counts[places.numbers, None] - 1) * shared))


def place_means(gp: Any, rows: Measurements) -> Measurements:
    """One row for each place, which tells a map what its `weighted` readings do."""
    places = Places.of(rows.x)
    precision = 1 / noise_of(gp, weighted(gp, rows, places))
    total = places.sums(precision)
    return Measurements(places.means(rows.x), places.sums(precision * rows.y) / total, 1 / total)
