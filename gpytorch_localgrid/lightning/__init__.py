"""Maps under a PyTorch Lightning `Trainer`. The public interface is ``__all__``."""

from .localization_module import LocalizationModule
from .map_data import MapDataModule
from .map_module import MapModule
from .slam_module import SLAMModule

__all__ = ["LocalizationModule", "MapDataModule", "MapModule", "SLAMModule"]
