"""The cross-fitted first stage."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from dcalreg import DataError, DCalPLIV, OptionError, WeakInstrumentWarning
from dcalreg.estimators.instruments import learnt
from tests.estimators.instruments.courts import FOURTEEN, cases, covers, fit

LASSO = {"iv_method": "lasso"}


def model(first_stage, n=300, m=400, **options):
    rng = np.random.default_rng(0)
    X, Z, (u, e) = rng.normal(size=(n, 3)), rng.normal(size=(n, m)), rng.normal(size=(2, n))
    t = first_stage(Z, X) + X[:, 0] + u
    return DCalPLIV(t + X[:, 0] + 0.8 * u + 0.6 * e, t, X, Z, **options)


def test_a_few_among_more_instruments_than_rows():
    results = model(lambda Z, X: Z[:, 4] - Z[:, 9]).fit(**LASSO)
    shares = results.selected["first stage of t"]
    assert set(shares.index[shares >= 0.5]) == {"z5", "z10", "x1"}
    assert "kept 2 of the 400 instruments" in str(results.summary())
    assert covers(results) and results.bse.item() < 0.06
    assert len(results.calibration) == 3
    with pytest.raises(OptionError, match="nothing to test"):
        results.overid_test()


def test_many_that_each_matter_a_little_are_not_lost():
    results = model(lambda Z, X: 0.09 * Z.sum(axis=1), n=1000, m=60).fit(**LASSO)
    assert covers(results) and results.bse.item() < 0.08


def test_keeping_none_is_said_once():
    with pytest.warns(WeakInstrumentWarning, match="kept none of the 400") as caught:
        results = model(lambda Z, X: 0).fit(**LASSO)
    assert len(caught) == 1 and np.isinf(results.weak_iv_conf_set()).any()


def test_two_treatments_need_two_instruments():
    data = cases().assign(s=lambda d: d.z0 + d.w + d.u)
    with pytest.warns(WeakInstrumentWarning) as caught:
        fit(data, "z0 + z5", LASSO, "[t + s")
    assert "kept only 'z0' among them" in str(caught[0].message)


def test_it_is_plain_iv_with_the_out_of_fold_fit():
    data = cases()
    options = LASSO | {"treatment_learner": LinearRegression(), "folds": data.year}
    ours = fit(data, FOURTEEN, options, always=".")
    Z, known = data.filter(like="z"), data[["x", "x2"]].assign(one=1)
    made = np.empty(len(data))
    for test in (data.year == year for year in range(5)):
        slopes = np.linalg.lstsq(Z.join(known)[~test], data.t[~test])[0][:14]
        made[test] = (Z - Z.mean())[test] @ slopes
    assert_allclose(ours.nuisance["E[t (first stage)] calibrated"] + ours.weights, made, atol=1e-9)
    left = made - known @ np.linalg.lstsq(known, made)[0]
    assert ours.params.item() == pytest.approx(
        left @ data.y / (left @ data.t), abs=0.1 * ours.bse.item()
    )


TREES = HistGradientBoostingRegressor(max_iter=30, max_depth=3)


@pytest.mark.parametrize("options", [{"learner": "auto"}, {"treatment_learner": TREES}])
def test_a_flexible_first_stage_finds_a_curve(options):
    results = model(lambda Z, X: 2 * np.abs(Z[:, 0]), n=800, m=4).fit(**LASSO, **options)
    assert covers(results) and results.bse.item() < 0.05


def test_a_curve_in_the_controls_is_no_instrument():
    with pytest.warns(WeakInstrumentWarning):
        model(lambda Z, X: 2 * np.abs(X[:, 1]), n=800, m=4).fit(**LASSO, treatment_learner=TREES)
    with pytest.raises(DataError, match="kept none"):
        stump = HistGradientBoostingRegressor(max_iter=1, max_depth=1)
        model(lambda Z, X: 0, n=800, m=4).fit(**LASSO, treatment_learner=stump)


def test_absorbing_keeps_dummies_sparse(monkeypatch):
    def run():
        return fit(
            cases(),
            "C(judge)",
            LASSO | {"penalty": 0.05},
            absorb=["court", "year"],
            weights="weight",
        )

    # The sparse form also takes the few controls out of the instruments, which hardly matters.
    dense = run()
    monkeypatch.setattr(learnt, "_SMALL", 0)
    assert_allclose(
        run().summary_frame()[["coef", "std err"]],
        dense.summary_frame()[["coef", "std err"]],
        rtol=2e-3,
    )
