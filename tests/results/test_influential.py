"""The warning that a few rows carry an estimate, `most_influential`, and the remedies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dcalreg
from dcalreg import DCal, DCalWarning, InfluenceWarning, OptionError, OverlapWarning


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 3)), columns=["a", "b", "e"])
    frame["unit"], frame["year"] = np.divmod(np.arange(400), 8)
    frame["t"] = (0.5 * frame.a > rng.logistic(size=400)) * 1
    frame["d"], frame["w"] = frame.a + rng.normal(size=400), rng.uniform(1, 3, 400)
    frame["y"] = frame.eval("t + d + a + b + e")
    return frame.set_axis([f"r{j}" for j in range(400)])


def only_warning(formula, frame, category=InfluenceWarning, **roles):
    with pytest.warns(DCalWarning) as seen:
        results = DCal.from_formula(formula, frame, **roles).fit()
    assert [each.category for each in seen] == [category]
    return str(seen[0].message), results


def test_few_treated_clusters_are_named(data):
    frame = data.assign(law=data.unit.isin([3, 7]) & (data.year > 3))
    message, results = only_warning("y ~ law | a", frame, absorb=["unit", "year"], cluster="unit")
    assert "unit=3" in message and "unit=7" in message and "CR3" in message
    assert results.most_influential(50)["leverage share"][["3", "7"]].sum() > 0.9


def test_few_treated_rows_are_named(data):
    message, _ = only_warning("y ~ I(unit * 8 + year < 3) | a", data, model="plm")
    assert all(f"row 'r{j}'" in message for j in range(3))


@pytest.mark.parametrize(("column", "effect"), [("y", "t"), ("y", "d"), ("d", "d")])
def test_a_wild_outcome_or_treatment_is_named(data, column, effect):
    data.loc["r17", column] = 999
    message, results = only_warning(f"y ~ {effect} | a + b", data)
    assert "row 'r17'" in message and f"There {column!r}" in message
    assert "r17" in results.most_influential().index


@pytest.mark.parametrize("effect", ["t", "d"])
@pytest.mark.parametrize("rows", [["r5"], ["r5", "r9", "r80"]])
def test_a_wild_control_is_named(data, effect, rows):
    data.loc[rows, "b"] = -99
    message, _ = only_warning(f"y ~ {effect} | a + b", data)
    assert "'b' is -99 in row 'r5'" in message


@pytest.mark.parametrize("model", ["ate", "plm"])
@pytest.mark.parametrize("amount", [1, 250.0])
def test_few_events_in_an_arm(data, model, amount):
    frame = data.assign(small=data.year == 0, y=(data.e > 1.5) * (data.year > 0) * amount)
    assert "few events" in only_warning("y ~ small | a", frame, model=model)[0]


def test_one_warning_serves_all_arms_and_groups(data):
    frame = data.assign(t=(data.a + 0.2 * data.e > 0) * 1, half=data.unit % 2)
    with pytest.warns(DCalWarning) as seen:
        DCal.from_formula("y ~ t | a + b", frame, by="half").fit()
    (message,) = (str(each.message) for each in seen if each.category is OverlapWarning)
    assert "half=0" in message and "Likewise in half=1" in message


def test_imbalance_is_reported_only_where_it_predicts_the_outcome(data):
    frame = data.assign(t=(1.5 * data.a + data.e > 0) * 1, unrelated=data.b)
    unadjusted = {"method": "aipw", "treatment_learner": np.full(400, 0.5)}
    with pytest.warns(OverlapWarning, match=r"still unbalanced.*'a' \(1\."):
        DCal.from_formula("y ~ t | a", frame).fit(**unadjusted)
    DCal.from_formula("unrelated ~ t | a", frame).fit(**unadjusted)


def test_the_shift_is_what_leaving_out_a_row_does(data):
    def fit(frame):
        return DCal.from_formula("y ~ d | a + b", frame, always=".").fit(cov_type="HC3")

    results = fit(data)
    for row, shift in results.most_influential(3)["shift"].items():
        assert_allclose(fit(data.drop(row)).params - results.params, shift, rtol=1e-6)


def test_the_listing_has_a_level_for_effects_and_survives_saving(data, tmp_path):
    results = DCal.from_formula("y ~ d + t | a + b", data, cluster="unit").fit()
    assert results.most_influential(2).index.names == ["effect", "unit"]
    assert results.most_influential(effect="d", rows=True).index.isin(data.index).all()
    results.save(tmp_path / "fit.dcal")
    assert dcalreg.load(tmp_path / "fit.dcal").most_influential().equals(results.most_influential())
    with pytest.raises(OptionError, match="effect must be one of"):
        results.most_influential(effect="a")


@pytest.mark.parametrize("cov_type", ["HC2", "hc3"])
@pytest.mark.parametrize("absorb", [[], ["unit"], ["year", "unit"]])
@pytest.mark.parametrize("weights", [None, "w"])
def test_leverage_adjusted_errors_are_those_of_statsmodels(data, cov_type, absorb, weights):
    model = DCal.from_formula("y ~ d + t | a", data, always=".", absorb=absorb, weights=weights)
    formula = "y ~ d + t + a" + "".join(f" + C({name})" for name in absorb)
    peer = smf.wls(formula, data, weights=data.w if weights else 1.0).fit(cov_type=cov_type.upper())
    assert_allclose(model.fit(cov_type=cov_type).bse, peer.bse[["d", "t"]], rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["HC2", "HC3"])
def test_a_difference_in_means_has_them_too(data, cov_type):
    ours = DCal.from_formula("y ~ t | 1", data).fit(cov_type=cov_type)
    assert_allclose(ours.bse, smf.ols("y ~ t", data).fit(cov_type=cov_type).bse["t"])


@pytest.mark.parametrize(
    ("formula", "absorb"),
    [("y ~ d | a + b", None), ("y ~ d | a", ["unit", "year"]), ("y ~ t | 1", None)],
)
def test_cr3_is_the_cluster_jackknife(data, formula, absorb):
    frame = data.assign(state=np.sqrt(4 * data.unit).astype(int))
    roles = {"absorb": absorb, "weights": "w", "always": None if "| 1" in formula else "."}
    ours = DCal.from_formula(formula, frame, cluster="state", **roles).fit(cov_type="CR3")
    shifts = [
        DCal.from_formula(formula, frame[frame.state != state], **roles).fit().params - ours.params
        for state in frame.state.unique()
    ]
    count = len(shifts)
    assert_allclose(ours.bse, np.sqrt((count - 1) / count * np.sum(np.square(shifts))), rtol=1e-6)
    assert ours.df_resid == count - 1


@pytest.mark.parametrize("effect", ["t", "d", "[t ~ z]", "[d ~ q]"])
@pytest.mark.parametrize("options", [{}, {"n_folds": 5}])
def test_the_remedies_widen_a_penalised_fit_a_little(data, effect, options):
    frame = data.assign(z=data.t * (data.b < 1), q=data.d + data.b)
    model = DCal.from_formula(f"y ~ {effect} | a + w", frame)
    plain, adjusted = (model.fit(cov_type=each, **options) for each in ("HC0", "HC3"))
    assert adjusted.params.equals(plain.params)
    assert 1.001 < adjusted.bse.iloc[0] / plain.bse.iloc[0] < 1.05
