"""DCalDiD against a plain second implementation, DCalATE, DoubleML, and invariances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression

import dcalreg
from dcalreg import DCalATE, DCalDiD
from dcalreg.estimators.did import selection
from tests.models.did.panels import did, everything, panel, plain

DATA = panel()
TWO = DATA[DATA.year.isin([2002, 2003]) & (DATA.g != 2004)]


@pytest.mark.parametrize("unit", ["id", None])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"comparison": "not yet"},
        {"comparison": "not yet", "base_period": "universal"},
        {"comparison": "not yet", "anticipation": 1},
        {"anticipation": 1, "base_period": "universal"},
    ],
    ids=str,
)
def test_every_average_is_the_plain_one_in_unbalanced_weighted_data(options, unit):
    data = panel({0: 60, 2003: 30, 2005: 40}, periods=5).sample(frac=0.93, random_state=0)
    ours = everything(did(data, weights="w", unit=unit, **options).fit())
    theirs = plain(data, data.w, unit=unit, **options)
    assert set(ours.index) == set(theirs.index)
    assert_allclose(ours, theirs[ours.index], atol=1e-9)


@pytest.mark.parametrize("unit", ["id", None])
def test_the_errors_are_the_derivative_in_each_clusters_weight(unit):
    """That counts the noise in the cohorts' sizes, and in comparison units that cells share."""
    data = panel({0: 120, 2002: 60, 2003: 60}, periods=3).assign(state=lambda d: d.id % 12)
    data["y"] += 5 * data.on * (data.g == 2003)
    data["w"] *= 1 + data.state % 3 * (data.g == 2003)
    with pytest.warns(dcalreg.FewClustersWarning, match="only 12 clusters"):
        results = did(data, unit=unit, weights="w", cluster="state", comparison="not yet").fit()
    options, step = {"comparison": "not yet", "unit": unit}, 1e-6
    moved = [plain(data, data.w * (1 + step * (data.state == s)), **options) for s in range(12)]
    slopes = (pd.DataFrame(moved) - plain(data, data.w, **options)) / step
    errors = everything(results, "bse")
    # What is left is each cell's charge for its two or four means.
    assert_allclose(errors, np.sqrt((slopes**2).sum() * 12 / 11)[errors.index], rtol=0.005)


@pytest.mark.parametrize("fit", [{}, {"cov_type": "CR3"}, {"method": "aipw", "n_rep": 2}], ids=str)
def test_two_periods_are_the_effect_on_the_treated_of_the_change(fit):
    data = TWO.assign(x=TWO.x + 9 * TWO.on, w=TWO.w + TWO.on)
    before, after = (data[data.year == year].set_index("id") for year in (2002, 2003))
    roles = {"weights": before.w, "cluster": before.state, "always": "z"}
    theirs = DCalATE(after.y - before.y, after.on, before[["x", "z"]], estimand="att", **roles)
    ours = did(data, "y ~ g | x + z", weights="w", cluster="state", always="z").fit(**fit)
    assert_allclose(ours.summary_frame(), theirs.fit(**fit).summary_frame(), rtol=1e-6)


def test_aipw_agrees_with_doubleml_on_its_predictions():
    import doubleml

    data = DATA[DATA.g != 2004].reset_index(drop=True)
    frame = data.assign(g=data.g.replace(0, np.inf))[["y", "g", "year", "id", "x", "z"]]
    theirs = doubleml.did.DoubleMLDIDMulti(
        doubleml.data.DoubleMLPanelData(frame, "y", "g", "year", "id", ["x", "z"]),
        LinearRegression(),
        LogisticRegression(C=0.1),
        in_sample_normalization=False,
    ).fit()
    chance, trend = np.full(len(data), 0.5), np.zeros((len(data), 2))
    for (_, _, year), cell in zip(theirs.gt_combinations, theirs.modellist, strict=True):
        fits = {name: values.ravel() for name, values in cell.predictions.items()}
        chance[data.year == year] = fits["ml_m"]
        trend[data.year == year] = np.column_stack([fits["ml_g0"], fits["ml_g1"]])
    model = did(data, "y ~ g | x + z")
    ours = model.fit(method="aipw", treatment_learner=chance, outcome_learner=trend)
    cells = ours.aggregate("cell")
    assert_allclose(cells.params, theirs.coef, atol=1e-10)
    assert_allclose(cells.bse, theirs.se * np.sqrt(100 / 98), rtol=1e-8)
    overall = theirs.aggregate("group").overall_aggregated_framework
    assert_allclose(ours.params, overall.thetas)
    assert_allclose(ours.bse, overall.ses * np.sqrt(100 / 98))


