import doubleml
import linearmodels
import numpy as np
import pyfixest
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

from dcalreg import OptionError, compare, plot_coefficients
from tests.inference.plain_fits import panel

DATA = panel(n=600).sort_values("firm", ignore_index=True)
DATA = DATA.assign(period=DATA.index % 5, row=DATA.index, b=(DATA["t"] > 0).astype(int))
DATA["offer"] = (DATA["z"] > 0).astype(int)
FIRMS = {"groups": DATA["firm"]}


def facts(result, **options):
    return {row[0]: row[1] for row in compare([result], **options).tables[0].data}


def errors(result):
    found = facts(result)
    return found["Std. errors"], found.get("Clusters", "")


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "expected"),
    [
        ("nonrobust", None, ("classical", "")),
        ("hc3", None, ("HC3", "")),
        ("HAC", {"maxlags": 2}, ("HAC", "")),
        ("Cluster", FIRMS, ("clustered", "120")),
        ("cluster", {"groups": DATA[["firm", "year"]].to_numpy()}, ("clustered", "120 and 35")),
        ("cluster-crv3", FIRMS, ("clustered (CR3)", "120")),
        ("hac-panel", {"maxlags": 1, **FIRMS}, ("panel HAC", "")),
        ("hac-groupsum", {"maxlags": 1, "time": DATA["period"].to_numpy()}, ("Driscoll-Kraay", "")),
    ],
)
def test_least_squares_of_statsmodels(cov_type, cov_kwds, expected):
    assert errors(smf.ols("y ~ t", DATA).fit(cov_type=cov_type, cov_kwds=cov_kwds)) == expected


@pytest.mark.parametrize("model", [smf.logit, smf.glm])
def test_hc3_outside_least_squares_is_labelled_as_the_hc0_that_it_is(model):
    asked, plain = (model("b ~ x", DATA).fit(cov_type=kind, disp=0) for kind in ("HC3", "HC0"))
    assert_allclose(asked.bse, plain.bse)
    assert errors(asked) == ("HC0", "")


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        (smf.quantreg("y ~ t", DATA), {"q": 0.25}, ("robust", "")),
        (smf.quantreg("y ~ t", DATA), {"q": 0.25, "vcov": "iid"}, ("classical", "")),
        (smf.rlm("y ~ t", DATA), {"cov": "H2"}, ("Huber H2", "")),
        (smf.gee("y ~ t", "firm", DATA), {}, ("clustered", "120")),
        (smf.gee("y ~ t", "firm", DATA), {"cov_type": "naive"}, ("model-based", "")),
    ],
)
def test_other_models_of_statsmodels(model, options, expected):
    assert errors(model.fit(**options)) == expected


def test_a_variance_or_dispersion_is_not_counted_as_a_control():
    mixed = smf.mixedlm("y ~ t + x", DATA, groups="year").fit()
    counts = smf.negativebinomial("year ~ t + x", DATA).fit(disp=0)
    assert [facts(result, keep="t")["Controls"] for result in (mixed, counts)] == ["1", "1"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ("classical", "")),
        ({"cov_type": "robust"}, ("robust", "")),
        ({"cov_type": "clustered"}, ("robust", "")),
        ({"cov_type": "clustered", "cluster_entity": True}, ("clustered", "120")),
        (
            {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
            ("clustered", "120 and 5"),
        ),
        ({"cov_type": "kernel"}, ("Driscoll-Kraay", "")),
    ],
)
def test_panels_of_linearmodels(options, expected):
    model = linearmodels.PanelOLS.from_formula("y ~ 1 + t", DATA.set_index(["firm", "period"]))
    assert errors(model.fit(**options)) == expected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"cov_type": "homoskedastic"}, ("classical", "")),
        ({"cov_type": "clustered"}, ("robust", "")),
        ({"cov_type": "one-way", "clusters": DATA["firm"]}, ("clustered", "120")),
        ({"cov_type": "kernel"}, ("HAC", "")),
    ],
)
def test_instruments_of_linearmodels(options, expected):
    model = linearmodels.IV2SLS.from_formula("y ~ 1 + [t ~ z]", DATA)
    assert errors(model.fit(**options)) == expected


