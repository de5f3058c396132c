import torch

import gpytorch_localgrid as lg


def test_points_may_be_integers():
    kernel, x = lg.CurlFreeKernel().initialize(lengthscale=2.5), torch.tensor([[0, 0], [1, 2]])
    assert torch.equal(kernel(x).to_dense(), kernel(x.to(kernel.dtype)).to_dense())
