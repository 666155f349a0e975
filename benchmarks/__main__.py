"""Time dcalreg and its peers in one run, and judge the ratios against the project's targets.

Every case runs in a fresh process with one thread. The exit status is 1 if a target is missed or
a case fails.
"""

import argparse
import time

from benchmarks import (
    absorbed,
    against_cvxpy,
    against_doubleml,
    against_glmnet,
    kernels,
    large,
    parallel,
    scaling,
    scripts,
    startup,
    tall,
)
from benchmarks.machine import describe_machine
from benchmarks.report import Report

SECTIONS = {
    "tall": tall.run,
    "doubleml": against_doubleml.run,
    "absorbed": absorbed.run,
    "glmnet": against_glmnet.run,
    "cvxpy": against_cvxpy.run,
    "scaling": scaling.run,
    "parallel": parallel.run,
    "large": large.run,
    "startup": startup.run,
    "kernels": kernels.run,
    "scripts": scripts.run,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; by default all")
    add("--quick", action="store_true", help="tiny sizes, to see that it runs; judges nothing")
    add("--only", action="append", metavar="TEXT", help="only cases whose label has this text")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    start, report = time.perf_counter(), Report(arguments.quick, arguments.only or [])
    print(describe_machine())
    for name in arguments.sections or SECTIONS:
        SECTIONS[name](report)
    if not report.n_cases:
        parser.error("no case was run")
    report.conclude(time.perf_counter() - start)
    return 1 if report.missed or report.broken else 0


if __name__ == "__main__":
    raise SystemExit(main())
