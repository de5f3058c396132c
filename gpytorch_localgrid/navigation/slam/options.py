"""The settings of a SLAM filter, and what is wrong with them."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import gpytorch

from ...models import hyperparameters
from ...models.inputs import is_positive
from ..inputs import check_increments, read_whole
from .core import Constants


class Options(NamedTuple):
    """Those of `MagneticSLAM` that are not learned."""

    increments: str
    earth_std: float | None
    bias_std: float | Sequence[float | None] | None
    drift: float
    gate: float
    method: str
    capacity: int
    window: float


def check_modules(kernel: Any, likelihood: Any) -> None:
    hyperparameters.check_modules(kernel, likelihood, gpytorch.means.ZeroMean())
    base = kernel
    while type(base) is gpytorch.kernels.ScaleKernel:
        base = base.base_kernel
    if type(base) is not gpytorch.kernels.RBFKernel or base.ard_num_dims not in (None, 1, 3):
        raise ValueError("MagneticSLAM needs the potential's RBFKernel, scaled or not, with one lengthscale or three.")
    if type(likelihood) is not gpytorch.likelihoods.GaussianLikelihood or hyperparameters.declared_outputs(
        kernel, likelihood
    ):
        raise TypeError("MagneticSLAM takes a GaussianLikelihood and a kernel without batch_shape: one noise for all.")


def checked(options: Options) -> Options:
    def within(value: Any, low: float, high: float) -> bool:
        return isinstance(value, Real) and low <= float(value) <= high

    def deviation(value: Any) -> bool:
        return value is None or within(value, 0, 1e30)

    options = Options(*map(_plain, options))
    check_increments(options.increments)
    read_whole(options.capacity, "capacity", 16, 2048)
    for name, holds, wanted in (
        ("method", options.method in ("waypoints", "window"), '"waypoints" or "window"'),
        ("earth_std", deviation(options.earth_std), "finite and not negative"),
        ("bias_std", all(map(deviation, each_axis(options.bias_std))), "finite and not negative: one, or three"),
        ("drift", within(options.drift, 0, 1e3), "between 0 and 1000"),
        ("gate", within(options.gate, 0.5, 1), "a probability between 0.5 and 1"),
        ("window", within(options.window, 1, 8), "between 1 and 8 lengthscales"),
    ):
        _require(holds, name, wanted, getattr(options, name))
    return options


def each_axis(deviation: Any) -> list[Any]:
    return deviation if isinstance(deviation, list) and len(deviation) == 3 else [deviation] * 3


def _plain(value: Any) -> Any:
    """NumPy's numbers are no JSON data."""
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return value.tolist() if hasattr(value, "tolist") else value


def check_scales(**scales: Any) -> None:
    for name, value in scales.items():
        _require(value is None or is_positive(value), name, "positive", value)


def check_constants(constants: Constants) -> None:
    check_scales(
        lengthscale=constants.lengths.min().item(), outputscale=constants.potential.item(), noise=constants.noise.item()
    )
    _require(
        bool(constants.odometry_std.isfinite().all()),
        "The odometry's deviations",
        "finite",
        constants.odometry_std.tolist(),
    )


def _require(holds: bool, name: str, wanted: str, value: Any) -> None:
    if not holds:
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
