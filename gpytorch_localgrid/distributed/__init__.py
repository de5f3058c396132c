"""Build and export maps on a Dask cluster. docs/cluster.md describes the method."""

from . import export
from .building import build_map
from .connection import connect

__all__ = ["build_map", "connect", "export"]
