"""Check a loader's batches as `LocalGridGP.update` checks its arguments."""

from typing import Any

import torch
from torch import nn

from ..models.inputs import Batch, as_tensor, read_batch
from ..models.local_grid_gp import LocalGridGP
from .features import extract

_SKIP = " Nothing was changed. Remove those rows, or pass skip_invalid=True."


def unpack(batch: Any) -> tuple[Any, Any, Any]:
    """x, y and the noise, which may be None."""
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        size = f" of {len(batch)}" if isinstance(batch, tuple | list) else ""
        raise TypeError(
            f"A batch must be (x, y) or (x, y, noise), not a {type(batch).__name__}{size}. "
            "Convert it in the loader's collate_fn, or in on_after_batch_transfer."
        )
    return batch[0], batch[1], batch[2] if len(batch) == 3 else None


def checked(x: Any, y: Any, noise: Any, shape: tuple[int | None, int | None], device: torch.device, what: str) -> Batch:
    """`shape` holds the numbers of input dimensions and outputs, where known. An error says `what` was being read."""
    try:
        return read_batch(x, y, noise, *shape, device, False)
    except ValueError as error:
        raise ValueError(f"In {what}: {str(error).replace(_SKIP, ' Remove those rows.')}") from None


def located(batch: Any, gp: LocalGridGP, extractor: nn.Module | None, what: str) -> Batch:
    """The checked batch with the map's coordinates as its x, still in their own precision and with their graph."""
    (x, y, noise), device = unpack(batch), gp._device()
    x = as_tensor(extract(extractor, x, device), "x")
    what += "" if extractor is None else ", with the extracted features as x"
    data = checked(x, y, noise, gp._shape(), device, what)
    return data._replace(x=x.reshape(data.x.shape).to(device))
