import math
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.rasters.ros_map import write_ros_map

OCCUPIED, FREE, UNKNOWN = 100, 0, -1


class Served:
    """A map as ROS's map_server loads it."""

    def __init__(self, path):
        self.fields = fields = yaml.safe_load(Path(path).read_bytes())
        assert (fields["mode"], fields["negate"], fields["origin"][2]) == ("trinary", 0, 0)
        with Image.open(Path(path).parent / fields["image"]) as image:
            self.pixels = np.array(image)
        share = (255 - self.pixels[::-1]) / 255
        self.data = np.select([share > fields["occupied_thresh"], share < fields["free_thresh"]], [OCCUPIED, FREE], -1)

    def at(self, x, y):
        (left, bottom, _), side = self.fields["origin"], self.fields["resolution"]
        row, column = math.floor((y - bottom) / side), math.floor((x - left) / side)
        assert min(row, column) >= 0
        return self.data[row, column]

    def centres(self, value):
        return (np.argwhere(self.data == value)[:, ::-1] + 0.5) * self.fields["resolution"] + self.fields["origin"][:2]


def grid(origin=(-7.5, 3.0), side=0.5):
    state = torch.tensor([[3, 1], [1, 0], [2, 1]], dtype=torch.int8)
    return lg.OccupancyGrid(origin, side, torch.zeros(3, 2), state, torch.zeros(3, 2))


@pytest.mark.parametrize("name", ["lab.v2.yaml", "lab.v2.pgm"])
def test_every_cell_is_in_its_place(tmp_path, name):
    write_ros_map(tmp_path / name, grid())
    served = Served(tmp_path / "lab.v2.yaml")
    assert served.fields["image"] == "lab.v2.pgm"
    assert served.pixels.tolist() == [[254, 205, 254], [0, 254, 205]]
    assert [served.at(*centre) for centre in grid().centres().tolist()] == [
        OCCUPIED,
        FREE,
        FREE,
        UNKNOWN,
        UNKNOWN,
        FREE,
    ]


@pytest.mark.parametrize(("origin", "side"), [((512345.67890123, 5412345.123456789), 1e-5), ((1e16, -3e-7), 2)])
def test_numbers_are_floats_with_every_digit(tmp_path, origin, side):
    write_ros_map(tmp_path / "map.yaml", grid(origin, side))
    fields = Served(tmp_path / "map.yaml").fields
    numbers = [*fields["origin"], fields["resolution"]]
    assert numbers == [*origin, 0, side]
    assert {type(number) for number in numbers} == {float}


@pytest.mark.parametrize(
    "stem", ["a: b #c", "*x", "[1", "it's \"so\" \\n", "two\nlines", "é😀\x85\u2028"], ids=range(6)
)  # fmt: skip
def test_any_file_name_stays_text(tmp_path, stem):
    write_ros_map(tmp_path / f"{stem}.yaml", grid())
    assert Served(tmp_path / f"{stem}.yaml").fields["image"] == f"{stem}.pgm"


@pytest.mark.parametrize("failing", [".yaml", ".pgm"])
def test_a_full_disk_leaves_the_old_pair(tmp_path, monkeypatch, failing):
    write_ros_map(tmp_path / "map.yaml", grid())
    before, write = {path: path.read_bytes() for path in tmp_path.iterdir()}, Path.write_bytes

    def write_or_fail(path, data):
        write(path, data[:5])
        if path.suffix == failing:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_or_fail)
    with pytest.raises(OSError, match=f"No space.*map{failing}"):
        write_ros_map(tmp_path / "map.yaml", grid(side=2))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
