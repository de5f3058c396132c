"""Small point clouds and rasters, written by the libraries of the field."""

import struct
import warnings

import laspy
import numpy as np
import pandas as pd
import pyproj
import rasterio
from PIL import Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from rasterio.transform import Affine

from gpytorch_localgrid.io.tables import TableOptions, open_table

NORTH_UP = Affine(10, 0, 500_000, 0, -10, 6_000_000)


def _key_directory(keys):
    return 1, 1, 0, len(keys), *(number for key, value in keys.items() for number in (key, 0, 1, value))


def geo_keys(keys):
    """The record of a LAS file that holds these GeoTIFF keys."""
    numbers = _key_directory(keys)
    return laspy.VLR("LASF_Projection", 34735, "", struct.pack(f"<{len(numbers)}H", *numbers))


def write_keyed_tiff(path, values, keys):
    """With exactly these GeoTIFF keys, which GDAL would not write."""
    tags = ImageFileDirectory_v2()
    tags[33550], tags[33922], tags[34735] = (10.0, 10.0, 0.0), (0.0, 0.0, 0.0, 5e5, 5e6, 0.0), _key_directory(keys)
    tags.tagtype.update({33550: 12, 33922: 12, 34735: 3})
    Image.fromarray(np.float32(values)).save(path, tiffinfo=tags)
    return path


def write_las(path, points, crs=None, version="1.2", records=(), **dimensions):
    header = laspy.LasHeader(version=version, point_format=6 if version == "1.4" else 1)
    header.scales, header.offsets = np.full(3, 0.001), np.floor(points.min(0)) if len(points) else np.zeros(3)
    if crs:
        header.add_crs(pyproj.CRS(crs))
    header.vlrs.extend(records)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = points.T
    for name, values in dimensions.items():
        cloud[name] = values
    cloud.write(path, laz_backend=laspy.LazBackend.Lazrs)
    return path


def write_tiff(path, bands, transform=NORTH_UP, crs="EPSG:32633", edit=None, **profile):
    bands = bands.reshape(-1, *bands.shape[-2:])
    profile |= dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", "GTiff", dtype=bands.dtype, transform=transform, crs=crs, **profile) as raster:
            if edit:
                edit(raster)
            raster.write(bands)
    return path


def read(path, names=None, **options):
    """The table, and all its rows under their columns' names."""
    table = open_table(path, TableOptions(**options))
    rows = pd.concat(table.chunks(names=names))
    return table, rows.rename(columns=dict(enumerate(table.columns)))
