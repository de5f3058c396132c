"""Make a cluster's processes ready for this package's tasks.

What is sent to them is defined inside functions, so that it travels by value, also to those that lack the package.
"""

import contextlib
import sys
from typing import Any

import numpy as np

from .. import __version__, _compiled
from .._extras import require
from ..grid.index import TileIndex


def prepare(client: Any) -> None:
    """Each worker is set up once, and one that joins or restarts later before its first task."""
    _check_versions(client)
    dask = require("distributed", "dask", "Working on a cluster")

    class Setup(dask.WorkerPlugin):  # type: ignore[name-defined]
        idempotent = True

        def setup(self, worker: Any) -> None:
            from gpytorch_localgrid.distributed import preparing

            preparing.set_up(worker)

    with contextlib.suppress(OSError):  # a worker died meanwhile; the scheduler has the plugin all the same
        client.register_plugin(Setup(), name="gpytorch_localgrid")


def set_up(worker: Any) -> None:
    """Runs on the worker's event loop, so that its threads do not race for the first imports and library loads."""
    # The profiler calls sys._current_frames() every 10 ms while a task runs. Python 3.11 can collect garbage inside
    # that call, and then deadlocks: https://github.com/python/cpython/issues/106883
    if sys.version_info < (3, 12) and (profiler := worker.periodic_callbacks.pop("profile", None)):
        profiler.stop()
    from ..io.surveys import sampling  # noqa: F401  (with the readers of tables)

    with _compiled.single_threaded_blas():  # looks through the loaded libraries
        TileIndex(1).insert(np.zeros((1, 1), np.int64))  # numba imports most of itself at its first call


def _check_versions(client: Any) -> None:
    def installed() -> str | None:
        try:
            import gpytorch_localgrid
        except ImportError:
            return None
        return gpytorch_localgrid.__version__

    workers = client.run(installed, on_error="ignore")  # one may be dying
    versions = {f"The worker at {worker}": version for worker, version in workers.items()}
    for who, version in (versions | {"The scheduler": client.run_on_scheduler(installed)}).items():
        if version != __version__:
            raise ValueError(
                f"{who} has {f'version {version} of' if version else 'no'} gpytorch_localgrid, and needs "
                f"{__version__}. For the scheduler and every worker, run pip install "
                f"'gpytorch_localgrid[dask]=={__version__}' and start it again."
            )
