"""Turn what users pass into float64 tensors of a known shape, or say what is wrong with it."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._errors import LARGEST, warn

_LEAST_NOISE = 1e-100


class Batch(NamedTuple):
    """Valid measurements: x is (n, d), y is (n, outputs), and noise is None or like y."""

    x: Tensor
    y: Tensor
    noise: Tensor | None
    low: list[float]  # the least and greatest x per axis
    high: list[float]
    skipped: int
    resolution: float  # the relative precision that x arrived in
    kept: Tensor | None = None  # which of the rows given these are, if any were skipped


def as_tensor(values: Any, name: str) -> Tensor:
    if not isinstance(values, Tensor):
        try:
            array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
            if array.dtype.kind not in "fiubO":
                raise TypeError(f"its type is {array.dtype}")
            dtype = array.dtype if array.dtype in (np.float16, np.float32) else np.float64
            values = torch.from_numpy(np.require(array, dtype, ["C", "W"]))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a tensor or array of real numbers, but {error}.") from None
    if values.is_complex():
        raise TypeError(f"{name} must be real; map its real and imaginary parts as two outputs.")
    return values if values.is_floating_point() else values.double()


def check_spacing(spacing: Any, least: float) -> None:
    number = spacing.item() if isinstance(spacing, Tensor | np.ndarray) and math.prod(spacing.shape) == 1 else spacing
    if not (is_positive(number) and least <= number <= 1):
        raise ValueError(f"spacing is one number, in lengthscales, and must be between {least} and 1, not {spacing}.")


def check_lattice_options(spacing: Any, memory_limit: Any) -> None:
    if spacing is not None:
        check_spacing(spacing, 0.01)
    if not isinstance(memory_limit, Real):
        raise TypeError(f"memory_limit must be a number of bytes, or math.inf, not {memory_limit!r}.")
    if not float(memory_limit) >= 0:
        raise ValueError(f"memory_limit must be a number of bytes, or math.inf, not {memory_limit!r}.")


def check_plain_autograd(x: Any) -> None:
    """Tiles are chosen from the values of x, which these ways of differentiating hide or would lose track of."""
    if isinstance(x, Tensor) and (
        torch._C._functorch.is_functorch_wrapped_tensor(x) or unpack_dual(x).tangent is not None
    ):
        raise NotImplementedError(
            "A map does not support torch.func or forward-mode differentiation. Use x.requires_grad_() with "
            "torch.autograd.grad, and leading dimensions of x in place of vmap."
        )


def as_rows(x: Tensor, dims: int | None, name: str = "x") -> Tensor:
    """(..., n, d). A flat x is n points in 1-D, or one point if the map has more dimensions."""
    if x.dim() < 2:
        x = x.reshape(-1, dims) if dims and x.numel() in (0, dims) else x.reshape(-1, 1)
    if dims and x.shape[-1] != dims:
        raise ValueError(
            f"This map has {dims} input dimensions, so {name} must have shape (n, {dims}), not {tuple(x.shape)}."
        )
    return x


def as_points(x: Tensor, dims: int | None) -> Tensor:
    """`as_rows`, in the 1 to 3 dimensions that a lattice can have."""
    x = as_rows(x, dims)
    if not 1 <= x.shape[-1] <= 3:
        raise ValueError(
            f"A map has 1 to 3 input dimensions, but x has shape {tuple(x.shape)}; give one row per point."
        )
    return x


def column_ranges(values: Tensor) -> tuple[list[float], list[float]]:
    """The least and greatest entry of each column; NaN where there is one."""
    if len(values) == 1:
        row = values.tolist()[0]
        return row, row
    # Column by column is several times faster than reducing over the rows of a narrow matrix.
    ranges = [torch.aminmax(column) for column in values.detach().unbind(1)]
    return [float(pair[0]) for pair in ranges], [float(pair[1]) for pair in ranges]


def warn_if_coarse(size: float, resolution: float, step: float) -> bool:
    """Whether coordinates of this size and relative precision are too coarse for nodes this far apart."""
    if coarse := resolution > 1e-10 and size * resolution > 0.02 * step:
        warn(
            f"x came as float32 or less, which rounds coordinates near {size:.3g} to steps of about "
            f"{size * resolution:.1g}. That is coarse beside the lengthscale: keep them in float64 from the "
            "start, or subtract a nearby origin."
        )
    return coarse


def name_rows(bad: Tensor) -> str:
    rows = bad.nonzero()[:, 0]
    listed = ", ".join(map(str, rows[:10].tolist()))
    return (
        f"row {listed}"
        if len(rows) == 1
        else f"rows {listed}" + (f" and {len(rows) - 10:,} more" if len(rows) > 10 else "")
    )


def check_finite(rows: Tensor, name: str) -> None:
    if (bad := ~rows.isfinite().all(1)).any():
        raise ValueError(f"{name} is NaN or infinite in {name_rows(bad)}.")


def is_positive(value: Any) -> bool:
    """Whether it is one finite number above zero."""
    return isinstance(value, Real) and 0 < float(value) < math.inf


def plain_point(x: Any) -> list[float] | None:
    """A (1, d) float64 tensor on the CPU or array as Python numbers, or None if it is anything else."""
    if type(x) is Tensor:
        plain = x.dtype is torch.float64 and x.is_cpu and not x.requires_grad
    else:
        plain = type(x) is np.ndarray and x.dtype == np.float64
    return x.tolist()[0] if plain and x.ndim == 2 and x.shape[0] == 1 else None


def plain_values(y: Any, noise: Any, outputs: int) -> list[float] | None:
    """The same for one valid measurement, with a noise that is None or a float."""
    if type(y) not in (Tensor, np.ndarray) or y.shape not in ((1,), (1, outputs)):
        return None
    values = y.tolist() if y.ndim == 1 else y.tolist()[0]
    valid = len(values) == outputs and all(type(value) is float and -LARGEST < value < LARGEST for value in values)
    return (
        values if valid and (noise is None or (isinstance(noise, float) and _LEAST_NOISE < noise < math.inf)) else None
    )


def read_batch(
    x: Any, y: Any, noise: Any, dims: int | None, outputs: int | None, device: torch.device, skip_invalid: bool
) -> Batch:
    x, y = as_tensor(x, "x"), as_tensor(y, "y")
    resolution = torch.finfo(x.dtype).eps
    if dims is None and x.dim() == 1 and y.dim() == 0:
        dims = len(x)
    x = _plain(as_points(x, dims), device)
    if x.dim() > 2:
        raise ValueError(f"x must have shape (n, d), not {tuple(x.shape)}; flatten its leading dimensions.")
    y = _plain(_as_targets(y, len(x), outputs), device)
    noise = None if noise is None else _as_noise(_plain(as_tensor(noise, "noise"), device), y)
    if len(x) == 0:
        return Batch(x, y, noise, [], [], 0, resolution)

    low, high = column_ranges(x)
    checks = [("x", x, -LARGEST, (low, high)), ("y", y, -LARGEST, column_ranges(y))]
    if noise is not None:
        checks.append(("noise", noise, _LEAST_NOISE, column_ranges(noise)))
    invalid = None
    for name, values, least, (lows, highs) in checks:
        most = math.inf if name == "noise" else LARGEST
        if all(value > least for value in lows) and all(value < most for value in highs):
            continue
        bad = ~((values > least) & (values < most)).all(1)
        if not skip_invalid:
            fault = "not a positive, finite variance" if name == "noise" else f"NaN, infinite or beyond {LARGEST:g}"
            raise ValueError(
                f"{name} is {fault} in {name_rows(bad)}. Nothing was changed. "
                "Remove those rows, or pass skip_invalid=True."
            )
        invalid = bad if invalid is None else invalid | bad
    if invalid is None:
        return Batch(x, y, noise, low, high, 0, resolution)
    kept = ~invalid
    batch = read_batch(x[kept], y[kept], None if noise is None else noise[kept], x.shape[1], y.shape[1], device, False)
    return batch._replace(skipped=int(invalid.sum()), resolution=resolution, kept=kept)


def _plain(values: Tensor, device: torch.device) -> Tensor:
    return (values.detach() if values.requires_grad else values).to(device, torch.float64)


def _as_targets(y: Tensor, count: int, outputs: int | None) -> Tensor:
    shape = tuple(y.shape)
    if y.dim() < 2:
        y = y.reshape(-1, outputs) if outputs and count <= 1 and y.numel() in (0, outputs) else y.reshape(-1, 1)
    if y.dim() > 2 or len(y) != count or y.shape[1] == 0:
        raise ValueError(
            f"x holds {count:,} points, so y must have shape ({count},) or ({count}, outputs), not {shape}."
        )
    if outputs and y.shape[1] != outputs:
        raise ValueError(f"This map has {outputs} output{'s' * (outputs > 1)}, but y has shape {shape}.")
    return y


def _as_noise(noise: Tensor, y: Tensor) -> Tensor:
    count, outputs = y.shape
    if noise.numel() == 1 or noise.shape == (count,):
        return noise.reshape(-1, 1).expand(count, outputs)
    if noise.shape in ((count, 1), (1, outputs), (count, outputs)) or (count == 1 and noise.shape == (outputs,)):
        return noise.expand(count, outputs)
    raise ValueError(
        f"noise must be one variance, one per point ({count},) or one per point and output ({count}, {outputs}), "
        f"not of shape {tuple(noise.shape)}."
    )
