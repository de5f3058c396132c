"""Reach a cluster, and find out early whether it can do the work."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._extras import require
from .preparing import prepare


@contextmanager
def connect(address: str, *, timeout: float = 10.0) -> Iterator[Any]:
    """Reach a Dask cluster, and check that it can do the work: `with connect(address) as client: ...`.

    Args:
        address: the scheduler's, such as `tcp://host:8786`.
        timeout: the seconds to wait for the scheduler to answer, and then for its first worker.

    Yields:
        A Dask `Client`, which is closed when the block ends.

    Raises:
        ConnectionError: no scheduler answers in time, or it has no workers.
        ValueError: the address is malformed, or the scheduler or a worker lacks this version of the package.
        ImportError: the `dask` extra is not installed.
    """
    dask = require("distributed", "dask", "Working on a cluster")
    _check_address(address)
    try:
        client = dask.Client(address, timeout=timeout, set_as_default=False)
    except OSError:
        raise ConnectionError(
            f"No Dask scheduler answered at {address} within {timeout:g} s. Check that `dask scheduler` is running "
            "there, and give the address that it prints after 'Scheduler at', not the dashboard's."
        ) from None
    try:
        _wait_for_a_worker(client, address, timeout)
        prepare(client)
        yield client
    finally:
        client.close()


def _check_address(address: str) -> None:
    scheme, _, place = str(address).rpartition("://")
    host, _, port = place.rpartition(":")
    if not (scheme in ("", "tcp", "tls", "ws", "wss") and host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"{address!r} is not the address of a Dask scheduler, which looks like tcp://HOST:8786.")


def _wait_for_a_worker(client: Any, address: str, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    while not client.nthreads():
        if time.monotonic() > deadline:
            raise ConnectionError(
                f"The scheduler at {address} has no workers after {timeout:g} s. Start some with: dask worker {address}"
            )
        time.sleep(0.1)
