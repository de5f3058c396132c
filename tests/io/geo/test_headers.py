import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpytorch_localgrid.io.geo import headers

from .files import write_las, write_tiff

POINTS, PIXELS = np.arange(60.0).reshape(20, 3), np.ones((2, 20, 20), np.float32)
FILES = {
    "a.las": lambda path: write_las(path, POINTS),
    "a.laz": lambda path: write_las(path, POINTS, version="1.4"),
    "a.tif": lambda path: write_tiff(path, PIXELS, compress="deflate"),
    "big.tif": lambda path: write_tiff(path, PIXELS, bigtiff="yes", tiled=True, blockxsize=16, blockysize=16),
}
HEADER = 500  # bytes
VALUES = st.sampled_from([b"\0", b"\0" * 4, b"\xff", b"\xff" * 4, b"\xff" * 8]) | st.binary(min_size=1, max_size=4)


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_header_passes_or_gives_an_error_that_names_the_file(tmp_path, name):
    path = FILES[name](tmp_path / name)
    whole, check, refusals = path.read_bytes(), headers.check_tiff if "tif" in name else headers.check_las, []
    check(path)

    @settings(max_examples=150)
    @given(st.lists(st.tuples(st.integers(4, HEADER), VALUES), min_size=1, max_size=4))
    def fuzz(changes):
        content = bytearray(whole)
        for place, value in changes:
            content[place : place + len(value)] = value
        path.write_bytes(content)
        try:
            check(path)
        except ValueError as error:
            refusals.append(str(error))

    fuzz()
    assert refusals
    assert all(message.startswith(str(path)) for message in refusals)
