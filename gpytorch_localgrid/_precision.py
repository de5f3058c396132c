"""Keep the library's float32 products at full precision, whatever the caller has set for a network's sake.

Autocast rounds the operands of a float32 product to 16 bits, and `torch.set_float32_matmul_precision` lets the
hardware do much the same. Neither touches float64. Autocast belongs to one thread, so it can be turned off. The matmul
precision belongs to the whole process, so it is only read here, and the product is taken in float64 instead.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``, for tensors that may be float32."""
    if left.dtype == right.dtype == torch.float32 and rounds_float32(left.device):
        return (left.double() @ right.double()).float()
    return left @ right


def rounds_float32(device: torch.device) -> bool:
    """Whether a float32 product on this device may lose digits at present."""
    return _autocast_is_on(device) or matmul_precision_is_lowered(device)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """For code whose products are not the library's own, such as a GPyTorch kernel or the user's network."""
    return torch.autocast(device.type, enabled=False) if _autocast_is_on(device) else nullcontext()


def matmul_precision_is_lowered(device: torch.device) -> bool:
    """Whether the device is allowed to multiply float32 as TF32 or bfloat16."""
    backend: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    try:
        return backend.matmul.fp32_precision in ("tf32", "bf16")
    except AttributeError:  # Older torch has one setting for all backends. Newer torch may refuse to give that one.
        return torch.get_float32_matmul_precision() != "highest"


def _autocast_is_on(device: torch.device) -> bool:
    return torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