@pytest.mark.parametrize("lean", [False, True])
@pytest.mark.parametrize(
    ("vcov", "options", "expected"),
    [
        ("iid", {}, ("classical", "")),
        ("hetero", {}, ("HC1", "")),
        ("HC1", {"ssc": pyfixest.ssc(k_adj=False)}, ("robust", "")),
        ("HC3", {}, ("HC3 (df-adjusted)", "")),
        ({"CRV1": "firm"}, {}, ("clustered", "120")),
        ({"CRV3": "state"}, {}, ("clustered (CR3)", "40")),
        (
            {"CRV1": "firm+year"},
            {"ssc": pyfixest.ssc(G_df="conventional")},
            ("clustered", "120 and 35"),
        ),
        ("NW", {"vcov_kwargs": {"lag": 1, "time_id": "row"}}, ("HAC", "")),
    ],
)
def test_pyfixest(vcov, options, expected, lean):
    assert errors(pyfixest.feols("y ~ t", DATA, vcov=vcov, lean=lean, **options)) == expected


@pytest.mark.parametrize("k_adj", [False, True])
@pytest.mark.parametrize("kind", ["HC1", "HC2", "HC3"])
def test_pyfixest_shares_a_label_with_statsmodels_only_for_the_same_errors(kind, k_adj):
    fixest = pyfixest.feols("y ~ t", DATA, vcov=kind, ssc=pyfixest.ssc(k_adj=k_adj))
    ols = smf.ols("y ~ t", DATA).fit(cov_type=kind)
    assert (errors(fixest) == errors(ols)) == np.allclose(fixest.se(), ols.bse, rtol=1e-9)


def test_a_lean_fit_shows_all_but_the_counts_that_it_lost():
    options = {"fml": "y ~ t + x | year", "data": DATA, "vcov": {"CRV1": "firm+year"}}
    full, lean = pyfixest.feols(**options), pyfixest.feols(**options, lean=True)
    assert facts(full) == facts(lean) | {"Clusters": "120 and 35"}
    assert "Clusters" not in facts(lean)
    drawn = plot_coefficients(lean).collections[0].get_segments()
    assert_allclose(np.array(drawn)[:, :, 0], full.confint())


def double_ml(kind, clusters=None, **options):
    instrument = "offer" if kind in ("PLIV", "IIVM") else None
    data = doubleml.DoubleMLData(
        DATA, "y", "b", ["x", "w"], z_cols=instrument, cluster_cols=clusters
    )
    learner = LinearRegression if kind.startswith("PL") else LogisticRegression
    learners = [LinearRegression(), *(learner() for _ in range(2 if instrument else 1))]
    return getattr(doubleml, f"DoubleML{kind}")(data, *learners, n_folds=2, **options)


@pytest.mark.parametrize(
    ("kind", "options", "estimand", "expected"),
    [
        ("PLR", {}, "PLM", ("robust", "")),
        ("PLR", {"clusters": "firm"}, "PLM", ("clustered", "120")),
        ("PLIV", {"clusters": ["firm", "year"]}, "PLIV", ("clustered", "120 and 35")),
        ("IRM", {"score": "ATTE", "n_rep": 2}, "ATT", ("robust", "")),
        ("IRM", {"weights": 2.0 * DATA["offer"].to_numpy()}, "weighted ATE", ("robust", "")),
        ("IIVM", {}, "LATE", ("robust", "")),
    ],
)
def test_doubleml(kind, options, estimand, expected):
    fitted = double_ml(kind, **options).fit()
    found = facts(fitted, digits=5, stars=None)
    assert found["b"] == f"{fitted.coef[0]:.5f}"
    assert found[""] == f"({fitted.se[0]:.5f})"
    assert (found["Estimand"], found["N"], found["Controls"]) == (estimand, "600", "2")
    assert errors(fitted) == expected
    drawn = plot_coefficients(fitted, alpha=0.1).collections[0].get_segments()
    assert_allclose(np.array(drawn)[:, :, 0], fitted.confint(level=0.9))


def test_doubleml_objects_without_estimates_are_refused():
    with pytest.raises(OptionError, match="Call its fit"):
        compare(double_ml("PLR"))
    with pytest.raises(OptionError, match="Cannot read a DoubleMLData"):
        compare(doubleml.DoubleMLData(DATA, "y", "b", ["x"]))
