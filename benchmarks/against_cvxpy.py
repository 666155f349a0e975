"""Each calibration program of a real fit, by our solver and through cvxpy.

The fit is the first draw of the paper's sparse_ps design in which both programs need solving. The
target is against the solver and tolerances that cvxpy chooses by default. solver="cvxpy" asks for
Clarabel at tight tolerances, and is shown too.
"""

from dataclasses import replace
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.data import QUICK_SIZE
from benchmarks.measure import Cost, isolated
from benchmarks.programs import capture_programs, disagreement, size_of, time_program
from benchmarks.report import Report
from dcalreg.calibration.operator import Program


def run(report: Report) -> None:
    report.section("cvxpy", __doc__)
    n, p = QUICK_SIZE if report.quick else (800, 1000)
    for kind in ("outcome", "weights"):
        report.case(f"{kind} program n={n} p={p}", _compare, kind, n, p)


@cache
def _programs(n: int, p: int) -> dict[str, Program]:
    return isolated(capture_programs, n, p)


def _compare(report: Report, kind: str, n: int, p: int) -> None:
    program = _programs(n, p)[kind]
    ours = isolated(time_program, program)
    report.cost("dcalreg", ours, size_of(program))
    for by_default in (False, True):
        theirs, solver = isolated(_time_cvxpy, program, by_default)
        name = f"cvxpy default: {solver}" if by_default else 'solver="cvxpy"'
        report.cost(name, theirs, disagreement(program, ours.value, theirs.value))
    report.speedup(ours, theirs, 50)


def _time_cvxpy(program: Program, by_default: bool) -> tuple[Cost, str]:
    import cvxpy

    solve, solvers = cvxpy.Problem.solve, []

    def solving(problem: cvxpy.Problem, **options: Any) -> None:
        solve(problem, **({} if by_default else options))
        solvers.append(problem.solver_stats.solver_name)

    with mock.patch.object(cvxpy.Problem, "solve", solving):
        replace(program, **_first_moments(program)).solve("cvxpy")
        return time_program(program, "cvxpy"), solvers[-1]


def _first_moments(program: Program) -> dict[str, Any]:
    """The fields of a program with two moments, which is enough to warm cvxpy up."""
    first = np.arange(2)
    fields = {name: getattr(program, name)[first] for name in ("target", "scale", "share", "give")}
    return fields | {"tests": program.tests.take_columns(first), "bound": np.zeros(2)}
