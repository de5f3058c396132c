"""Maps under a PyTorch Lightning `Trainer`. The public interface is ``__all__``."""

from .map_data import MapDataModule
from .map_module import MapModule

__all__ = ["MapDataModule", "MapModule"]
