import numpy as np
import pyfixest
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from dcalreg.errors import DataError, DataWarning, FewClustersWarning, OptionError, SolverError
from dcalreg.inference.covariance import covariance_rule
from tests.inference.plain_fits import factor, given, linear, panel

DATA = panel()


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("absorb", [(), ("firm",), ("year",), ("firm", "year"), ("state", "year")])
@pytest.mark.parametrize("errors", ["iid", "hetero", "state", "firm", "state+year"])
@pytest.mark.parametrize("instrumented", [False, True])
def test_matches_pyfixest(absorb, errors, instrumented):
    effects = " | " + " + ".join(absorb) if absorb else ""
    formula = f"y ~ w + x{effects} | t ~ z + z2" if instrumented else f"y ~ t + w + x{effects}"
    plain = errors in ("iid", "hetero")
    theirs = pyfixest.feols(formula, DATA, vcov=errors if plain else {"CRV1": errors})
    ours = linear(
        DATA,
        ["t", "w"],
        ["x"],
        instruments=["z", "z2", "w"] if instrumented else [],
        absorb=absorb,
        cluster=[] if plain else errors.split("+"),
        cov_type={"iid": "nonrobust", "hetero": "HC1"}.get(errors),
        use_t=True,
    )
    assert_allclose(ours.params, theirs.coef()[["t", "w"]], rtol=1e-6)
    assert_allclose(ours.bse, theirs.se()[["t", "w"]], rtol=1e-6)
    assert_allclose(ours.conf_int(), theirs.confint().loc[["t", "w"]], atol=1e-6)
    assert ours.df_resid == theirs._df_t


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "nonrobust", "cluster"])
def test_matches_statsmodels(cov_type):
    clustered = cov_type == "cluster"
    options = {"cov_kwds": {"groups": DATA["state"]}, "use_t": True} if clustered else {}
    theirs = smf.ols("y ~ t + w + x", DATA).fit(cov_type=cov_type, **options)
    ours = linear(DATA, ["t", "w"], ["x"], cov_type=cov_type, cluster=["state"] * clustered)
    names = ["t", "w"]
    assert (ours.use_t, ours.cov_type, ours.nobs) == (theirs.use_t, cov_type, theirs.nobs)
    assert_allclose(ours.cov_params(), theirs.cov_params().loc[names, names], rtol=1e-9)
    assert_allclose(ours.tvalues, theirs.tvalues[names], rtol=1e-9)
    assert_allclose(ours.pvalues, theirs.pvalues[names], rtol=1e-7)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1).loc[names], rtol=1e-9)


def checkerboard():
    """Two-way clusters, and influence values that cancel within every row and column."""
    rows, columns = np.divmod(np.arange(1600), 40)
    noise = np.random.default_rng(0).normal(size=(1600, 2))
    influence = np.column_stack([(-1.0) ** (rows + columns) + noise[:, 0] / 10, np.sin(rows)])
    return influence, (factor(rows, "row"), factor(columns, "column"))


def test_negative_two_way_variance_becomes_the_sum_of_the_one_way_variances():
    influence, clusters = checkerboard()
    with pytest.warns(FewClustersWarning, match="not positive definite"):
        repaired = given(["a"], [1], influence[:, 0], clusters=clusters)
    one_way = [given(["a"], [1], influence[:, 0], clusters=(c,)).bse["a"] for c in clusters]
    assert_allclose(repaired.bse["a"], np.hypot(*one_way))
    assert "not positive definite" in repaired.summary().extra_txt


def test_repair_does_not_depend_on_units_and_spares_the_sound_effect():
    influence, clusters = checkerboard()
    units = np.array([1e-7, 1e7])
    with pytest.warns(FewClustersWarning):
        plain, scaled = (given("ab", [1, 1], influence * u, clusters=clusters) for u in (1, units))
    assert np.linalg.eigvalsh(plain.cov_params()).min() > 0
    assert_allclose(scaled.cov_params(), plain.cov_params() * np.outer(units, units), rtol=1e-8)
    alone = given("b", [1], influence[:, 1], clusters=clusters)
    assert_allclose(plain.bse["b"], alone.bse["b"], rtol=0.01)


def test_few_clusters_warn_once_and_are_noted():
    with pytest.warns(FewClustersWarning, match="'region' has only 8 clusters") as caught:
        results = linear(DATA.assign(region=DATA["state"] // 5), ["t"], cluster=["region"])
    assert len(caught) == 1
    assert "only 8 clusters" in str(results.summary())


def test_an_effect_or_arm_in_few_of_many_clusters_is_flagged():
    state, noise = DATA["state"], DATA["u"].to_numpy()
    clusters = (factor(state, "state"),)
    with pytest.warns(FewClustersWarning, match="'a' rests on only 4 of the 40"):
        given("a", [1], noise * (state < 4), clusters=clusters)
    with pytest.warns(FewClustersWarning, match="t=True rests on only 3 of the 40"):
        given("a", [1], noise, clusters=clusters, arms=factor(state < 3, "t"))
    with pytest.warns(FewClustersWarning, match="'a', the arm t=True rests on only 2 of"):
        given("a", [1], noise * (state > 7), clusters=clusters, arms=factor(state < 10, "t"))
    with pytest.raises(DataError, match="single cluster"):
        given("a", [1], noise * (state == 0), clusters=clusters)


@pytest.mark.parametrize(
    ("cov_type", "clusters", "error", "message"),
    [
        ("HC4", [], OptionError, "must be one of"),
        ("robust", [], OptionError, "Did you mean 'HC1'"),
        ("HC3", ["state"], OptionError, "'CR3' allows"),
        ("CR3", ["state", "year"], OptionError, "in one way"),
        ("cluster", [], OptionError, "needs clusters"),
        ("HC1", ["state"], OptionError, "would ignore"),
        ("cluster", ["state", "year", "firm"], OptionError, "one or two ways"),
        ("cluster", ["one"], DataError, "single cluster"),
    ],
)
def test_impossible_rules_are_refused(cov_type, clusters, error, message):
    factors = tuple(factor(DATA.assign(one=1)[name], name) for name in clusters)
    with pytest.raises(error, match=message):
        covariance_rule(cov_type, nobs=len(DATA), clusters=factors, absorbed=())


def test_errors_that_do_not_exist_are_refused():
    with pytest.raises(OptionError, match="only for the linear models"):
        given("a", [1], [1, -1, 0], cov_type="nonrobust")
    with pytest.raises(DataError, match="3 rows for 3"):
        given("a", [1], [1, -1, 0], absorbed=(factor([0, 1, 2], "id"),))


@pytest.mark.parametrize(("estimate", "value"), [(np.nan, 1), (1, np.inf), (1, np.nan), (1, 1e200)])
def test_a_non_finite_result_is_an_error(estimate, value):
    with pytest.raises(SolverError, match="'a'"):
        given("a", [estimate], [value, -1, 0])


def test_a_zero_standard_error_warns():
    with pytest.warns(DataWarning, match="'a' is zero"):
        results = given("ab", [0, 1], [[0, 1], [0, -1], [0, 0]])
    assert np.isnan(results.adjusted_pvalues()["a"])
    assert_allclose(results.adjusted_pvalues()["b"], results.pvalues["b"])
    with pytest.raises(OptionError, match="standard error of zero"):
        results.t_test("a = 0")
