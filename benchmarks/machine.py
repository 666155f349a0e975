"""The hardware and software behind a run."""

import os
import platform
from importlib import metadata
from pathlib import Path

_PACKAGES = ("numpy", "scipy", "scikit-learn", "DoubleML", "cvxpy", "glum", "skglm", "daqp")


def describe_machine() -> str:
    import scipy.linalg  # noqa: F401  (loads the BLAS libraries to be listed)
    from threadpoolctl import threadpool_info

    from dcalreg import __version__

    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    blas = {f"{each['internal_api']} {each['version']}" for each in threadpool_info()}
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    packages = [f"{n} {installed[n.lower()]}" for n in _PACKAGES if n.lower() in installed]
    return (
        f"{_processor()}, {os.cpu_count()} cores, {memory:.0f} GB, {platform.system()}; "
        f"load average {os.getloadavg()[0]:.1f} at the start\n"
        f"Python {platform.python_version()}, dcalreg {__version__}, {', '.join(sorted(blas))}\n"
        f"{', '.join(packages)}\n"
        "One thread for both sides. Times are CPU seconds, with wall seconds in brackets; targets\n"
        "are judged on CPU time. Memory is the peak resident size of the whole process."
    )


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    for line in details.read_text().splitlines() if details.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
