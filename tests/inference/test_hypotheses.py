import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from dcalreg import DCalPLM
from dcalreg.errors import FewClustersWarning, OptionError
from dcalreg.inference.hypotheses import restrictions
from tests.inference.plain_fits import factor, given, linear, panel

DATA = panel()
NAMES = ["t", "t:x", "t[0]", "t[1]", "t:g[a]", "t:g[a, b=c]", "I(a - b)", "r&d_50%", "1", "b0", "e"]


@pytest.mark.parametrize("cov_type", ["HC1", "nonrobust"])
@pytest.mark.parametrize(
    "text",
    [
        *("w = 0", "t = w", "t = 0.7, w = -0.1", "2 * t - w / 4 = 1", "w", {"w": 0.1, "t": 1}),
        *("(t = w), (w = 1)", "((t = w), w = 1)", "(t + w) = (1)", "((t - w) / 2 = 1)"),
    ],
)
def test_matches_statsmodels(cov_type, text):
    theirs = smf.ols("y ~ t + w + x", DATA).fit(cov_type=cov_type)
    ours = linear(DATA, ["t", "w"], ["x"], cov_type=cov_type)
    assert_allclose(ours.t_test(text).summary_frame(), theirs.t_test(text).summary_frame())
    for mine, reference in [
        (ours.wald_test(text), theirs.wald_test(text, scalar=True)),
        (ours.f_test(text), theirs.f_test(text)),
    ]:
        assert (mine.distribution, mine.df_denom) == (reference.distribution, reference.df_denom)
        assert_allclose([mine.statistic, mine.pvalue], [reference.statistic, reference.pvalue])


@pytest.mark.parametrize(
    ("text", "coefficients", "value"),
    [
        ("t[1] - t[0] = 0", {"t[1]": 1, "t[0]": -1}, 0),
        ("`t[1]`-`t[0]`=0", {"t[1]": 1, "t[0]": -1}, 0),
        ("t + t:x = 0", {"t": 1, "t:x": 1}, 0),
        ("t:g[a] = t:g[a, b=c]", {"t:g[a]": 1, "t:g[a, b=c]": -1}, 0),
        ("-t = -1e-3", {"t": -1}, -0.001),
        ("(t + I(a - b)) / 2 == 1", {"t": 0.5, "I(a - b)": 0.5}, 1),
        ("t - t:x - 2*r&d_50% + 3 = 1", {"t": 1, "t:x": -1, "r&d_50%": -2}, -2),
        ("`1` = 1", {"1": 1}, 1),
        ("b0 = 1e2 * e", {"b0": 1, "e": -100}, 0),
    ],
)
def test_names_need_no_backticks(text, coefficients, value):
    matrix, values = restrictions(text, NAMES)
    assert_allclose(matrix, [[coefficients.get(name, 0) for name in NAMES]])
    assert_allclose(values, [value])


def test_every_spelling_gives_the_same_test():
    results = linear(DATA, ["t", "w"], ["x"])
    spellings = ["t = w = 0", ["t = 0", "w = 0"], np.eye(2), (np.eye(2), [0, 0]), "t, w, t + w"]
    tests = [results.wald_test(spelling) for spelling in spellings]
    assert_allclose([test.statistic for test in tests], tests[0].statistic)
    assert {test.df_denom for test in tests} == {2}


def test_the_statistic_does_not_depend_on_units():
    scaled = DATA.assign(t=DATA["t"] * 1e6, w=DATA["w"] / 1e6)
    influence = linear(DATA, ["t", "w"]).influence
    plain = given("tw", [0.1, 0.1], influence).wald_test("t = w = 0")
    extreme = given("tw", [1e-10, 1e8], influence * [1e-9, 1e9]).wald_test("t = 0, w = 0")
    assert_allclose(extreme.statistic, plain.statistic)
    assert_allclose(
        linear(scaled, ["t"]).f_test("t").fvalue, linear(DATA, ["t"]).f_test("t").fvalue
    )


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("x = 0", "'x' is not an effect. The effects are: t, w"),
        ("tt = 0", "not an effect"),
        ("t:w = 0", "not an effect"),
        ("t > 0", "not an effect"),
        ("t * w = 0", "linear"),
        ("t ** 2 = 0", "linear"),
        ("t / 0 = 1", "linear"),
        ("t w", "linear"),
        ("t =", "linear"),
        ("", "linear"),
        ("(t = 0", "linear"),
        ("(t = 0))", "linear"),
        ("(t = 0) + w", "linear"),
        ("2 * (t, w)", "linear"),
        ("(t = 0), ()", "linear"),
        ({"x": 0}, "'x' is not an effect"),
        ({"t": "zero"}, "dict of numbers"),
        ({}, "must involve an effect"),
        ("t = t", "must involve an effect"),
        ("t = 0, t = 1", "contradict"),
        ([1, 0, 0], "shape"),
        ([[1, np.nan]], "missing"),
        ((np.eye(2), [1, 2, 3]), "one q for each row"),
    ],
)
def test_bad_hypotheses_are_refused(hypothesis, message):
    with pytest.raises(OptionError, match=message):
        linear(DATA, ["t", "w"]).wald_test(hypothesis)


def test_more_restrictions_than_clusters_can_bear_are_refused():
    values = DATA[["x", "w", "u"]] - DATA[["x", "w", "u"]].mean()
    with pytest.warns(FewClustersWarning):
        results = given("abc", [1, 1, 1], values, clusters=(factor(DATA["year"] % 3, "g"),))
    with pytest.raises(OptionError, match="singular"):
        results.wald_test(np.eye(3))


@pytest.mark.parametrize("cov_type", ["HC1", "nonrobust"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"skip_single": True},
        {"combine_terms": ["g"], "extra_constraints": [("equal", np.array([[1, -1, 0, 0, 0]]))]},
    ],
)
def test_terms_match_statsmodels(cov_type, options):
    data = DATA.assign(g=(DATA["year"] % 3).astype("category"))
    ours = DCalPLM.from_formula("y ~ g * w | x", data, always="x").fit(cov_type=cov_type)
    found = ours.wald_test_terms(**options).summary_frame()
    theirs = smf.ols("y ~ g * w + x", data).fit(cov_type=cov_type)
    if "extra_constraints" in options:
        options = options | {"extra_constraints": [("equal", np.eye(7)[[1]] - np.eye(7)[[2]])]}
    expected = theirs.wald_test_terms(**options, scalar=True).summary_frame()
    expected = expected.drop(["Intercept", "x"], errors="ignore")
    assert (list(found.index), list(found)) == (list(expected.index), list(expected))
    assert_allclose(found, expected.astype(float), rtol=1e-5)


def test_terms_are_told_apart_whatever_their_levels_hold():
    names = ["d[T.(0, 1]]:g[a:b]", "d[T.[1, 2)]:g[c]", "I(m[0])", "I(m[1])", "bs(x)[1]", "bs(x)[2]"]
    results = given(names, np.ones(6), DATA[["x", "w", "z", "z2", "z3", "u"]])
    counts = results.wald_test_terms().table["df_constraint"].to_dict()
    assert counts == {"d:g": 2, "I(m[0])": 1, "I(m[1])": 1, "bs(x)": 2}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip_single": True}, "leaves no test"),
        ({"combine_terms": ["x"]}, "No term contains 'x'"),
        ({"extra_constraints": ["t = w"]}, "list of pairs"),
        ({"scalar": False}, "always a scalar"),
    ],
)
def test_bad_options_for_terms_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        linear(DATA, ["t", "w"]).wald_test_terms(**options)
