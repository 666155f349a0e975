"""How large a formula and a design may be. Every refusal comes before the memory is taken."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from dcalreg.errors import DataError

MAX_COLUMNS = 1_000_000
MAX_BYTES = 2**40
MAX_FORMULA_LENGTH = 2_000_000
MAX_NESTING = 50
MAX_CODE_DEPTH = 200
MAX_FACTORS_IN_TERM = 8
MAX_ARMS = 20
# The arguments that set the size of a polynomial or a spline.
MAX_BASIS = {"degree": 100, "df": 1_000, "knots": 1_000}

# Controls are stored sparse from this many cells up, if at most this share of them is filled.
SPARSE_MIN_CELLS = 10_000_000
SPARSE_MAX_DENSITY = 0.1
# Up to this many instruments are always dense, and are fitted one by one.
FEW_INSTRUMENTS = 10


@cache
def memory_limit() -> int:
    """Bytes of memory that the machine, or the container, has."""
    limits = [MAX_BYTES]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_size(what: str, n_rows: int, n_columns: int, n_bytes: int | None = None) -> None:
    """Refuse a matrix with too many columns or bytes; by default it is taken to be dense."""
    if n_bytes is None:
        n_bytes = 8 * n_rows * n_columns
    if n_columns <= MAX_COLUMNS and n_bytes <= memory_limit():
        return
    size = (
        f"{n_columns:,} columns ({n_bytes / 1e9:,.1f} GB)"
        if n_columns < 10**18
        else "more than 10^18 columns"
    )
    raise DataError(
        f"{what} would have {n_rows:,} rows and {size}. The limits are {MAX_COLUMNS:,} columns "
        f"and this machine's {memory_limit() / 1e9:,.1f} GB of memory. Use fewer interactions, "
        "or pass factors with many levels as absorb=."
    )
