"""How an error in the pose of a sensor array reaches its readings, to first order."""

import torch
from torch import Tensor

# The number of angles in a small rotation, by the number of input dimensions.
ANGLES = {2: 1, 3: 3}


def error_loadings(
    jacobians: Tensor, arms: Tensor, values: Tensor | None, input_covar: Tensor, orientation_covar: Tensor | None
) -> Tensor:
    """L of shape (poses, sensors, outputs, r), such that a pose's errors add the covariance L Lᵀ to its readings.

    If the recorded pose is off by a shift e and a small rotation δ, a reading is off by -J (e + δ x arm), and by a
    further δ x value if it is a vector that was turned into world axes with the recorded orientation.

    Args:
        jacobians: (poses, sensors, outputs, d), of the field at the sensors.
        arms: (poses, sensors, d), each sensor's position minus the array's centre.
        values: None for a scalar field, or (poses, sensors, outputs) for such a vector. In 2-D its first two
            components turn.
        input_covar: of e, (d, d) or (poses, d, d).
        orientation_covar: None, or of δ in world axes: (3, 3) in 3-D, (1, 1) in 2-D, or one per pose.

    Returns:
        The d columns of the shift, then the 3 or 1 of the rotation.
    """
    poses, _, outputs, dims = jacobians.shape
    shifts = -jacobians @ _pose_roots(input_covar, "input_covar", poses, dims).to(jacobians)
    if orientation_covar is None:
        return shifts
    if dims not in ANGLES:
        raise ValueError(f"An orientation error needs 2 or 3 input dimensions, not {dims}.")
    turns = -jacobians @ _turned(arms.to(jacobians), dims)
    if values is not None:
        if not dims <= outputs <= 3:
            raise ValueError(f"A vector that turns with an array in {dims}-D cannot have {outputs} components.")
        turns = turns + _turned(values.to(jacobians), dims)
    roots = _pose_roots(orientation_covar, "orientation_covar", poses, ANGLES[dims])
    return torch.cat([shifts, turns @ roots.to(jacobians)], -1)


def covariance_root(covariance: Tensor) -> Tensor:
    """The Cholesky factor of small positive semi-definite matrices; differentiable, also where they are singular."""
    floors = 16 * torch.finfo(covariance.dtype).eps * covariance.diagonal(dim1=-2, dim2=-1).abs()
    rest, columns = covariance, []
    for axis in range(covariance.shape[-1]):
        pivot = rest[..., axis, axis, None]
        kept = pivot > floors[..., axis, None]
        column = rest[..., axis] * kept / torch.where(kept, pivot, torch.ones_like(pivot)).sqrt()
        rest = rest - column[..., :, None] * column[..., None, :]
        columns.append(column)
    return torch.stack(columns, -1).tril()


def _pose_roots(covariance: Tensor, name: str, poses: int, size: int) -> Tensor:
    """(poses or 1, 1, size, size)."""
    if covariance.shape not in ((size, size), (poses, size, size)):
        raise ValueError(
            f"For these data {name} must have shape ({size}, {size}), or ({poses}, {size}, {size}) with one matrix "
            f"per pose, not {tuple(covariance.shape)}."
        )
    return covariance_root(covariance).reshape(-1, 1, size, size)


def _turned(vectors: Tensor, dims: int) -> Tensor:
    """(..., k) -> (..., k, angles): the derivative of δ x vector by δ."""
    x, y, *others = vectors.unbind(-1)
    zero = torch.zeros_like(x)
    heading = torch.stack([-y, x, *(zero for _ in others)], -1)
    if dims == 2:
        return heading[..., None]
    z = others[0]
    return torch.stack([torch.stack([zero, -z, y], -1), torch.stack([z, zero, -x], -1), heading], -1)
