"""A lattice for given hyperparameters: how wide its cells are, and how much wider those of the coarser fields."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .axis import LEAST_AROUND
from .elements import Domain
from .fields import Field
from .lattice_domain import LatticeDomain

PADDING = 4.0
# By dimension, for nodes cost little in 1-D: the least and most cells per lengthscale, and the variance that hat
# functions may miss as a share of the noise.
_CELLS = {1: (16, 2048), 2: (5, 64)}
_UNRESOLVED = {1: 0.01, 2: 0.25}
_USUAL_NOISE = 0.01  # over the signal's variance, where the likelihood has none
# The precision's condition number, up to which rounding leaves about four digits of the prior's variance.
MOST_CONDITION = 1e13


class LatticeOptions(NamedTuple):
    """What the user asked for, with one entry per axis."""

    spacing: tuple[float, ...] | None
    period: tuple[float | None, ...]
    padding: float

    @classmethod
    def read(cls, dims: int, spacing: Any, period: Any, padding: Any) -> "LatticeOptions":
        def per_axis(name: str, given: Any, lengths: tuple[int, ...]) -> tuple[Any, ...]:
            values = np.array(given.tolist() if hasattr(given, "tolist") else given, object).ravel().tolist()
            numbers = [value for value in values if value is not None or name == "spacing"]
            positive = all(isinstance(value, Real) and 0 < float(value) < math.inf for value in numbers)
            if len(values) not in lengths or not positive:
                wanted = "one positive number, or one" if name == "spacing" else "a positive number or None"
                raise ValueError(f"{name} must be {wanted} for each of the {dims} axes, in their units, not {given!r}.")
            return tuple(value and float(value) for value in values) * (dims // len(values))

        if not (isinstance(padding, Real) and 0 <= float(padding) <= 100):
            raise ValueError(f"padding is in lengthscales and must be between 0 and 100, not {padding!r}.")
        return cls(
            None if spacing is None else per_axis("spacing", spacing, (1, dims)),
            (None,) * dims if period is None else per_axis("period", period, (dims,)),
            float(padding),
        )

    def domain(
        self, steps: Sequence[float], multiples: Sequence[Sequence[int]], origin: Sequence[float] | None = None
    ) -> LatticeDomain:
        """A periodic axis gets the nearest step that goes round it evenly, and every field enough knots on it."""
        counts = [p and max(round(p / step), LEAST_AROUND) for p, step in zip(self.period, steps, strict=True)]
        return LatticeDomain(
            tuple(map(float, [0] * len(steps) if origin is None else origin)),
            tuple(p / n if p and n else float(step) for p, n, step in zip(self.period, counts, steps, strict=True)),
            tuple(int(count) if count else None for count in counts),
            tuple(
                tuple(int(min(k, count // LEAST_AROUND) if count else k) for k, count in zip(own, counts, strict=True))
                for own in multiples
            ),
            self.padding,
        )

    def domain_for(self, outputs: list[list[Field]], noise: Sequence[float] | None) -> LatticeDomain:
        """From each output's fields and noise variance alone, so that it is the same whatever data come first.

        A step is a power of two. It is the longest at which the hat functions miss little beside the noise.
        """
        noise = noise or [_USUAL_NOISE * sum(field.variance.item() for field in fields) for fields in outputs]
        widths = np.min(
            [[_widest_cells(field, own) for field in fields] for fields, own in zip(outputs, noise, strict=True)], 0
        )
        steps = widths.min(0) if self.spacing is None else np.array(self.spacing)
        multiples = 2 ** np.floor(np.log2(widths / np.maximum(steps, widths.min(0))).clip(0)).astype(int)
        multiples[multiples.prod(1).argmin()] = 1
        return self.domain(steps.tolist(), multiples.tolist())


def check_fields(fields: list[Field], options: LatticeOptions, domain: Domain | None) -> None:
    """That the kernel is still of the kind that the options and the domain were made for."""
    count = len(domain.multiples) if isinstance(domain, LatticeDomain) else len(fields)
    if (len(fields), len(fields[0].axes)) != (count, len(options.period)):
        raise ValueError(
            f"The map was laid out for {count} field(s) in {len(options.period)}-D, and its kernel now has "
            f"{len(fields)} in {len(fields[0].axes)}-D. Make a new map for that kernel."
        )


def _widest_cells(field: Field, noise: float) -> list[float]:
    dims, widths = len(field.axes), []
    least, most = _CELLS[dims][0], min(_CELLS[dims][1], longest_length(field) / 2)
    for axis, (length, chord) in enumerate(zip(field.lengths.tolist(), field.chords.tolist(), strict=True)):
        widest = max(chord / least, 2.01 * length / most)
        tried = 2.0 ** np.arange(math.floor(math.log2(widest)), math.log2(length / most), -1)
        errors = np.array(field.midpoint_error(axis, field.axes.new_tensor(tried.tolist())).tolist())
        widths.append(tried[errors <= _UNRESOLVED[dims] * noise / dims].max(initial=tried[-1]))
    return widths


def longest_length(field: Field) -> float:
    """In cells: the lengthscale at which the precision's condition number is `MOST_CONDITION`."""
    return math.sqrt(2 * field.nu * MOST_CONDITION ** (1 / field.order) / (4 * len(field.axes)))
