"""Time and peak memory of one case, in a process of its own."""

import os
import pickle
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")

_ROOT = Path(__file__).parent.parent
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


class CaseFailed(RuntimeError):
    """A case's process ended with an error."""


@dataclass(frozen=True)
class Cost:
    """Seconds and bytes, with whatever the measured action returned."""

    cpu: float
    wall: float
    peak: int
    value: Any = None


def measure(action: Callable[[], Any], runs: int = 5, enough: float = 3.0) -> Cost:
    """The median of several runs, or of fewer once they have taken ``enough`` seconds."""
    cpu: list[float] = []
    wall: list[float] = []
    while len(cpu) < runs and sum(cpu) < enough:
        value = None  # The last run's result must not add to this one's peak.
        started = time.process_time(), time.perf_counter()
        value = action()
        cpu.append(time.process_time() - started[0])
        wall.append(time.perf_counter() - started[1])
    return Cost(statistics.median(cpu), statistics.median(wall), peak_memory(), value)


def peak_memory() -> int:
    """This process's largest resident size so far, in bytes."""
    if sys.platform == "linux":
        # getrusage would count the parent's peak, which Linux hands down through exec.
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def isolated(function: Callable[..., Result], *arguments: Any) -> Result:
    """``function(*arguments)`` in a fresh Python."""
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "case.pickle")
        exchange.write_bytes(pickle.dumps((function, arguments)))
        script = "from benchmarks.measure import _serve; _serve()"
        run_command([sys.executable, "-c", script, str(exchange)])
        return pickle.loads(exchange.read_bytes())


def run_command(command: Sequence[str]) -> str:
    """Run a program with one thread, and return what it printed."""
    environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, "1")
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=_ROOT)
    if done.returncode:
        raise CaseFailed(f"exit status {done.returncode}\n{done.stdout}{done.stderr[-2000:]}")
    return done.stdout


def _serve() -> None:
    warnings.simplefilter("ignore")
    exchange = Path(sys.argv[1])
    function, arguments = pickle.loads(exchange.read_bytes())
    exchange.write_bytes(pickle.dumps(function(*arguments)))
