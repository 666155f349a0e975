"""Each way to combine instruments, with the other options."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import dcalreg
from dcalreg import DCal, OptionError
from tests.estimators.instruments.courts import FOURTEEN, cases, fit

pytestmark = pytest.mark.filterwarnings("ignore::dcalreg.DCalWarning")
DATA = cases()
METHODS = ["2sls", "liml", "jive", "lasso"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({"n_rep": 2}, {"cluster": "day", "weights": "weight", "always": "x"}),
        ({"cov_type": "CR3"}, {"cluster": "day", "absorb": "court"}),
        ({"cov_type": "HC3", "post_lasso": True}, {"left": "w + [t + s"}),
        ({"method": "pds"}, {"by": "half", "absorb": "year"}),
        ({"outcome_learner": Ridge(), "treatment_learner": Ridge()}, {}),
    ],
)
def test_it_finds_the_effect_and_is_saved_whole(method, options, model, tmp_path):
    results = fit(DATA, FOURTEEN, {"iv_method": method, **options}, **model)
    truth = results.params.index.str.startswith("t")
    assert (abs(results.params - truth) < 3.5 * results.bse).all() and results.bse.max() < 0.12
    results.save(tmp_path / "fit.dcal")
    for again in (dcalreg.load(tmp_path / "fit.dcal"), pickle.loads(pickle.dumps(results))):
        assert str(again.summary()) == str(results.summary())
        assert again.first_stage.equals(results.first_stage)
        if not model.keys() & {"by", "left"}:
            assert again.remove_data().weak_iv_conf_set() == results.weak_iv_conf_set()


@pytest.mark.parametrize("method", METHODS)
def test_a_group_is_fitted_as_if_alone(method):
    options, model = {"iv_method": method}, {"cluster": "day", "absorb": "court"}
    data = cases(n=1200, judges=80)
    instruments = FOURTEEN if method == "lasso" else "C(judge)"
    both = fit(data, instruments, options, by="half", **model)
    alone = fit(data[data.half == 1], instruments, options, **model)
    assert_allclose(both.summary_frame().iloc[1], alone.summary_frame().iloc[0], rtol=1e-6)
    assert_allclose(both.weak_iv_conf_set(group=1), alone.weak_iv_conf_set(), rtol=1e-6)


@pytest.mark.parametrize("method", ["liml", "lasso"])
def test_two_way_clusters_and_lags(method):
    lags = {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}
    plain = fit(DATA, FOURTEEN, {"iv_method": method})
    for options, cluster in ((lags, None), ({}, ["day", "town"])):
        other = fit(DATA, FOURTEEN, {"iv_method": method, **options}, cluster=cluster)
        assert_allclose(other.bse, plain.bse, rtol=0.3)
        assert other.bse.item() != plain.bse.item()


@pytest.mark.parametrize("method", METHODS)
def test_treatments_in_far_apart_units(method):
    moved = DATA.assign(s=DATA.s * 1e9, t=DATA.t / 1e9)
    plain, other = (fit(d, FOURTEEN, {"iv_method": method}, "[t + s") for d in (DATA, moved))
    assert_allclose(other.bse * [1e-9, 1e9], plain.bse, rtol=1e-6)


def test_tables_name_the_method():
    table = str(dcalreg.compare([fit(DATA, FOURTEEN, {"iv_method": each}) for each in METHODS]))
    assert all(name in table for name in ("(LIML)", "(JIVE)", "(lasso IV)"))


def test_other_errors():
    liml, jive = (fit(DATA, FOURTEEN, {"iv_method": each}, always=".") for each in METHODS[1:3])
    clustered = fit(DATA, FOURTEEN, {"iv_method": "liml"}, always=".", cluster="day")
    again = liml.get_robustcov_results("cluster", groups=DATA.day)
    assert_allclose(again.bse, clustered.bse)
    assert_allclose(again.first_stage, clustered.first_stage)
    assert jive.get_robustcov_results("HC0").bse.item() < jive.bse.item()
    with pytest.raises(OptionError, match="change the estimate too"):
        jive.get_robustcov_results("cluster", groups=DATA.day)


@pytest.mark.parametrize(
    ("options", "cluster", "message"),
    [
        ({"iv_method": "ujive"}, None, "Did you mean 'jive'"),
        ({"iv_method": "jive"}, ["day", "town"], "two-way"),
        ({"iv_method": "jive", "cov_type": "HAC", "cov_kwds": {"maxlags": 1}}, None, "HAC"),
        ({"iv_method": "lasso", "n_folds": 1}, None, "cross-fitted"),
        ({"iv_method": "lasso", "penalty": 0}, None, "selects nothing"),
        ({"iv_method": "liml", "instrument_learner": np.zeros(600)}, None, "its own instrument"),
    ],
)
def test_refusals(options, cluster, message):
    with pytest.raises(OptionError, match=message):
        fit(DATA, FOURTEEN, options, cluster=cluster)


def test_other_models_refuse_it():
    for formula, remedy in (("y ~ t | x", "Leave"), ("y ~ [I(t > 0) ~ half] | x", "'pliv'")):
        with pytest.raises(OptionError, match=remedy):
            DCal.from_formula(formula, DATA).fit(iv_method="liml")
