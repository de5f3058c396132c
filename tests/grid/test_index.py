import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_localgrid.grid.footprint import box
from gpytorch_localgrid.grid.index import TileIndex


@given(st.integers(1, 3), st.sampled_from([3, 40, 2**40]), st.integers(0, 2**31))
def test_it_agrees_with_a_dict(dims, size, seed):
    keys, index, known = np.random.default_rng(seed).integers(-size, size, (1500, dims)), TileIndex(dims), {}
    for part in np.split(keys, [1, 700]):
        assert index.insert(part).tolist() == [known.setdefault(tuple(key), len(known) + 1) for key in part.tolist()]
    assert list(map(tuple, index.members.tolist())) == list(known)
    offsets = box(-1, 1, dims)
    assert index.around(keys[:50], offsets).tolist() == [
        [known.get(tuple(key + step), 0) for step in offsets] for key in keys[:50]
    ]
