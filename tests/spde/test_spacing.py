import json

import numpy as np

from gpytorch_localgrid.spde.spacing import LatticeOptions


def test_numbers_from_numpy_become_plain_ones():
    options = LatticeOptions.read(2, [np.float32(0.5), np.int64(2)], [None, np.int64(30)], np.int64(3))
    assert json.dumps(options) == "[[0.5, 2.0], [null, 30.0], 3.0]"
