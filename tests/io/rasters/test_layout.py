import numpy as np
import pytest

from gpytorch_localgrid.io.rasters.frame import Frame
from gpytorch_localgrid.io.rasters.layout import Raster


@pytest.mark.parametrize(
    ("counts", "blocks"), [((15, 15, 29), 1), ((32, 32, 65), 2), ((65, 64, 17), 4), ((300, 2, 1), 2), ((2, 300), 2)]
)
def test_few_blocks_of_bounded_size_hold_each_pixel_once(counts, blocks):
    dims = len(counts)
    raster = Raster.over(Frame.plain("xyz"[:dims]), np.array([np.zeros(dims), counts]), np.ones(dims), 2)
    visits = np.zeros(counts, int)
    for window, block in zip(raster.windows(), raster.blocks(), strict=True):
        visits[window] += 1
        assert len(block()) == visits[window].size <= 65_536
    assert (visits == 1).all()
    assert raster.num_blocks == blocks
