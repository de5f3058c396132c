"""A simulated accelerator, to hold code to CUDA's rules where there is no GPU.

Its tensors report the device "meta", but carry real numbers. As on a GPU, they cannot be mixed with CPU tensors other
than scalars and indices, and NumPy cannot read them. It shows nothing about speed, or about which kernels CUDA has.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, HOST, aten = torch.device("meta"), torch.device("cpu"), torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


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


def _run(function, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    remote, target = any(isinstance(leaf, Remote) for leaf in tensors), kwargs.get("device")
    if not remote and target != DEVICE:
        return function(*args, **kwargs)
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
