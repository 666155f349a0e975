"""Runs a task on one thread, so that workers neither compete nor round differently."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


class _SharedLimit:
    """BLAS limits belong to the process, so only the last thread to leave may restore them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_libraries("blas", len(sys.modules)).limit(limits=1))
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.close()


_BLAS = _SharedLimit()
_TASK = threading.local()


@contextmanager
def one_thread() -> Iterator[None]:
    """OpenMP's limit, unlike that of BLAS, is each thread's own."""
    with _BLAS, _libraries("openmp", len(sys.modules)).limit(limits=1):
        yield


def run_task(
    function: Callable[..., Result], shared: Any, position: int, task: tuple
) -> tuple[int, Result]:
    outer, _TASK.running = is_inside_a_task(), True
    try:
        with one_thread():
            return position, function(shared, *task)
    finally:
        _TASK.running = outer


def is_inside_a_task() -> bool:
    """Whether this thread is already one of the workers, as a fit in a simulation is."""
    return getattr(_TASK, "running", False)


@lru_cache(maxsize=2)
def _libraries(kind: str, _n_modules: int) -> ThreadpoolController:
    """The search is slow, and finds nothing new until another module has been imported."""
    return ThreadpoolController().select(user_api=kind)
