"""Calibration programs taken from real fits."""

from dataclasses import replace
from unittest import mock

import numpy as np

from benchmarks import data
from benchmarks.measure import Cost, measure
from dcalreg._typing import FloatArray
from dcalreg.calibration.operator import Calibrated, Program, Solver
from dcalreg.simulate import draw


def capture_programs(
    n: int, p: int, kinds: tuple[str, ...] = ("outcome", "weights")
) -> dict[str, Program]:
    """The first program of each kind, from the first fit that has to solve them all."""
    solve = Program.solve
    found: dict[str, Program] = {}

    def recording(program: Program, solver: Solver = "auto") -> Calibrated:
        solved = solve(program, solver)
        if solved.status == "optimal":
            # The outcome's correction starts from zero, and the weights do not.
            found.setdefault("weights" if program.centre.any() else "outcome", program)
        return solved

    for seed in range(50):
        found.clear()
        with mock.patch.object(Program, "solve", recording):
            data.fit("ate", draw("sparse_ps", n, p, random_state=seed))
        if found.keys() >= set(kinds):
            return found
    raise RuntimeError(f"No fit at n={n}, p={p} had to solve {' and '.join(kinds)}.")


def time_program(program: Program, solver: Solver = "auto") -> Cost:
    """Its value is the solution."""
    cost = measure(lambda: replace(program).solve(solver), runs=21 if solver == "auto" else 3)
    return replace(cost, value=cost.value.values)


def size_of(program: Program) -> str:
    return "{} variables, {} moments".format(*program.tests.shape)


def disagreement(program: Program, ours: FloatArray, theirs: FloatArray) -> str:
    share = np.linalg.norm(theirs - ours) / np.linalg.norm(ours - program.centre)
    return f"solutions differ by {share:.0e} of the move"
