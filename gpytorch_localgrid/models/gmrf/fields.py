"""The Matern fields of a kernel with several outputs, as a list of fields for each, and their sizes."""

import numpy as np
from gpytorch.kernels import Kernel

from ...spde.fields import Field, fields_of


def fields_by_output(kernel: Kernel, outputs: int) -> list[list[Field]]:
    return [fields_of(kernel, output) for output in range(outputs)]


def total_variance(fields: list[Field]) -> float:
    """The prior variance of one output."""
    return sum(field.variance.item() for field in fields)


def lengths_of(outputs: list[list[Field]]) -> np.ndarray:
    """(outputs, fields, d): how far each field reaches on each input axis."""
    return np.array([[field.lengths.tolist() for field in fields] for fields in outputs])


def widths_of(outputs: list[list[Field]]) -> np.ndarray:
    """(fields, d): the lengthscales in the directions of the input axes, the least over the outputs."""
    return np.min([[field.chords.tolist() for field in fields] for fields in outputs], 0)
