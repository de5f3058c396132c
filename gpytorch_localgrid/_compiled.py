"""When and how the compiled twins of the torch loops run.

Torch is the reference, the differentiable path and the one for accelerators. On the CPU, hot loops
have numba twins, which release the GIL and are spread over as many threads as torch uses.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from functools import cache, wraps
from typing import Any, TypeVar

import numba
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that the loops call, so that threadpoolctl finds it)
import torch
from threadpoolctl import ThreadpoolController
from torch.compiler import is_dynamo_compiling

from ._undo import uninterrupted

Item = TypeVar("Item")
Result = TypeVar("Result")
Loop = TypeVar("Loop", bound=Callable[..., Any])

_enabled = True
# Whether `torch.compile` would trace the next call. Older releases of torch show only whether it has been imported.
_compiler_hook = getattr(torch._C._dynamo.eval_frame, "get_eval_frame_callback", lambda: "torch._dynamo" in sys.modules)


def jit(loop: Loop) -> Loop:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # no folder to cache in, as in a read-only container
        return numba.njit(**options)(loop)


def uncompiled(function: Loop) -> Loop:
    """Make a call a graph break for `torch.compile`, which cannot trace work whose tiles depend on the values."""
    disabled = torch._disable_dynamo(function)  # unlike torch.compiler.disable, it imports nothing until it is called

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # `disabled` would import the compiler, which takes a second, and then slow every streaming step.
        compiling = is_dynamo_compiling() or _compiler_hook()
        return (disabled if compiling else function)(*args, **kwargs)

    return call  # type: ignore[return-value]


def applies(tensor: torch.Tensor) -> bool:
    """Whether work on this tensor may take a compiled twin."""
    return _enabled and tensor.is_cpu and not tensor.requires_grad


def serial_view(tensor: torch.Tensor) -> Any:
    """The tensor as a NumPy array where the compiled twins apply, for the arithmetic between their calls.

    After each operation torch's threads spin for a while, on the cores that the next loop needs.
    """
    return tensor.numpy() if applies(tensor) else tensor


@contextmanager
def disabled() -> Iterator[None]:
    """Run the torch path on the CPU too, to test and time the twins against it."""
    global _enabled
    before, _enabled = _enabled, False
    try:
        yield
    finally:
        _enabled = before


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def single_threaded_blas() -> AbstractContextManager[Any]:
    """The matrices here are too small to gain from BLAS threads, which would only compete with ours."""
    return _blas().limit(limits=1)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed on the process because a forked child inherits a pool without its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="localgrid")


def parallel_map(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    items, threads = list(items), torch.get_num_threads()
    with single_threaded_blas():
        if threads == 1 or len(items) < 2:
            return [work(item) for item in items]
        pool, futures = _pool(threads, os.getpid()), list[Future[Result]]()
        try:
            with uninterrupted():
                futures += [pool.submit(work, item) for item in items]
            return [future.result() for future in futures]
        except BaseException:
            # A loop that ran on would write to sums that the caller is about to put back.
            with uninterrupted():
                wait([future for future in futures if not future.cancel()])
            raise


def parallel_ranges(work: Callable[[int, int], object], costs: np.ndarray) -> None:
    """Call ``work(first, last)`` on ranges of about equal cost; ``costs`` are rough nanoseconds per item."""
    total = np.cumsum(costs)
    if len(costs) == 0:
        return
    parts = int(min(2 * torch.get_num_threads(), total[-1] // 300_000 + 1))
    cuts = [0, *np.searchsorted(total, total[-1] * np.arange(1, parts) / parts).tolist(), len(costs)]
    parallel_map(lambda part: work(cuts[part], cuts[part + 1]), range(parts))
