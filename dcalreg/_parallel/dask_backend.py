"""Runs tasks on the Dask cluster that joblib is configured with.

The tasks go to the backend's client directly, since joblib waits for ever on a task that Dask has
given up on. The design travels as a worker plugin, since Dask discards spare copies of scattered
data, and loses them with a worker. A plugin also reaches workers that start later.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import islice
from threading import Event, Thread
from typing import Any
from uuid import uuid4

from distributed import WorkerPlugin, as_completed, get_worker

from dcalreg._parallel.threads import Result, run_task

# Time for a dead worker to restart, on top of joblib's wait for a first one.
RESTART_SECONDS = 60.0


class _Parcel(WorkerPlugin):
    def __init__(self, shared: Any) -> None:
        self.name = f"dcalreg-{uuid4().hex}"
        self.shared = shared


class _Watchdog(Thread):
    """Cancels the running tasks once the cluster has had no worker for ``patience`` seconds.

    Dask itself would keep them queued for ever.
    """

    def __init__(self, client: Any, running: set, patience: float) -> None:
        super().__init__(daemon=True)
        self._client, self._running, self._patience = client, running, patience
        self.dismissed = Event()
        self.gave_up = False

    def run(self) -> None:
        last_seen = time.monotonic()
        while not self.dismissed.wait(1):
            # A lost scheduler fails the tasks, so the caller hears of it.
            with suppress(OSError):
                if self._client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > self._patience:
                    self.gave_up = True
                    self._client.cancel(list(self._running))


class Cluster:
    """``n_jobs`` bounds how many tasks run at once. A negative one counts back from all threads."""

    def __init__(self, backend: Any, n_jobs: int) -> None:
        self._client = backend.client
        self._options = backend.submit_kwargs
        # This waits for a first worker, and raises if none comes.
        n_threads = backend.effective_n_jobs(-1)
        self._most = None if n_jobs == -1 else n_jobs if n_jobs > 0 else n_threads + 1 + n_jobs
        self._patience = RESTART_SECONDS + (backend.wait_for_workers_timeout or float("inf"))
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
        watchdog = _Watchdog(self._client, running, self._patience)
        watchdog.start()
        try:
            for future in finished:
                # A finished task still counts as running, since its worker can die with the result.
                result = future.result()
                running.remove(future)
                yield result
                for following in islice(unsent, 1):
                    running.add(following)
                    finished.add(following)
        except CancelledError:
            if not watchdog.gave_up:
                raise
            raise TimeoutError(
                f"The Dask cluster has had no worker for {self._patience:g} seconds. See the "
                "workers' logs. To wait longer, raise wait_for_workers_timeout in "
                "joblib.parallel_config; 0 waits for ever."
            ) from None
        finally:
            watchdog.dismissed.set()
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
