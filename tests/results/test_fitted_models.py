"""Results of the real models: everything that they offer works, and survives storage."""

import pickle

import doubleml
import numpy as np
import pandas as pd
import pyfixest
import pytest
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import dcalreg
from dcalreg import DCal, OptionError
from tests.inference.plain_fits import panel, trial


def survey(n=600):
    rng = np.random.default_rng(3)
    data = panel(n=n, strength=1.0).set_axis(pd.Index(rng.permutation(n), name="id"))
    data["offer"] = (data["x"] / 2 + rng.logistic(size=n) > 0).astype(int)
    data["takes"] = data["offer"] * (data["u"] > -0.7)
    data["dose"] = pd.cut(
        data["w"] / 2 + rng.normal(size=n), [-9, -0.5, 0.5, 9], labels=list("abc")
    )
    data["g"] = np.where(data["firm"] % 2, "north", "south")
    data["size"] = rng.uniform(0.5, 2, n)
    return data


DATA = survey()
CASES = {
    "ate": ("y ~ offer | x + w + z3", {"weights": "size"}, {}),
    "means": ("y ~ offer | x + w", {"estimand": "means", "cluster": "state"}, {}),
    "levels": ("y ~ dose | x + w", {"estimand": "att"}, {}),
    "groups": ("y ~ offer | x + w", {"by": "g"}, {"n_rep": 2}),
    "no controls": ("y ~ offer | 1", {}, {}),
    "aipw": ("y ~ offer | x + w", {}, {"method": "aipw"}),
    "ipw": ("y ~ offer | x + w", {"always": "."}, {"method": "ipw"}),
    "gformula": ("y ~ offer | x + w", {"always": "."}, {"method": "gformula"}),
    "arb": ("y ~ offer | x + w", {}, {"method": "arb"}),
    "rcal": ("y ~ offer | x + w", {}, {"method": "rcal"}),
    "coef": ("y ~ offer | x + w", {}, {"calibration": "coef"}),
    "plm": ("y ~ t | x + w", {"absorb": "year", "cluster": ["state", "year"]}, {}),
    "interaction": ("y ~ t + t:x | x + w", {}, {}),
    "late": ("y ~ [takes ~ offer] | x + w", {"by": "g"}, {}),
    "pliv": ("y ~ w + [t ~ z + z2] | x + z3", {"cluster": "state"}, {}),
}


def everything(results):
    """Each output as text, or the reason why there is none."""
    outputs = {
        "summary": lambda: results.summary().as_latex(),
        "table": lambda: dcalreg.compare([results]).as_csv(),
        "summary_col": lambda: summary_col([results]),
        "wald": lambda: results.wald_test(list(results.params.index)),
        "joint": lambda: results.conf_int(joint=True).to_csv(),
        "sensitivity": lambda: results.sensitivity().summary_frame().to_csv(),
        "weak": lambda: results.weak_iv_conf_set(group="north" if "g[" in repr(results) else None),
        "balance": lambda: results.balance_table().to_csv(),
    }
    for name in ("influence", "nuisance", "weights", "calibration", "selected", "first_stage"):
        outputs[name] = lambda name=name: getattr(results, name).to_csv()
    found = {}
    for name, output in outputs.items():
        try:
            found[name] = str(output())
        except OptionError as error:
            found[name] = f"refused: {error}"
    return found


@pytest.mark.parametrize("case", CASES)
def test_every_output_survives_saving_and_pickling(case, tmp_path):
    formula, model_options, fit_options = CASES[case]
    results = DCal.from_formula(formula, DATA, **model_options).fit(**fit_options)
    outputs = everything(results)
    needed = ["summary", "table", "summary_col", "wald", "joint", "influence"]
    needed += ["weak", "first_stage"] * ("[" in formula)
    assert not [name for name in needed if outputs[name].startswith("refused")]
    assert results.influence.index.equals(DATA.index)
    results.save(tmp_path / "fit.dcal")
    assert everything(dcalreg.load(tmp_path / "fit.dcal")) == outputs
    assert everything(pickle.loads(pickle.dumps(results))) == outputs


def test_a_linear_models_overlap_plot_shows_its_residuals():
    results = DCal.from_formula("y ~ t | x + w", DATA).fit()
    assert_allclose(results.plot_overlap().collections[0].get_offsets()[:, 1], results.weights)
    assert results.plot_weights().get_xlabel() == "Residual of t"


@pytest.mark.parametrize("cluster", [["state"], ["state", "year"]])
def test_unpenalised_iv_with_fixed_effects_matches_pyfixest(cluster):
    options = {"always": "x + w", "absorb": ["firm", "year"], "cluster": cluster}
    ours = DCal.from_formula("y ~ [t ~ z + z2] | x + w", DATA, **options).fit()
    formula = "y ~ x + w | firm + year | t ~ z + z2"
    theirs = pyfixest.feols(formula, DATA, vcov={"CRV1": "+".join(cluster)})
    assert_allclose(ours.conf_int().loc["t"], theirs.confint().loc["t"], atol=1e-6)
    stage = pyfixest.feols(
        "t ~ z + z2 + x + w | firm + year", DATA, vcov={"CRV1": "+".join(cluster)}
    )
    assert_allclose(ours.first_stage["std err"], stage.se()[["z", "z2"]], rtol=1e-6)


def test_sensitivity_matches_doubleml_given_the_same_predictions():
    x, t, y, propensity, (untreated, _) = trial()
    mean = untreated + propensity
    ours = dcalreg.DCalPLM(y, t, x).fit(
        method="aipw", outcome_learner=mean, treatment_learner=propensity
    )
    data = doubleml.DoubleMLData.from_arrays(x, y, t)
    theirs = doubleml.DoubleMLPLR(data, DMLDummyRegressor(), DMLDummyClassifier())
    theirs.fit(external_predictions={"d": {"ml_l": mean[:, None], "ml_m": propensity[:, None]}})
    expected = theirs.sensitivity_analysis().sensitivity_params
    found = ours.sensitivity()
    assert_allclose(found.bounds.iloc[0], np.ravel(list(expected["theta"].values())), rtol=1e-6)
    assert_allclose(found.robustness_value, expected["rv"], atol=1e-4)
