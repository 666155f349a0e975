"""Chooses where tasks run: here, on joblib's local workers, or on its Dask cluster."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, Self

from dcalreg._parallel.progress import Progress, Stage
from dcalreg._parallel.threads import Result, is_inside_a_task, one_thread, run_task

Runner = Callable[[Callable[..., Any], Any, Sequence[tuple]], Iterable[tuple[int, Any]]]


class Workers:
    """The workers of one fit or simulation. Use it as a context manager.

    A task is the arguments of ``function(shared, *task)``. ``shared`` holds the design, which
    reaches each worker once however many tasks and calls use it.
    """

    def __init__(self, n_jobs: int | None = None, progress: bool = True) -> None:
        nested = is_inside_a_task()
        self._n_jobs = 1 if nested and n_jobs is None else n_jobs
        self._progress = Progress(progress and not nested)
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        self._resources.enter_context(one_thread())
        self._resources.enter_context(self._progress)
        return self

    def __exit__(self, *error: Any) -> None:
        self._resources.__exit__(*error)

    def __reduce__(self) -> tuple:
        """Sent to a worker, it runs its tasks there."""
        return type(self), (1, False)

    def map(
        self, function: Callable[..., Result], shared: Any, tasks: Sequence[tuple], label: str
    ) -> list[Result]:
        """The tasks' results, in the tasks' order."""
        results = dict(self.as_finished(function, shared, tasks, label))
        return [results[position] for position in range(len(tasks))]

    def as_finished(
        self, function: Callable[..., Result], shared: Any, tasks: Sequence[tuple], label: str
    ) -> Iterator[tuple[int, Result]]:
        """Each task's position and result, as soon as it is ready."""
        if not tasks:
            return
        stage = self._progress.stage = Stage(label, len(tasks))
        for finished in self._runner(function, shared, tasks):
            stage.done += 1
            yield finished

    @cached_property
    def _runner(self) -> Runner:
        # Nobody can have configured joblib without importing it.
        if self._n_jobs == 1 or (self._n_jobs is None and "joblib" not in sys.modules):
            return _run_here
        from joblib import Parallel
        from joblib.parallel import get_active_backend

        backend, configured = get_active_backend()
        if hasattr(backend, "client") and hasattr(backend, "submit_kwargs"):
            from dcalreg._parallel.dask_backend import Cluster, is_on_a_worker

            if is_on_a_worker():
                # The cluster is busy with the caller's own loop, and waiting on it could deadlock.
                return _run_here
            cluster = Cluster(backend, self._n_jobs or configured or -1)
            self._resources.callback(cluster.release)
            return cluster.run
        if (self._n_jobs or configured or backend.default_n_jobs) == 1:
            return _run_here
        streams = backend.supports_return_generator
        parallel = Parallel(
            self._n_jobs, return_as="generator_unordered" if streams else "list", batch_size=1
        )
        return partial(_run_on, self._resources.enter_context(parallel))


def _run_here(
    function: Callable[..., Result], shared: Any, tasks: Sequence[tuple]
) -> Iterator[tuple[int, Result]]:
    return (run_task(function, shared, *numbered) for numbered in enumerate(tasks))


def _run_on(
    parallel: Any, function: Callable[..., Result], shared: Any, tasks: Sequence[tuple]
) -> Iterable[tuple[int, Result]]:
    from joblib import delayed

    return parallel(delayed(run_task)(function, shared, *numbered) for numbered in enumerate(tasks))
