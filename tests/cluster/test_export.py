import functools
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import rasterio

import gpytorch_localgrid as lg
from gpytorch_localgrid.distributed import export, querying, tile_file
from gpytorch_localgrid.models.surveys.surveying import answers

from .surveys import empty_map, queries, survey

MAPS = Path(__file__).parents[1] / "io" / "maps"


@pytest.fixture
def shipped(monkeypatch):
    """The bytes of tiles that each task was given."""
    sizes, answer = [], querying._answer

    def watched(*arguments):
        sizes.append(sum(getattr(each, "nbytes", 0) for each in arguments if isinstance(each, querying.Piece)))
        return answer(*arguments)

    monkeypatch.setattr(querying, "_answer", watched)
    monkeypatch.setattr(tile_file, "_RUN", 16)
    return sizes


def assert_answered(path, blocks):
    gp = lg.load(path)
    found = export.answer_blocks(None, path, [functools.partial(np.array, block) for block in blocks])
    for block, mine in zip(blocks, found, strict=True):
        np.testing.assert_allclose(mine, answers(gp, block) if len(block) else np.zeros((3, 0, 1)), 1e-7, 1e-10)


def test_survey_lines_are_answered_from_their_halo(tmp_path, shipped):
    """Between precise lines the variance takes the widest windows."""
    x = np.stack(np.meshgrid(np.arange(0, 100, 0.9), np.arange(0, 8, 0.25)), -1).reshape(-1, 2)
    lg.save(gp := empty_map(noise=0.02).update(x, np.sin(x.sum(1))), path := tmp_path / "map.lgm")
    edge = 79.4 * gp._content.fields[0].basis.steps[0]
    assert_answered(path, [np.array([[edge, 4.0], [edge - 0.4, 4.0]]), np.zeros((0, 2)), np.array([[1e25, 0.0]])])
    assert 0 == min(shipped) < max(shipped) < gp.nbytes / 2


def test_a_block_that_covers_the_map_is_answered_in_parts(tmp_path, shipped, monkeypatch):
    monkeypatch.setattr(querying, "_MOST_BYTES", 4e4)
    monkeypatch.setattr(querying, "_MOST_TILES", 50)
    gp = empty_map(mean=gpytorch.means.LinearMean(1).double()).update(*survey(0, 3000, [0], [2000], outputs=2))
    lg.save(gp, path := tmp_path / "map.lgm")
    assert_answered(path, [queries([2000], 100), queries([5], 3)])
    assert max(shipped) <= 4e4 < gp.nbytes / 4


@pytest.mark.parametrize("name", ["rbf", "matern", "published"])
def test_saved_maps_have_an_outline_and_answers(name):
    gp, outline = lg.load(path := MAPS / f"v1-{name}.lgm"), export.read_outline(path)
    assert (outline.num_points, outline.metadata, outline.nbytes) == (gp.num_points, gp.metadata, 0)
    assert outline.bounds.tolist() == gp.bounds.tolist()
    assert_answered(path, [gp.bounds.numpy()])


def test_a_raster_holds_the_answers_at_its_pixels(tmp_path):
    lg.save(gp := empty_map().update(*survey(0, 100, [10, 20], [14, 23])), path := tmp_path / "map.lgm")
    export.write_raster(None, path, tmp_path / "map.tif", resolution=0.5)
    with rasterio.open(tmp_path / "map.tif") as raster:
        (found,) = raster.sample([(11.25, 22.25)])
    np.testing.assert_allclose(found, np.ravel(answers(gp, np.array([[11.25, 22.25]]))[:2]), 1e-6)
    for name, resolution, words in (("map.png", 1, "must end in"), ("map.nc", 0, "positive")):
        with pytest.raises(ValueError, match=words):
            export.write_raster(None, path, tmp_path / name, resolution=resolution)


def test_an_outline_is_not_taken_for_the_map(tmp_path):
    outline = export.read_outline(MAPS / "v1-rbf.lgm")
    for use in (lambda: outline(outline.bounds), lambda: lg.save(outline, tmp_path / "map.lgm")):
        with pytest.raises(ValueError, match="only the outline"):
            use()


def test_points_in_place_of_a_block_are_refused():
    with pytest.raises(TypeError, match="Block 0 is a ndarray"):
        next(export.answer_blocks(None, MAPS / "v1-rbf.lgm", [np.zeros((2, 2))]))


def test_blocks_are_drawn_only_a_few_ahead():
    point, drawn = lg.load(MAPS / "v1-rbf.lgm").bounds[:1].numpy(), []
    found = export.answer_blocks(None, MAPS / "v1-rbf.lgm", (drawn.append(k) or point.copy for k in range(1000)))
    next(found)
    found.close()
    assert len(drawn) < 10


@pytest.mark.parametrize(
    ("name", "alter", "words"),
    [
        ("gmrf", bytes, "solved as a whole"),
        ("occupancy", bytes, "cannot be read in shards"),
        ("rbf", lambda data: data[:-9], "cut off"),
        ("rbf", lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], "checksum"),
        ("rbf", lambda data: data.replace(b'"version":"1"', b'"version":"7"'), "version 7"),
    ],
)
def test_other_and_damaged_files_are_refused(name, alter, words, tmp_path):
    (path := tmp_path / "map.lgm").write_bytes(alter((MAPS / f"v1-{name}.lgm").read_bytes()))
    for read in (export.read_outline, lambda path: next(export.answer_blocks(None, path, []))):
        with pytest.raises(ValueError, match=words):
            read(path)
