"""Where the sensors of a rigid array are."""

from typing import Any

import torch
from torch import Tensor

from ..._precision import matmul
from ..inputs import as_tensor, check_finite
from ..rotations import as_rotations


def sensor_positions(centres: Any, orientations: Any, offsets: Any, *, quaternion_order: str | None = None) -> Tensor:
    """Where an array's sensors are: each centre plus the offsets turned into world axes (Edridge and Kok, eq. 5).

    Args:
        centres: (poses, d).
        orientations: from body to world, one per pose or one for all: rotation matrices, headings in radians in 2-D,
            or quaternions in 3-D. None if the body's axes are the world's.
        offsets: (sensors, d), from the centre in body axes.
        quaternion_order: "wxyz" or "xyzw", if the orientations are quaternions.

    Returns:
        (poses, sensors, d).

    Raises:
        ValueError: the shapes disagree, a value is not finite, or an orientation is no rotation.

    Example:
        >>> sensor_positions([[10.0, 0.0]], [torch.pi / 2], [[1.0, 0.0], [2.0, 0.0]]).round().tolist()
        [[[10.0, 1.0], [10.0, 2.0]]]
    """
    centres, offsets = as_tensor(centres, "centres"), as_tensor(offsets, "offsets")
    if centres.dim() != 2 or offsets.dim() != 2 or centres.shape[1] != offsets.shape[1]:
        raise ValueError(
            "centres and offsets must have shapes (poses, d) and (sensors, d), "
            f"not {tuple(centres.shape)} and {tuple(offsets.shape)}."
        )
    check_finite(centres, "centres")
    check_finite(offsets, "offsets")
    offsets = offsets.to(centres.device, torch.promote_types(centres.dtype, offsets.dtype))
    if orientations is None:
        return centres[:, None] + offsets
    rotations = as_rotations(orientations, centres.shape[1], quaternion_order).to(offsets)
    if rotations.shape[:-2] not in ((), (len(centres),)):
        raise ValueError(
            f"There are {len(centres):,} centres, but the orientations come in shape {tuple(rotations.shape[:-2])}; "
            "give one per pose, or one for all."
        )
    return centres[:, None] + matmul(offsets, rotations.mT)
