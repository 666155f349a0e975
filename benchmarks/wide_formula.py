"""Time and memory of building a design: wide formulas, a tall frame and a large factor.

Run ``python benchmarks/wide_formula.py``; add ``--large`` for the cases that need 2 GB. It exits
with an error if a wide formula takes more than 20 times as long as a copy and more than 2 s, or
if other terms take more than twice formulaic's own time.
"""

import argparse
import re
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import formulaic
import numpy as np
import pandas as pd

from dcalreg.design import Design, Roles, design_from_formula


def make_frame(n_rows: int, n_controls: int) -> pd.DataFrame:
    values = np.random.default_rng(0).random((n_controls + 2, n_rows)).T
    values[:, 1] = values[:, 1] > 0.5
    names = ["y", "t", *(f"x{j}" for j in range(n_controls))]
    return pd.DataFrame(values, columns=names, copy=False)


def build(controls: str, frame: pd.DataFrame) -> Design:
    return design_from_formula(f"y ~ t | {controls}", frame, Roles(), context={})


def best_time(action: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes(action: Callable[[], object]) -> float:
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def copy_columns(frame: pd.DataFrame, names: list[str]) -> np.ndarray:
    return frame[names].to_numpy(dtype=np.float64, copy=True)


def wide_formulas() -> bool:
    one_block = make_frame(1000, 20_000)
    names = list(one_block.columns[2:])
    # read_csv gives a frame with one array a column, which pandas is slower to slice.
    by_column = pd.DataFrame({name: one_block[name].to_numpy() for name in one_block}, copy=False)
    is_fast = True
    for layout, frame in (("one block", one_block), ("one array a column", by_column)):
        copy = best_time(partial(copy_columns, frame, names))
        for spelling, controls in (("typed out", " + ".join(names)), ("'.'", ".")):
            seconds = best_time(partial(build, controls, frame))
            is_fast &= seconds <= max(20 * copy, 2.0)
            print(
                f"n=1,000 p=20,000, {layout}, {spelling}: {seconds:.2f} s, "
                f"{seconds / copy:.1f} times a copy ({copy:.2f} s)"
            )
    return is_fast


def other_terms() -> bool:
    frame = make_frame(1000, 2000)
    names = list(frame.columns[2:])
    levels = frame.assign(**{name: (4 * frame[name]).astype(int) for name in names[:30]})
    counts = frame.assign(**(100 * frame[names]).astype(int))
    cases = {
        "1,953 terms of (a + b + ...)**2": (f"({' + '.join(names[:62])})**2", frame),
        "1,999 typed products": (" + ".join(f"x{j}:x{j - 1}" for j in range(1, 2000)), frame),
        "300 logs": (" + ".join(f"log({name})" for name in names[:300]), frame),
        "300 cutoffs on integers": (" + ".join(f"I({n} > 50)" for n in names[:300]), counts),
        "465 terms of factors": (f"({' + '.join(f'C({n})' for n in names[:30])})**2", levels),
    }
    is_fast = True
    for label, (controls, data) in cases.items():
        data = data[["y", "t", *dict.fromkeys(re.findall(r"x\d+", controls))]]
        ours = best_time(partial(build, controls, data))
        theirs = best_time(partial(formulaic.model_matrix, controls, data, context={}))
        is_fast &= ours <= 2 * theirs
        print(f"n=1,000, {label}: {ours:.2f} s, {ours / theirs:.2f} times formulaic")
    return is_fast


def report(label: str, controls: str, frame: pd.DataFrame) -> None:
    action = partial(build, controls, frame)
    print(f"{label}: {best_time(action):.3f} s, peak {peak_megabytes(action):,.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="add n=1,000,000 with p=100")
    large = parser.parse_args().large
    is_fast = wide_formulas() & other_terms()
    report("n=200 p=400", ".", make_frame(200, 400))
    report("n=9,275 p=50", ".", make_frame(9275, 50))
    panel = make_frame(200_000, 1).assign(g=np.arange(200_000) % 20_000)
    report("n=200,000, C(g) of 20,000 levels", "x0 + C(g)", panel)
    report("n=200,000, a slope for each of 20,000 levels", "x0:C(g)", panel)
    if large:
        report("n=1,000,000 p=100 (800 MB)", ".", make_frame(1_000_000, 100))
    sys.exit(0 if is_fast else "A wide formula is too slow.")


if __name__ == "__main__":
    main()
