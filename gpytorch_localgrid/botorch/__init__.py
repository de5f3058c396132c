"""A map as a BoTorch model, for choosing where to measure next."""

try:
    import botorch  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "botorch":
        raise
    raise ModuleNotFoundError(
        "gpytorch_localgrid.botorch needs BoTorch. Install it with `pip install botorch`, "
        'or with `pip install ".[botorch]"` in the folder of gpytorch_localgrid.',
        name="botorch",
    ) from None

from .model import MapModel

__all__ = ["MapModel"]
