"""A map's answers as GeoTIFF or NetCDF, written block by block.

A `Frame` says what the axes mean, and a `Raster` cuts it into pixels and blocks. Someone answers each block, here or
on a cluster, and a writer puts it in the file.
"""
