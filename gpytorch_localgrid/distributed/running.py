"""Run pure tasks, on a cluster or in this process. Their results stay out of this process until they are fetched."""

import contextlib
import pickle
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from .._extras import require
from ..solvers.batch import Progress
from .preparing import prepare

Task = Any  # stands for a result. Among the arguments of another task, it is replaced by that result.

_FAN_IN = 4


class Runner(ABC):
    threads = 1

    @abstractmethod
    def submit(self, work: Callable[..., Any], *arguments: Any) -> Task: ...

    @abstractmethod
    def compute(self, delayed: Any) -> Task:
        """For a ``dask.delayed`` object."""

    @abstractmethod
    def fetch(self, task: Task) -> Any: ...

    @abstractmethod
    def close(self) -> None: ...

    def gather(self, tasks: Sequence[Task], progress: Progress | None = None) -> list[Any]:
        """The results, which must be small."""
        results = [None] * len(tasks)
        for done, (number, result) in enumerate(self._finished(tasks), 1):
            results[number] = result
            if progress:
                progress(done, len(tasks))
        return results

    def reduce(self, tasks: list[Task], join: Callable[..., Any], *first: Any) -> Task:
        """``join(*first, *results)``, as a tree."""
        while len(tasks) > 1:
            tasks = [self.submit(join, *first, *tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
        return tasks[0]

    def stream(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """The results in order. `tasks` is drawn from only as far ahead as keeps the workers busy."""
        waiting: deque[Task] = deque()
        for task in tasks:
            waiting.append(task)
            if len(waiting) > 2 * self.threads:
                yield self.fetch(waiting.popleft())
        while waiting:
            yield self.fetch(waiting.popleft())

    def _finished(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        return enumerate(map(self.fetch, tasks))


def runner_for(client: Any, folder: Path | None = None) -> contextlib.closing[Runner]:
    return contextlib.closing(InProcess(folder) if client is None else Cluster(client))


class Cluster(Runner):
    def __init__(self, client: Any) -> None:
        self._dask = require("distributed", "dask", "Working on a cluster")
        self._config = require("dask.config", "dask", "Working on a cluster")
        if not isinstance(client, self._dask.Client):
            raise TypeError(f"client must be a Dask Client or None, not {client!r}. connect(address) gives one.")
        prepare(client)
        self._client, self.threads = client, max(sum(client.nthreads().values()), 1)
        self._live: weakref.WeakSet[Task] = weakref.WeakSet()

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Task:
        # Tiles travel as arguments, because scattered data would be lost with the worker that held them.
        with self._config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            task = self._client.submit(work, *arguments, pure=False)  # which only spares hashing the arguments
        self._live.add(task)
        return task

    def compute(self, delayed: Any) -> Task:
        return self._client.compute(delayed)

    def fetch(self, task: Task) -> Any:
        try:
            return task.result()
        except self._dask.KilledWorker:
            raise ConnectionError(
                "Several workers died in turn on the same task, most likely for lack of memory. Give each worker more "
                "memory or fewer threads, or lower the map's memory limit. The workers' logs have the cause."
            ) from None
        except (self._dask.client.FutureCancelledError, self._dask.comm.CommClosedError) as error:
            raise ConnectionError(f"The cluster dropped the work, or can no longer be reached: {error}") from None

    def close(self) -> None:
        for task in list(self._live):
            task.release()

    def _finished(self, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
        """In any order, so that an error shows at once."""
        numbers = {task.key: number for number, task in enumerate(tasks)}
        for task in self._dask.as_completed(tasks, loop=self._client.loop):
            yield numbers[task.key], self.fetch(task)


class InProcess(Runner):
    """A task runs when its result is first needed. Results wait in a hidden folder within `folder`."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._count = tempfile.TemporaryDirectory(prefix=".localgrid-", dir=folder), 0

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Task:
        self._count += 1
        return _Stored(Path(self._folder.name, str(self._count)), work, arguments)

    def compute(self, delayed: Any) -> Task:
        return _Computed(delayed)

    def fetch(self, task: Task) -> Any:
        return task.result()

    def close(self) -> None:
        self._folder.cleanup()


class _Computed:
    def __init__(self, delayed: Any) -> None:
        self._delayed = delayed

    def result(self) -> Any:
        return self._delayed.compute(scheduler="synchronous")


class _Stored:
    def __init__(self, path: Path, work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._path, self._work = path, work
        self._arguments: tuple[Any, ...] | None = arguments
        weakref.finalize(self, path.unlink, missing_ok=True)

    def run(self) -> None:
        if self._arguments is None:
            return
        for argument in self._arguments:  # all first, so that none waits in memory while another runs
            if isinstance(argument, _Stored):
                argument.run()
        values = (each.result() if isinstance(each, _Stored | _Computed) else each for each in self._arguments)
        result = self._work(*values)
        with self._path.open("wb") as file:
            pickle.dump(result, file, pickle.HIGHEST_PROTOCOL)
        self._arguments = None

    def result(self) -> Any:
        self.run()
        with self._path.open("rb") as file:
            return pickle.load(file)
