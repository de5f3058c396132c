"""Turn orientations into rotation matrices from body to world, or say what is wrong with them."""

from typing import Any

import torch
from torch import Tensor

from .._precision import matmul
from .inputs import as_tensor, name_rows

# Loose enough for values printed with three decimals.
UNIT_TOLERANCE = 5e-3


def as_rotations(orientations: Any, dims: int, quaternion_order: str | None = None) -> Tensor:
    """(..., dims, dims), orthonormal to rounding, in the dtype and on the device of the orientations.

    Args:
        orientations: rotation matrices (..., dims, dims); in 2-D, headings in radians from the x axis towards y, as
            one number, (n,) or (n, 1); in 3-D, unit quaternions (..., 4).
        dims: 2 or 3.
        quaternion_order: "wxyz" or "xyzw". Quaternions need it, as their values do not reveal it.
    """
    values = as_tensor(orientations, "orientations")
    if dims not in (2, 3):
        raise ValueError(f"Orientations need 2 or 3 dimensions, not {dims}.")
    if quaternion_order is not None:
        return _from_quaternions(values, dims, quaternion_order)
    if values.shape[-2:] == (dims, dims):
        return _from_matrices(values)
    if dims == 2 and (values.dim() < 2 or values.shape[1:] == (1,)):
        return _from_headings(values[:, 0] if values.dim() == 2 else values)
    if dims == 3 and values.shape[-1:] == (4,) and (values.dim() < 3 or values.shape[-2] != 4):
        raise ValueError('orientations look like quaternions; say which kind with quaternion_order="wxyz" or "xyzw".')
    others = "headings (n,)" if dims == 2 else "quaternions (..., 4) with a quaternion_order"
    raise ValueError(
        f"In {dims}-D, orientations must be rotation matrices (..., {dims}, {dims}) or {others}, "
        f"not of shape {tuple(values.shape)}."
    )


def _from_headings(headings: Tensor) -> Tensor:
    _require(headings.isfinite(), "a finite heading")
    cos, sin = headings.cos(), headings.sin()
    return torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))


def _from_matrices(matrices: Tensor) -> Tensor:
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    errors = matmul(matrices.mT, matrices) - identity
    _require((errors.abs() < UNIT_TOLERANCE).flatten(-2).all(-1), "an orthonormal matrix")
    _require(torch.linalg.det(matrices) > 0, "a rotation but a reflection")
    for _ in range(3):  # Newton's iteration for the nearest rotation, which squares the error each time
        matrices = matmul(matrices, 1.5 * identity - 0.5 * matmul(matrices.mT, matrices))
    return matrices


def _from_quaternions(quaternions: Tensor, dims: int, order: str) -> Tensor:
    if order not in ("wxyz", "xyzw"):
        raise ValueError(f'quaternion_order must be "wxyz" or "xyzw", not {order!r}.')
    if dims != 3 or quaternions.shape[-1:] != (4,):
        raise ValueError(
            "quaternion_order goes with 3-D positions and orientations of shape (..., 4), "
            f"not with {dims}-D and {tuple(quaternions.shape)}."
        )
    lengths = quaternions.norm(dim=-1)
    _require((lengths - 1).abs() < UNIT_TOLERANCE, "a quaternion of length 1")
    w, x, y, z = (quaternions[..., order.index(part)] / lengths for part in "wxyz")
    rows = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]
    return torch.stack([torch.stack(row, -1) for row in rows], -2)


def _require(holds: Tensor, what: str) -> None:
    if not holds.all():
        where = f" in {name_rows(~holds.reshape(len(holds), -1).all(1))}" if holds.dim() else ""
        raise ValueError(f"The orientation{where} is not {what}.")
