"""The search for terms, and the stack's shares, against plain computations."""

import cvxpy as cp
import numpy as np
from numpy.testing import assert_allclose

from dcalreg.nuisance.flexible.search import Effort, Residuals, search_terms
from dcalreg.nuisance.flexible.stack import stack_shares
from dcalreg.nuisance.flexible.terms import HINGE, STEP, Factor, Inputs, Knots

EFFORT = Effort(rounds=8, knots=24, parents=8, candidates=12)


def search(controls, values, clusters=()):
    residuals = Residuals(values, np.ones(values.size), clusters, np.asarray)
    return search_terms(Inputs(controls), Knots(controls, EFFORT.knots), residuals, EFFORT)


def left_by(columns, values):
    columns = np.column_stack([np.ones(values.size), *columns])
    return np.sum((values - columns @ np.linalg.lstsq(columns, values)[0]) ** 2)


def test_the_quick_score_ranks_knots_as_least_squares_does():
    rng = np.random.default_rng(0)
    controls, parent, noise = rng.normal(size=(3, 300)), rng.normal(size=300), rng.normal(size=300)
    knots, inputs = Knots(controls, 7), Inputs(controls)

    def gain(factor):
        given = np.column_stack([parent, parent * controls[factor.column]])
        more = np.column_stack([given, parent * inputs.values([(factor,)])[0]])
        return np.linalg.lstsq(given, noise)[1][0] - np.linalg.lstsq(more, noise)[1][0]

    found = [f for _, f in knots.best_factors(parent[None], np.ones(300), noise, 9) if f.knot]
    plain = [
        max((Factor(kind, j, knot) for knot in knots.knots[j]), key=gain)
        for kind in (STEP, HINGE)
        for j in range(3)
    ]
    assert found == sorted(plain, key=gain, reverse=True)


def test_it_finds_a_step_a_curve_and_a_three_way_product():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(12, 3000))
    signal = 2 * (x[0] > 0.5) + x[1] ** 2 + x[2] * x[3] + 3 * (x[4] > 0) * (x[5] > 0) * x[6]
    terms = search(x, signal + rng.normal(size=3000))
    assert left_by([*x, *Inputs(x).values(terms)], signal) < 0.04 * left_by(x, signal)


def test_noise_gives_next_to_nothing_however_skewed_or_clustered():
    found = 0
    for rng in map(np.random.default_rng, range(8)):
        row = np.repeat(np.arange(150), 4)
        x, noise = np.exp(rng.normal(size=(20, 150)))[:, row], np.exp(rng.normal(size=150))[row]
        found += len(search(x, noise * x[0], [row]))
    assert found <= 2


def test_the_shares_solve_their_program():
    rng = np.random.default_rng(2)
    errors, weights = (
        rng.normal(size=(3, 50)) + rng.normal(size=50) * [[1], [1], [4]],
        rng.random(50),
    )
    shares = cp.Variable(3, nonneg=True)
    loss = cp.sum_squares(cp.multiply(np.sqrt(weights), shares @ errors))
    cp.Problem(cp.Minimize(loss), [cp.sum(shares) == 1]).solve(cp.CLARABEL)
    assert_allclose(stack_shares(errors, weights), shares.value, atol=1e-5)
