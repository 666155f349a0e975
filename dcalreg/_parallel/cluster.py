"""Runs tasks on the Dask cluster that joblib is configured with.

The tasks go to the backend's client directly, since joblib waits for ever on a task that Dask has
given up on. The design travels as a worker plugin, since Dask discards spare copies of scattered
data, and loses them with a worker. A plugin also reaches workers that start later.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any
from uuid import uuid4

from distributed import WorkerPlugin, as_completed, get_worker

from dcalreg._parallel.threads import Result, run_task


class _Parcel(WorkerPlugin):
    def __init__(self, shared: Any) -> None:
        self.name = f"dcalreg-{uuid4().hex}"
        self.shared = shared


class Cluster:
    """``n_jobs`` bounds how many tasks run at once. A negative one counts back from all threads."""

    def __init__(self, backend: Any, n_jobs: int) -> None:
        self._client = backend.client
        self._options = backend.submit_kwargs
        # This waits for a first worker, and raises if none comes.
        n_threads = backend.effective_n_jobs(-1)
        self._most = None if n_jobs == -1 else n_jobs if n_jobs > 0 else n_threads + 1 + n_jobs
        self._parcel: _Parcel | None = None

    def run(
        self, function: Callable[..., Result], shared: Any, tasks: Sequence[tuple]
    ) -> Iterator[tuple[int, Result]]:
        if self._parcel is None or self._parcel.shared is not shared:
            self.release()
            self._parcel = _Parcel(shared)
            self._client.register_plugin(self._parcel)
        name = self._parcel.name
        unsent = (
            self._client.submit(_Call(function, name, position, task), pure=False, **self._options)
            for position, task in enumerate(tasks)
        )
        running = set(islice(unsent, None if self._most is None else max(self._most, 1)))
        finished = as_completed(running, loop=self._client.loop)
        try:
            for future in finished:
                running.remove(future)
                yield future.result()
                for following in islice(unsent, 1):
                    running.add(following)
                    finished.add(following)
        finally:
            if running:
                self._client.cancel(list(running))

    def release(self) -> None:
        """Free the workers' copies of the design."""
        parcel, self._parcel = self._parcel, None
        if parcel is not None:
            self._client.unregister_worker_plugin(parcel.name)


class _Call:
    """A task as one opaque object, since Dask would search tuples and dataclasses for keys."""

    def __init__(self, function: Callable, parcel: str, position: int, task: tuple) -> None:
        self.__name__ = "dcalreg"
        self._parts = function, parcel, position, task

    def __call__(self) -> tuple[int, Any]:
        function, name, position, task = self._parts
        parcel: Any = get_worker().plugins[name]
        return run_task(function, parcel.shared, position, task)


def is_on_a_worker() -> bool:
    try:
        get_worker()
    except ValueError:
        return False
    return True
