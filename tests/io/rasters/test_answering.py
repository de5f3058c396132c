import pickle

import numpy as np
import pytest
import torch
from gpytorch import kernels, means

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.rasters import answering
from gpytorch_localgrid.io.rasters.frame import Frame
from gpytorch_localgrid.io.rasters.layout import Raster
from gpytorch_localgrid.models.surveys.surveying import answers

from ...reference import gaussian, rbf, rbf_map, scaled, uniform


def sloping(dims):
    return means.LinearMean(dims).double()


MAPS = {
    "rbf": (2, lambda: rbf_map([1.0, 2.0], 0.5, mean=7.0)),
    "rbf in 1-D": (1, lambda: lg.LocalGridGP(rbf(), gaussian(0.1), sloping(1))),
    "matern kernel": (1, lambda: lg.LocalGridGP(scaled(kernels.MaternKernel(1.5), 1.0), gaussian(0.3))),
    "gmrf": (2, lambda: lg.GMRF(scaled(lg.WhittleMaternKernel(nu=1), 1.0), gaussian(0.3), sloping(2))),
    "magnetic": (2, lambda: lg.MagneticFieldGP(rbf(), gaussian(0.1))),
}


@pytest.mark.parametrize("kind", MAPS)
def test_pixels_beyond_the_data_share_a_query_and_keep_their_answer(kind, monkeypatch):
    dims, make = MAPS[kind]
    x = uniform(30, [3.0] * dims) - 20
    gp = make().update(x, 5 + torch.sin(x if kind == "magnetic" else x[:, 0]))
    steps = np.r_[-170:130:3.1][:, None]
    blocks = [-19 + 1e-3 * steps + (steps + 19) * direction for direction in np.r_[np.eye(dims), np.ones((1, dims))]]
    blocks.append(blocks[0] + 1e4)
    asked = []
    monkeypatch.setattr(answering, "answers", lambda gp, x: asked.append(len(x)) or answers(gp, x))
    found = answering.answer_blocks(gp, [block.copy for block in blocks])
    for block, own in zip(blocks, found, strict=True):
        # A magnetic map's own prior deviation ripples by 1e-4 from node to node.
        np.testing.assert_allclose(own.std, (true := answers(gp, block)).std, rtol=2e-4 if kind == "magnetic" else 1e-9)
        np.testing.assert_allclose(own.mean, true.mean, rtol=0, atol=1e-9)
    assert sum(asked) < 0.5 * sum(map(len, blocks))


@pytest.mark.parametrize("counts", [(70_000,), (300, 257), (65, 70, 17), (300, 2, 1)])
def test_blocks_are_small_to_send_and_cover_each_pixel_once(counts):
    dims = len(counts)
    raster = Raster.over(Frame.plain("xyz"[:dims]), np.array([[0.0] * dims, counts]), np.ones(dims), 2)
    sent = [pickle.dumps(block) for block in raster.blocks()]
    cells = np.concatenate([pickle.loads(block)() for block in sent]) - 0.5
    assert sorted(np.ravel_multi_index(cells.astype(int).T, counts)) == list(range(np.prod(counts)))
    assert len(sent) == raster.num_blocks > 1
    assert max(map(len, sent)) < 2000