@pytest.fixture(scope="module")
def reference():
    return did(DATA, "y ~ g | x + z").fit()


@pytest.fixture(scope="module")
def unpenalised():
    return did(DATA, "y ~ g | x", always="x").fit()


def test_controls_remove_the_bias(reference):
    cells = reference.aggregate("cell")
    assert (abs(cells.params - [0, 1, 2, 0, 0, 1.5]) < 3 * cells.bse).all()
    assert cells.bse.max() < 0.2


def as_dates(data, convert):
    dates = {year: convert(f"2020-{year - 2000:02}") for year in range(2001, 2005)}
    return data.assign(year=data.year.map(dates), g=data.g.map(dates))


def as_labels(data):
    kind = pd.CategoricalDtype(["spring", "summer", "autumn", "winter"], ordered=True)
    names = dict(zip(range(2001, 2005), kind.categories, strict=True))
    return data.assign(year=data.year.map(names).astype(kind), g=data.g.map(names))


SAME = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0).set_index("state"),
    "indicator": lambda d: d.assign(g=d.on),
    "never is missing": lambda d: d.assign(g=d.g.replace(0, np.nan)),
    "never is infinite": lambda d: d.assign(year=d.year - 2003, g=d.g.replace(0, np.inf) - 2003),
    "never is late": lambda d: d.assign(g=d.g.replace(0, 9999)),
    "dates": lambda d: as_dates(d, pd.Timestamp),
    "periods": lambda d: as_dates(d, pd.Period),
    "labels": as_labels,
    "uneven": lambda d: d.assign(year=d.year.replace(2001, 1990)),
    "unit and period effects": lambda d: d.assign(y=d.y + d.id**1.5 + np.sin(d.year)),
    "controls after treatment": lambda d: d.assign(x=d.x + 5 * d.on),
}


@pytest.mark.parametrize("change", SAME)
def test_the_same_panel_in_another_form_gives_the_same_answer(change, unpenalised):
    results = did(SAME[change](DATA), "y ~ g | x", always="x").fit()
    for member in ("params", "bse"):
        assert_allclose(everything(results, member), everything(unpenalised, member), atol=1e-6)


def test_the_order_of_the_rows_does_not_move_the_folds(reference):
    shuffled = did(SAME["shuffled"](DATA), "y ~ g | x + z").fit()
    assert_allclose(shuffled.summary_frame(), reference.summary_frame(), atol=1e-6)


def test_arrays_and_the_dot_give_the_formulas_answer(unpenalised):
    controls, roles = sparse.csr_array(DATA[["x"]]), {"time": DATA.year, "unit": DATA.id.to_numpy()}
    arrays = DCalDiD(DATA.y, DATA.g, controls, always=".", **roles)
    dot = did(DATA[["y", "g", "x", "year", "id"]], "y ~ g | .", always=".")
    for model in (arrays, dot):
        assert_allclose(model.fit().summary_frame(), unpenalised.summary_frame(), atol=1e-5)


def test_cross_sections_allow_for_a_change_in_who_is_sampled():
    data = panel({0: 500, 2002: 400}, periods=2, slope=0).assign(effect=lambda d: 1.0 * d.on)
    rng = np.random.default_rng(1)
    data["x"] = rng.normal(size=len(data)) + 0.6 * data.on
    data["y"] = 2 * data.x + data.effect * (1 + data.x) + (data.g > 0) + rng.normal(size=len(data))
    results = did(data, "y ~ g | x", unit=None).fit()
    assert abs(results.params.item() - 1.6) < 2.5 * results.bse.item() < 0.5
    assert did(data, unit=None).fit().params.item() > 2.1


