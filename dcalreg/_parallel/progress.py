"""A progress bar that appears only when a person has been waiting."""

import multiprocessing
import sys
import threading
from dataclasses import dataclass
from typing import Self

_PATIENCE_SECONDS = 2.0
_REFRESH_SECONDS = 0.25


@dataclass
class Stage:
    """Some tasks, and how many of them have finished."""

    label: str
    total: int
    done: int = 0


class Progress:
    """Draws ``stage`` from a thread of its own, so the clock moves during a single long task."""

    def __init__(self, wanted: bool) -> None:
        self.stage = Stage("Starting", 0)
        self._finished = threading.Event()
        self._painter = None
        if wanted and _is_watched():
            self._painter = threading.Thread(target=self._paint, daemon=True)

    def __enter__(self) -> Self:
        if self._painter:
            self._painter.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._finished.set()
        if self._painter:
            self._painter.join()

    def _paint(self) -> None:
        if self._finished.wait(_PATIENCE_SECONDS):
            return
        from tqdm import tqdm

        while not self._finished.is_set():
            stage = self.stage
            with tqdm(
                desc=stage.label, total=stage.total, initial=stage.done, unit="task", leave=False
            ) as bar:
                while stage is self.stage and not self._finished.wait(_REFRESH_SECONDS):
                    bar.n = stage.done
                    bar.refresh()


def _is_watched() -> bool:
    """Whether this is a terminal or notebook. Workers share theirs, and must not draw on it."""
    if multiprocessing.current_process().name != "MainProcess":
        return False
    if threading.current_thread() is not threading.main_thread():
        return False
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())
