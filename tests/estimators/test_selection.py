"""Post-double-selection and the post-lasso."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import Lasso, Ridge

from dcalreg import DCal, OptionError

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(300, 60))).add_prefix("x")
CONTROLS = " + ".join(X)
DATA = X.assign(g=np.arange(300) // 5, year=np.arange(300) % 5, weight=rng.uniform(1, 2, 300))
DATA["z"] = X.x3 + rng.normal(size=300)
DATA["t"] = X.x0 + X.x1 + DATA.z + rng.normal(size=300)
DATA["y"] = DATA.t - X.x1 + 2 * X.x2 + rng.normal(size=300)
DATA["d"] = 1 * (rng.random(300) < expit(X.x0))


@pytest.mark.parametrize("left", ["t", "t + d", "[t ~ z]"])
@pytest.mark.parametrize(
    ("model", "cov_type"),
    [({}, "HC3"), ({"cluster": "g", "absorb": "year", "weights": "weight"}, "cluster")],
)
def test_it_is_least_squares_on_the_selected_controls(left, model, cov_type):
    ours = DCal.from_formula(f"y ~ {left} | {CONTROLS}", DATA, always="x9", **model)
    ours = ours.fit(method="pds", cov_type=cov_type)
    kept = set(ours.selected.index)
    assert {"x0", "x1", "x2", "x3", "x9"} <= kept and len(kept) < 10
    plain = DCal.from_formula(f"y ~ {left} | {' + '.join(kept)}", DATA, always=".", **model)
    assert_allclose(ours.summary_frame(), plain.fit(cov_type=cov_type).summary_frame(), rtol=1e-7)


def test_it_selects_what_scikit_learns_lassos_select():
    ours = DCal.from_formula(f"y ~ t | {CONTROLS}", DATA).fit(method="pds", penalty=0.06).selected
    for name in ("y", "t"):
        lasso = Lasso(0.06, tol=1e-10).fit(X / X.std(ddof=0), DATA[name] / DATA[name].std(ddof=0))
        assert set(ours.index[ours[name] == 1]) == set(X.columns[lasso.coef_ != 0])


def test_the_post_lasso_is_least_squares_on_what_the_lasso_kept():
    model = DCal.from_formula(f"y ~ t | {CONTROLS}", DATA)
    results = model.fit(post_lasso=True, n_folds=1)
    kept = X[results.selected.query("t == 1").index].assign(one=1)
    assert_allclose(results.nuisance["E[t]"], kept @ np.linalg.lstsq(kept, DATA.t)[0], atol=1e-7)
    assert "plugin, post-lasso" in str(results.summary())


@pytest.mark.filterwarnings("ignore::dcalreg.OverlapWarning")
def test_the_post_lasso_undoes_the_shrinkage_of_a_propensity():
    model = DCal.from_formula(f"weight ~ d | {CONTROLS}", DATA)
    shrunk, refitted = (
        model.fit(penalty="plugin", post_lasso=each).nuisance.iloc[:, 0].std()
        for each in (False, True)
    )
    assert shrunk < 0.7 * refitted and refitted == pytest.approx(expit(X.x0).std(), rel=0.25)


@pytest.mark.parametrize(
    ("treatment", "options", "message"),
    [
        ("d", {"method": "pds"}, "model='plm'"),
        ("t", {"method": "pds", "n_folds": 5}, "all rows once"),
        ("t", {"method": "pds", "outcome_learner": Ridge()}, "takes no outcome_learner"),
        ("t", {"method": "pds", "post_lasso": True}, "own way"),
        ("t", {"post_lasso": True, "calibration": "coef"}, "coef"),
        ("t", {"post_lasso": 1}, "True or False"),
    ],
)
def test_refusals(treatment, options, message):
    with pytest.raises(OptionError, match=message):
        DCal.from_formula(f"y ~ {treatment} | x0", DATA).fit(**options)
