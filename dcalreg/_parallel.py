"""Runs the independent pieces of a fit through joblib."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


class Workers:
    """The joblib workers of one fit. Use it as a context manager."""

    def __init__(self, n_jobs: int | None = None, progress: bool = True) -> None:
        self._n_jobs = n_jobs
        self._progress = progress

    def __enter__(self) -> Self:
        self._limit = ThreadpoolController().limit(limits=1)
        return self

    def __exit__(self, *error: object) -> None:
        self._limit.restore_original_limits()

    def map(
        self, function: Callable[..., Result], shared: Any, tasks: Sequence[tuple], label: str
    ) -> list[Result]:
        """``function(shared, *task)`` for each task, in order. ``shared`` holds the design."""
        from joblib import Parallel, delayed

        return Parallel(n_jobs=self._n_jobs)(delayed(function)(shared, *task) for task in tasks)
