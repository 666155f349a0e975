"""``get_robustcov_results``, ``resid``, ``fittedvalues`` and HAC errors, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import dcalreg
from dcalreg import DataError, DCal, DCalWarning, OptionError


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = (
        pd.DataFrame(rng.normal(size=(300, 4)), columns=["x", "z", "u", "e"]).rolling(3, 1).sum()
    )
    frame["d"], frame["g"] = frame.eval("x + z + u"), np.arange(300) // 5
    frame["t"], frame["y"] = (frame.u > 0) * 1, frame.eval("d + x + e")
    frame.loc[4, "x"] = np.nan
    return frame


@pytest.mark.parametrize(
    ("cov_type", "keywords"),
    [
        ("hc0", {}),
        ("cluster", {"groups": "g"}),
        ("HAC", {"maxlags": 4}),
        ("hac", {"maxlags": 2, "use_correction": True}),
    ],
)
def test_other_errors_are_those_of_statsmodels(data, cov_type, keywords):
    ours = {key: data.g if value == "g" else value for key, value in keywords.items()}
    theirs = {key: data.dropna().g if value == "g" else value for key, value in keywords.items()}
    peer = smf.ols("y ~ d + x", data).fit(cov_type=cov_type, cov_kwds=theirs)
    model = DCal.from_formula("y ~ d | x", data, always=".")
    assert_allclose(model.fit(cov_type=cov_type, cov_kwds=ours).bse, peer.bse["d"])
    assert_allclose(model.fit().get_robustcov_results(cov_type, **ours).bse, peer.bse["d"])


def test_everything_follows_the_new_errors_even_after_loading(data, tmp_path):
    model = DCal.from_formula("y ~ [d ~ z] | x", data, always=".")
    model.fit().save(tmp_path / "fit.dcal")
    loaded = dcalreg.load(tmp_path / "fit.dcal")
    changed = loaded.get_robustcov_results("cluster", groups=data.g)
    refitted = model.fit(cov_type="cluster", cov_kwds={"groups": data.g})
    assert str(changed.summary()) == str(refitted.summary())
    assert_allclose(changed.weak_iv_conf_set(), refitted.weak_iv_conf_set())
    with pytest.raises(DataError, match="each of the 299 rows"):
        loaded.get_robustcov_results("cluster", groups=[1, 2, 3])


def test_it_says_when_the_folds_split_the_new_clusters(data):
    results = DCal.from_formula("y ~ t | x", data, cluster=data.g // 2).fit(n_folds=5)
    assert results.get_robustcov_results("cluster", groups=data.g).df_resid == 59
    with pytest.warns(DCalWarning, match="folds did not keep the clusters"):
        other = results.get_robustcov_results("cluster", groups=data.index % 40)
    assert other.params.equals(results.params) and "folds did not" in str(other.summary())


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (["HC3"], {}, r"model.fit\(cov_type='HC3'\)"),
        (["robust"], {}, "Did you mean 'HC1'"),
        (["cluster"], {}, "needs groups"),
        (["HC1"], {"maxlags": 2}, "does not take maxlags"),
        (["HAC"], {}, "usual choice"),
        (["HAC"], {"maxlags": 2, "kernel": "parzen"}, "takes only"),
    ],
)
def test_refusals_give_our_spelling(data, arguments, keywords, message):
    with pytest.raises(OptionError, match=message):
        DCal.from_formula("y ~ d | x", data).fit().get_robustcov_results(*arguments, **keywords)


def test_hac_fits_have_folds_of_consecutive_rows(data):
    model = DCal.from_formula("y ~ d | x + z", data.dropna())
    options = {"method": "dml", "n_folds": 4}
    ours = model.fit(cov_type="HAC", cov_kwds={"maxlags": 3}, **options)
    assert_allclose(ours.params, model.fit(method="dml", folds=np.arange(299) * 4 // 299).params)


def test_residuals_and_fitted_values(data):
    ours = DCal.from_formula("y ~ d | x", data, always=".", absorb="g").fit()
    peer = smf.ols("y ~ d + x + C(g)", data).fit()
    pd.testing.assert_series_equal(ours.resid, peer.resid)
    pd.testing.assert_series_equal(ours.fittedvalues, peer.fittedvalues)
    assert ours.model.formula == "y ~ d | x"
    arms = DCal.from_formula("y ~ t | 1", data).fit()
    assert_allclose(arms.fittedvalues, data.groupby("t").y.transform("mean"))
    instrumented = DCal.from_formula("y ~ [d ~ z] | x", data, always=".").fit()
    two_stage = IV2SLS.from_formula("y ~ 1 + x + [d ~ z]", data.dropna()).fit()
    assert_allclose(instrumented.resid, two_stage.resids, atol=1e-9)