def test_small_cohorts_are_adjusted_for_the_controls():
    data = panel({0: 80, 2002: 1, 2003: 3, 2004: 12}, slope=3)
    data["y"] = data.effect + 3 * (data.year - 2001) * data.x + 0.03 * (data.y - data.effect)
    results = did(data, "y ~ g | x + z").fit()
    truth = data[data.on].groupby("id").effect.mean().mean()
    assert results.params.item() == pytest.approx(truth, abs=0.02)
    assert "In 6 of the 9 cells" in str(results.summary())
    with pytest.raises(dcalreg.OptionError, match=r"cohort of 1 unit.*'aipw'"):
        did(data, "y ~ g | x").fit(method="aipw")


def test_a_cohort_in_a_few_clusters_is_fitted_and_flagged():
    data = DATA.assign(state=np.where(DATA.g > 0, 100 + DATA.g + DATA.id % 2 * 10, DATA.state))
    with pytest.warns(dcalreg.FewClustersWarning, match="Fewer than 10|only 4 of") as caught:
        results = did(data, "y ~ g | x", cluster="state").fit(cov_type="CR3")
    assert len(caught) == 1
    assert results.params.item() == pytest.approx(1.5, abs=0.3)


def wide(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(240, 60))
    treated = X[:, 0] + rng.logistic(size=240) > 0.5
    y = np.r_[np.zeros(240), X[:, 0] + rng.normal(size=240)]
    time, unit = np.repeat([1, 2], 240), np.tile(np.arange(240), 2)
    return DCalDiD(y, np.tile(2 * treated, 2), np.tile(X, (2, 1)), time=time, unit=unit)


def test_a_clear_predictor_of_adoption_is_balanced_exactly(monkeypatch):
    results = wide(0).fit(n_rep=1)
    assert abs(results.balance_table().loc["x1", "after"]) < 1e-6
    assert set(results.nuisance_loss["learner"]) == {"lasso"}
    monkeypatch.setattr(selection, "_CLEAR", 2.0)
    assert abs(wide(0).fit(n_rep=1).balance_table().loc["x1", "after"]) > 0.05


def test_the_specification_check_warns_once_and_auto_removes_the_bias():
    data = panel({0: 400, 2002: 150, 2003: 150}, periods=3, slope=0)
    data["x"] = (data.x - 0.4 * (data.g > 0)) * np.where(data.g > 0, 0.6, 1.0)
    data["y"] += (data.year - 2001) * data.x**2
    truth, model = data[data.on].groupby("id").effect.mean().mean(), did(data, "y ~ g | x + z")
    with pytest.warns(dcalreg.SpecificationWarning, match="'x'") as caught:
        simple = model.fit()
    assert len(caught) == 1
    assert simple.params.item() < truth - 0.4
    assert simple.params.item() + simple.specification["shift"].item() == pytest.approx(
        truth, abs=0.2
    )
    assert list(simple.aggregate("cohort").specification.index) == ["cohort[2002]", "cohort[2003]"]
    assert model.fit(learner="auto").params.item() == pytest.approx(truth, abs=0.15)


def test_imbalance_warns_once_and_only_if_it_does_not_average_out():
    data = panel({0: 100, 2002: 4, 2003: 4, 2004: 90}, slope=2)

    def shifted(rows):
        moved = data.assign(x=data.x + 2.5 * rows, y=data.y + 5 * rows * (data.year - 2001))
        return did(moved, "y ~ g | x + z")

    assert "still unbalanced" in " ".join(str(shifted(data.g == 2002).fit().summary()).split())
    with pytest.warns(dcalreg.DCalWarning) as caught:
        shifted(data.g > 0).fit()
    assert [each.category for each in caught].count(dcalreg.OverlapWarning) == 1
