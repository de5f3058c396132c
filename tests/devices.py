"""A simulated accelerator, to hold code to CUDA's rules where there is no GPU.

Its tensors report the device "meta", but carry real numbers. As on a GPU, they cannot be mixed with CPU tensors other
than scalars and indices, and NumPy cannot read them. It refuses the operations that CUDA refuses under
`torch.use_deterministic_algorithms`. It shows nothing about speed, or about which kernels CUDA has.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, HOST, aten = torch.device("meta"), torch.device("cpu"), torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}

# From the docstrings of `torch.use_deterministic_algorithms` in torch 2.4 and 2.13. `_is_nondeterministic` has the
# operations that depend on their arguments. The gradient of `take` is a `put`.
NONDETERMINISTIC = {
    "_adaptive_avg_pool2d_backward", "_adaptive_avg_pool3d_backward", "_ctc_loss_backward",
    "adaptive_max_pool2d_backward", "avg_pool3d_backward", "fractional_max_pool2d_backward",
    "fractional_max_pool3d_backward", "grid_sampler_2d_backward", "grid_sampler_3d_backward", "histc", "kthvalue",
    "max_pool3d_with_indices_backward", "max_unpool2d", "max_unpool3d", "nll_loss2d_forward", "nll_loss_forward", "put",
    "reflection_pad1d_backward", "reflection_pad2d_backward", "reflection_pad3d_backward", "replication_pad1d_backward",
    "replication_pad3d_backward", "upsample_bicubic2d_backward", "upsample_bilinear2d_backward",
    "upsample_linear1d_backward", "upsample_trilinear3d_backward",
}  # fmt: skip
PRODUCTS = {aten.mm, aten.bmm, aten.mv, aten.addmm, aten.addmv, aten.addbmm, aten.baddbmm}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        remote = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})

    def tolist(self):
        return self.held.tolist()

    def __format__(self, specification):
        return format(self.held, specification)

    def __repr__(self):
        return f"Remote({self.held})"


def _is_nondeterministic(function, args, kwargs):
    name = function.overloadpacket.__name__.removesuffix("_")
    given = dict(zip((argument.name for argument in function._schema.arguments), args, strict=False)) | kwargs
    if name == "cumsum":
        dtype = given.get("dtype") or args[0].dtype
        return dtype.is_floating_point or dtype.is_complex
    if name in ("median", "nanmedian"):
        return "dim" in given
    if name == "bincount":
        return given.get("weights") is not None
    if name == "scatter_reduce":
        return given["reduce"] == "prod"
    if name in ("_embedding_bag_backward", "_embedding_bag_dense_backward"):
        return given["mode"] == 2  # "max"
    return name in NONDETERMINISTIC


def _run(function, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    remote, target = any(isinstance(leaf, Remote) for leaf in tensors), kwargs.get("device")
    if not remote and target != DEVICE:
        return function(*args, **kwargs)
    if remote and _is_nondeterministic(function, args, kwargs):
        raise RuntimeError(f"{function} has no deterministic implementation on CUDA.")
    if function.overloadpacket in INDEXING and isinstance(args[0], Remote):
        tensors = [leaf for leaf in (args[0], *args[2:]) if isinstance(leaf, torch.Tensor)]
    if function.overloadpacket is not aten.copy_ and remote and any(leaf.is_cpu and leaf.dim() for leaf in tensors):
        raise RuntimeError(f"{function} got tensors on two devices.")
    plain_args, plain = tree_map_only(Remote, lambda leaf: leaf.held, (args, kwargs))
    result = function(*plain_args, **(plain | {"device": HOST} if target else plain))
    if target == HOST:
        return result
    if function._schema.is_mutable and args[0].is_cpu:
        return args[0]
    result = tree_map_only(torch.Tensor, Remote, result)
    return return_and_correct_aliasing(function, args, kwargs, result)


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """Torch drops the numbers of a "meta" tensor made from Python data before any dispatch."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and args[0].is_meta:
            function, args, kwargs = torch.tensor, args[1:], {"dtype": args[0].dtype, "device": DEVICE} | kwargs
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") in (DEVICE, "meta"):
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and args[0].is_meta:
            args = (args[0], _without_lists(args[1]), *args[2:])
        if function is torch.Tensor.__setitem__ and args[0].is_meta and isinstance(args[2], int | float):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype))
        return function(*args, **kwargs)


def _without_lists(index):
    if isinstance(index, tuple):
        return tuple(map(_without_lists, index))
    plain = isinstance(index, list) and index and all(isinstance(entry, int) for entry in index)
    return torch.tensor(index, device=HOST) if plain else index


@contextmanager
def simulated():
    with _Constructors(), _Operations():
        yield DEVICE


class _RoundedProducts(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket in PRODUCTS and args[-1].dtype == torch.float32:
            # TF32 keeps 10 of the 23 bits of each factor's fraction.
            args = (*args[:-2], *((factor.view(torch.int32) & -(2**13)).view(torch.float32) for factor in args[-2:]))
        return function(*args, **(kwargs or {}))


@contextmanager
def simulated_tf32():
    """Allow TF32, and round products on the CPU as a GPU then does. Most CPUs would ignore the setting."""
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        with _RoundedProducts():
            yield
    finally:
        torch.set_float32_matmul_precision(before)
