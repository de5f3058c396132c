"""A map as a BoTorch model, for choosing where to measure next."""

from .._extras import require

require("botorch", "botorch", "gpytorch_localgrid.botorch")

from .model import MapModel  # noqa: E402

__all__ = ["MapModel"]
