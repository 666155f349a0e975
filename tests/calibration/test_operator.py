from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from dcalreg.calibration.operator import Program
from dcalreg.solvers.matrix import DenseMatrix, SparseMatrix


def random_program(seed, n, q, rank=None, badly_scaled=False, boxed=True):
    rng = np.random.default_rng(seed)
    tests = rng.normal(size=(n, q))
    if rank:
        tests = tests[:, :rank] @ rng.normal(size=(rank, q))
        tests[:, -1] = tests[:, -2]
    tests[:, 0] = 1
    if badly_scaled:
        tests *= 10 ** rng.uniform(-7, 7, size=q)
    mass, scale = rng.dirichlet(np.full(n, 10)), np.sqrt((tests**2).mean(axis=0))
    kind = np.r_[0, rng.integers(1, 4, size=q - 1)]
    return Program(
        tests=DenseMatrix(tests.T.copy()),
        mass=mass,
        centre=rng.lognormal(size=n),
        gain=rng.lognormal(size=n),
        target=(mass * rng.uniform(0.5, 2.5, size=n)) @ tests,
        scale=scale,
        bound=0.05 * (kind == 1),
        share=0.1 * (kind == 2),
        give=0.3 * (kind == 3),
        lower=0.0 if boxed else -np.inf,
        upper=3.0 if boxed else np.inf,
    )


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(12, 60), (40, 40), (150, 8), (30, 5)]),
    rank=st.sampled_from([None, 3]),
    badly_scaled=st.booleans(),
    boxed=st.booleans(),
)
def test_the_fast_solver_agrees_with_cvxpy(seed, shape, rank, badly_scaled, boxed):
    program = random_program(seed, *shape, rank, badly_scaled, boxed)
    fast, plain = program.solve("auto"), program.solve("cvxpy")
    assert fast.status == "optimal"
    assert_allclose(fast.values, plain.values, atol=2e-4)
    assert fast.tolerance == pytest.approx(plain.tolerance, abs=1e-5)
    assert np.abs(program.moments(fast.values))[program.give == 0].max() <= fast.tolerance + 1e-7


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
@pytest.mark.parametrize("boxed", [True, False])
def test_an_infeasible_program_says_so(solver, boxed):
    program = random_program(0, 10, 40, boxed=boxed)
    none = np.zeros(40)
    target = program.target + np.random.default_rng(1).normal(size=40)
    solved = replace(program, target=target, bound=none + 0.01, share=none, give=none).solve(solver)
    assert solved.status == "infeasible"
    assert solved.violation > 0.1


def test_a_feasible_centre_is_returned_untouched():
    program = random_program(0, 30, 6, boxed=False)
    solved = replace(program, bound=np.full(6, 50.0)).solve()
    assert solved.status == "not needed"
    assert (solved.values == program.centre).all()


def test_many_sparse_constraints_give_the_dense_answer():
    rng = np.random.default_rng(3)
    n, q = 5000, 800
    stored = sparse.csc_array((np.full(n, 28.0), (np.arange(n), rng.integers(1, q, n))), (n, q))
    tests = SparseMatrix(stored, np.ones((n, 1)), np.r_[1.0, -stored.mean(axis=0)[1:]][:, None])
    first, ones, none = np.eye(q)[0], np.ones(n), np.zeros(q)
    program = Program(
        tests, ones / n, rng.lognormal(size=n), ones, first, none + 1, none, (1 - first) / 300, none
    )
    fast = program.solve()
    dense = replace(program, tests=DenseMatrix(tests.to_array().T.copy())).solve()
    assert fast.status == "optimal"
    assert_allclose(fast.values, dense.values, atol=1e-5)
