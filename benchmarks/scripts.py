"""The benchmarks that are scripts of their own. Each fails if it misses its own target."""

import sys

from benchmarks.measure import run_command
from benchmarks.report import Report


def run(report: Report) -> None:
    report.section("scripts", __doc__)
    for name in ("wide_formula", "coef_speed"):
        if report.quick:
            report.skip(f"{name}.py has no quick mode")
        else:
            report.case(f"{name}.py", _run_script, name)


def _run_script(report: Report, name: str) -> None:
    report.note(run_command([sys.executable, "-m", f"benchmarks.{name}"]))
