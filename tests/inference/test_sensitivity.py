from dataclasses import FrozenInstanceError, replace

import doubleml
import numpy as np
import pytest
from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor
from numpy.testing import assert_allclose
from scipy import stats

from dcalreg.errors import OptionError
from tests.inference.plain_fits import aipw, aipw_fit, factor, linear, panel, trial, wrap

SCENARIO = {"cf_y": 0.1, "cf_d": 0.05, "rho": 0.8}


@pytest.fixture(scope="module")
def reference():
    x, t, y, propensity, means = trial()
    data = doubleml.DoubleMLData.from_arrays(x, y, t)
    model = doubleml.DoubleMLIRM(data, DMLDummyRegressor(), DMLDummyClassifier())
    fitted = {"ml_g0": means[0], "ml_g1": means[1], "ml_m": propensity}
    model.fit(external_predictions={"d": {name: v[:, None] for name, v in fitted.items()}})
    return model.sensitivity_analysis(**SCENARIO, null_hypothesis=0.2).sensitivity_params


def test_bounds_and_robustness_value_match_doubleml(reference):
    ours = aipw(cov_type="HC0").sensitivity(**SCENARIO, null=0.2)
    theirs = [reference["theta"][side][0] for side in ("lower", "upper")]
    assert_allclose(ours.bounds.loc["t"], theirs, rtol=1e-9)
    assert_allclose(ours.robustness_value, reference["rv"], atol=1e-4)


def test_confidence_limits_are_near_doublemls(reference):
    ours = aipw(cov_type="HC0").sensitivity(**SCENARIO, null=0.2)
    errors = (ours.confidence_bounds - ours.bounds).abs().loc["t"] / stats.norm.ppf(0.95)
    # DoubleML 0.11 gives each bound the other's standard error; the jackknife below decides.
    assert_allclose(sorted(errors), sorted(error[0] for error in reference["se"].values()))
    assert_allclose(ours.robustness_value_ci, reference["rva"], atol=0.02)


def test_each_bound_has_the_jackknifes_standard_error():
    x, t, y, propensity, means = trial()
    n, strength = len(y), 0.8 * np.sqrt(0.1 * 0.05 / 0.95)

    def bounds(rows):
        fit = aipw_fit(x[rows], t[rows], y[rows], propensity[rows], [m[rows] for m in means])
        bias = strength * np.sqrt(fit.bias_scale.residual.params * fit.bias_scale.riesz.params)
        return fit.effects.params + np.array([-1, 1]) * bias

    jackknife = np.std([bounds(np.arange(n) != row) for row in range(n)], axis=0) * np.sqrt(n - 1)
    ours = aipw().sensitivity(**SCENARIO)
    errors = (ours.confidence_bounds - ours.bounds).abs().loc["t"] / stats.norm.ppf(0.95)
    assert_allclose(errors, jackknife, rtol=0.005)
    assert abs(jackknife[0] / jackknife[1] - 1) > 0.03


@pytest.mark.parametrize(("null", "side"), [(0.0, "lower"), (3.0, "upper")])
def test_robustness_values_bring_the_bounds_to_the_null(null, side):
    results = aipw()
    found = results.sensitivity(null=null)
    value, value_ci = found.robustness_value["t"], found.robustness_value_ci["t"]
    assert 0 < value_ci < value < 1
    assert_allclose(results.sensitivity(value, value).bounds[side], null, atol=1e-9)
    limits = results.sensitivity(value_ci, value_ci).confidence_bounds
    assert_allclose(limits[side], null, atol=1e-9)


def test_robustness_values_at_the_edges():
    results = aipw()
    assert results.sensitivity(null=results.params["t"] - 0.01).robustness_value_ci["t"] == 0
    assert results.sensitivity(rho=0).robustness_value["t"] == 1


def test_no_confounding_leaves_the_clustered_interval():
    results = aipw(clusters=(factor(np.arange(500) % 40, "school"),))
    assert_allclose(results.sensitivity(0, 0).confidence_bounds, results.conf_int(0.1))


def test_the_analysis_prints_and_is_frozen():
    found = aipw().sensitivity()
    assert f"{found.bounds.loc['t', 'lower']:.4f}" in str(found)
    assert "cf_y = 0.03" in found._repr_html_()
    with pytest.raises(FrozenInstanceError):
        found.rho = 0


@pytest.mark.parametrize(
    "options", [{"cf_y": 3}, {"cf_d": 1}, {"rho": 2}, {"alpha": 0.95}, {"null": np.nan}]
)
def test_bad_scenarios_are_refused(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        aipw().sensitivity(**options)


def test_fits_without_the_factors_give_the_reason():
    with pytest.raises(OptionError, match="does not cover instruments"):
        linear(panel(), ["t"], instruments=["z"]).sensitivity()
    with pytest.raises(OptionError, match="method='ipw'"):
        aipw(changes={"bias_scale": None}, method="ipw").sensitivity()
    fit = aipw_fit(*trial())
    negative = replace(fit.bias_scale, riesz=replace(fit.bias_scale.riesz, params=np.array([-2.0])))
    with pytest.raises(OptionError, match="Riesz moment is -2"):
        wrap(replace(fit, bias_scale=negative)).sensitivity()
