"""A quick pass over everything that leans on a dependency.

CI also runs this file with each dependency at its declared floor, where only those and pytest are
installed.
"""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import sparse

import dcalreg
from dcalreg import DCal, DCalATE, DCalPLM

matplotlib.use("Agg")

CONTROLS = "(x + w)**2 + C(region) + I(x**2) + np.log(size) + bs(w, df=4)"
MODELS = {
    "DCalATE": "y_offer ~ offer",
    "DCalPLM": "y_dose ~ dose",
    "DCalLATE": "y_takes ~ [takes ~ offer]",
    "DCalPLIV": "y_dose ~ [dose ~ z]",
}


def survey(n=600):
    """Each treatment has an effect of 1 on its own outcome."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "w", "z"])
    data.index = pd.date_range("2020-01-01", periods=n, tz="Europe/London", name="day")
    data["region"] = rng.choice(["north", "south", "east"], n)
    data["firm"] = rng.integers(60, size=n)
    data["size"] = pd.array(rng.integers(1, 9, n), dtype="Int64")
    data["offer"] = data["x"] / 2 + rng.logistic(size=n) > 0
    data["takes"] = data["offer"] * (rng.random(n) < 0.8).astype(int)
    data["dose"] = data["x"] + data["z"] + rng.normal(size=n)
    for name in ("offer", "takes", "dose"):
        data[f"y_{name}"] = data[name] + data["x"] + rng.normal(size=n)
    return data


DATA = survey()


@pytest.fixture(scope="module", params=MODELS)
def results(request):
    model = DCal.from_formula(f"{MODELS[request.param]} | {CONTROLS}", DATA, cluster="firm")
    assert type(model).__name__ == request.param
    return model.fit()


def test_each_model_finds_the_effect(results):
    assert abs(results.params.iloc[0] - 1) < 3 * results.bse.iloc[0] < 0.6


def test_the_tests_agree(results):
    name, pvalue = results.params.index[0], results.pvalues.iloc[0]
    assert_allclose(results.t_test(name).pvalue, pvalue)
    assert_allclose(results.wald_test(name).pvalue, pvalue)
    assert_allclose(results.wald_test_terms().summary_frame()["P>F"], pvalue)
    assert_allclose(results.conf_int(joint=True), results.conf_int())


def test_saved_and_pickled_results_come_back_whole(results, tmp_path):
    results.save(tmp_path / "fit.dcal")
    for twin in (dcalreg.load(tmp_path / "fit.dcal"), pickle.loads(pickle.dumps(results))):
        assert twin.summary().as_text() == results.summary().as_text()
        pd.testing.assert_frame_equal(twin.influence, results.influence)


def test_plots_are_drawn(results, tmp_path):
    plots = [results.plot_balance(), results.plot_overlap(), results.plot_weights()]
    plots.append(dcalreg.plot_coefficients(results))
    if not hasattr(results, "first_stage"):
        plots.append(results.sensitivity().plot())
    for ax in plots:
        ax.figure.savefig(tmp_path / "plot.png", dpi=30)
        pyplot.close(ax.figure)
        assert ax.has_data()


def test_an_unpenalised_fit_is_least_squares_in_a_table_too():
    ours = DCal.from_formula("y_dose ~ dose | x + w", DATA, always=".", absorb="region").fit()
    theirs = smf.ols("y_dose ~ dose + x + w + C(region)", DATA).fit(cov_type="HC1")
    estimates, errors = dcalreg.compare([ours, theirs], digits=6).tables[0].data[2:4]
    assert (estimates[1], errors[1]) == (estimates[2], errors[2])


@pytest.mark.parametrize("model", MODELS)
def test_cvxpy_agrees_with_the_fast_solver(model):
    model = DCal.from_formula(f"{MODELS[model]} | (x + w)**2", DATA)
    assert_allclose(model.fit(solver="cvxpy").params, model.fit().params, atol=1e-3)


@pytest.mark.parametrize(("model", "name"), [(DCalATE, "offer"), (DCalPLM, "dose")])
def test_sparse_controls_give_the_dense_answer(model, name):
    controls = np.column_stack([DATA["x"], pd.get_dummies(DATA["firm"] // 2)]).astype(float)
    y, t = DATA[f"y_{name}"].to_numpy(), DATA[name].to_numpy()
    dense = model(y, t, controls).fit()
    assert_allclose(model(y, t, sparse.csr_array(controls)).fit().params, dense.params, atol=1e-3)


def test_workers_and_a_progress_bar_change_no_number():
    model = DCal.from_formula("y_offer ~ offer | x + w", DATA)
    assert_allclose(model.fit(n_rep=2, n_jobs=2, progress=True).params, model.fit(n_rep=2).params)
