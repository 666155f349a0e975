"""The programs of a real fit, checked against their constraints as written in the docs."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dcalreg import CalibrationWarning, DCalATE, DCalLATE, DCalPLM, OptionError, Tuning
from dcalreg.calibration.curvature import find_curvature, fit_curvature
from dcalreg.calibration.outcome import OutcomeMoments, correct_rows
from dcalreg.nuisance.features import Features
from dcalreg.simulate import draw

pytestmark = pytest.mark.filterwarnings("ignore::dcalreg.OverlapWarning")


def tolerance(results, subject):
    table = results.calibration.reset_index()
    return table.query("program == 'weights' and subject == @subject")["tolerance"].item()


@pytest.mark.parametrize(
    ("design", "family"),
    [
        ("ate_sparse_treatment", "gaussian"),
        ("ate_binary_sparse_outcome", "binomial"),
        ("ate_count_sparse_outcome", "poisson"),
    ],
)
def test_each_arms_weights_meet_every_constraint(design, family):
    data = draw(design, 250, 300, random_state=0)
    results = DCalATE(data.y, data.t, data.X, family=family).fit(n_rep=1)
    X, weights, estimate = stats.zscore(data.X), results.weights.to_numpy(), 0.0
    for arm in (0, 1):
        before = results.nuisance[f"E[y | t={arm}]"].to_numpy()
        after = results.nuisance[f"E[y | t={arm}] calibrated"].to_numpy()
        slope = {"gaussian": 1 + 0 * before, "binomial": before * (1 - before), "poisson": before}
        tests = np.column_stack([X, slope[family][:, None] * X])
        if (after != before).any():
            tests = np.column_stack([tests, stats.zscore(after - before)])
        gap = (data.t == arm) * weights - 1
        moments = np.abs(gap @ tests / 250) / np.sqrt((tests**2).mean(axis=0))
        assert gap.mean() == pytest.approx(0, abs=1e-8)
        assert moments.max() == pytest.approx(tolerance(results, f"t={arm}"), abs=1e-7)
        assert moments.max() < np.sqrt(np.log(300) / 250)
        estimate += (2 * arm - 1) * np.mean((gap + 1) * (data.y - after) + after)
    assert 0 <= weights.min() <= weights.max() <= np.sqrt(250) + 1e-9
    assert results.params["t"] == pytest.approx(estimate)


def test_the_treatment_residual_meets_its_constraints():
    data = draw("plm_sparse_outcome", 200, 250, random_state=0)
    results = DCalPLM(data.y, data.t, data.X, always=[0, 1]).fit(n_rep=1)
    scale = np.sqrt(np.mean((data.t - results.nuisance["E[t]"]) ** 2))
    moments = np.abs(results.weights.to_numpy() @ stats.zscore(data.X)) / 200 / scale
    assert moments[:2].max() < 1e-8
    assert moments.max() == pytest.approx(tolerance(results, "t"), abs=1e-7)
    assert moments.max() < 0.7 * results.calibration["initial"].iloc[-1]


@pytest.fixture
def outcome_program():
    rng = np.random.default_rng(0)
    X = stats.zscore(rng.normal(size=(400, 15)))
    chance = rng.uniform(0.3, 0.7, size=400)
    residual = X[:, 0] - X[:, 1] + rng.normal(size=400)
    moments = OutcomeMoments(
        residual, (rng.random(400) < chance) / chance, np.ones(400), 1 - chance
    )
    return Features.standardise(X, np.zeros(15, bool), None), moments, np.arange(400) < 200


def test_the_outcome_correction_is_program_6(outcome_program):
    features, moments, main = outcome_program
    ours = correct_rows(features, moments, main, ~main, (), Tuning(), "auto", fixed_tolerance=True)

    tests = features.matrix.to_array() * moments.slope[:, None]
    terms = (tests.T * moments.weight * moments.residual)[:, ~main]
    allowed = np.sqrt(np.log(32) / 200 * (terms**2).mean(axis=1))
    mu, largest = cp.Variable(200), np.abs(moments.residual[~main & (moments.weight > 0)]).max()
    constraints = [
        cp.abs(terms.mean(axis=1) - tests[main].T @ mu / 200) <= allowed,
        cp.abs(mu) <= largest,
    ]
    cp.Problem(cp.Minimize(cp.sum_squares(mu)), constraints).solve(cp.CLARABEL)
    assert ours.values.std() > 0.3
    assert_allclose(ours.values, mu.value, atol=1e-4)


def test_the_outcome_correction_never_sees_its_own_rows(outcome_program):
    features, moments, main = outcome_program
    scrambled = replace(
        moments,
        residual=np.where(main, 1e6, moments.residual),
        weight=np.where(main, 1.0, moments.weight),
    )
    first, second = (
        correct_rows(features, each, main, ~main, (), Tuning(), "auto").values
        for each in (moments, scrambled)
    )
    assert (first == second).all()


def test_curvature_is_found_where_it_is_and_its_residuals_leave_one_out():
    rng = np.random.default_rng(0)
    index, ones = rng.normal(size=600), np.ones(600)
    chance = 1 / (1 + np.exp(-index))
    rows = np.flatnonzero(rng.random(600) < chance)
    noise = rng.normal(size=rows.size)

    features = Features.standardise(index[:, None], np.zeros(1, bool), None)

    def found(residuals):
        return find_curvature(features, chance, rows, ones / 600, residuals[None])

    curved, straight = found(index[rows] ** 2 + noise), found(3 * index[rows] + noise)
    assert straight is None or straight.signals[0] < 0.05 * curved.signals[0]
    residuals = (index[rows] ** 2 + noise)[None]
    _, left = fit_curvature(curved, rows, ones[rows], residuals, 0.3)
    without_first, _ = fit_curvature(curved, rows[1:], ones[rows[1:]], residuals[:, 1:], 0.3)
    assert left[0, 0] == pytest.approx(residuals[0, 0] - without_first[0, rows[0]])


@pytest.mark.parametrize(
    ("design", "model"),
    [("sparse_ps", DCalATE), ("plm_sparse_treatment", DCalPLM), ("late_sparse_outcome", DCalLATE)],
)
def test_a_whole_fit_is_the_same_through_cvxpy(design, model):
    data = draw(design, 160, 60, random_state=1)
    built = model(data.y, data.t, data.X, *([] if data.z is None else [data.z]))
    options = {"n_rep": 1, "tuning": Tuning(outcome_tolerance=0.5)}
    fast, plain = built.fit(**options), built.fit(solver="cvxpy", **options)
    assert fast.calibration["needed"].all()
    assert_allclose(plain.params, fast.params, atol=1e-4 * fast.bse.iloc[0])
    assert_allclose(plain.bse, fast.bse, rtol=1e-4)


def test_impossible_balance_is_reported_and_not_hidden():
    rng = np.random.default_rng(0)
    t = 1.0 * (rng.random(200) < 0.2)
    model = DCalATE(rng.normal(size=200), t, rng.normal(size=(200, 3)))
    with pytest.warns(CalibrationWarning, match="t=1 is infeasible"):
        results = model.fit(tuning=Tuning(max_weight=2))
    assert "infeasible" in str(results.summary())


@pytest.mark.parametrize(
    "change",
    [
        {"trim": 0.3},
        {"outcome_tolerance": 0.4},
        {"outcome_bound": 0.001},
        {"outcome_splits": 3},
        {"distance": "euclidean"},
        {"distance": "norm"},
        {"imbalance_price": 0.05},
        {"curvature_price": 0},
        {"max_weight": 4},
        {"skip_share": 0.9},
    ],
    ids=str,
)
def test_every_constant_changes_the_estimate(change):
    data = draw("ate_sparse_treatment", 500, 20, random_state=2)
    model, base = DCalATE(data.y, data.t, data.X), Tuning(outcome_tolerance=0.6)
    first, second = (model.fit(n_rep=1, tuning=t) for t in (base, replace(base, **change)))
    assert abs(first.params["t"] - second.params["t"]) > 1e-6


@pytest.mark.parametrize(
    "wrong", [{"trim": 0.5}, {"imbalance_price": 0}, {"distance": "l1"}, {"outcome_splits": 1.5}]
)
def test_a_constant_out_of_range_is_refused(wrong):
    with pytest.raises(OptionError, match=next(iter(wrong))):
        Tuning(**wrong)
