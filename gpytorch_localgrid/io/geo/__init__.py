"""Coordinate systems, and point clouds and rasters as tables."""
