import csv
import io

import numpy as np
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, PanelOLS
from linearmodels.iv import AbsorbingLS

from dcalreg.errors import OptionError
from dcalreg.results.tables.compare import compare
from tests.inference.plain_fits import given, linear, panel

DATA = panel()
OURS = linear(DATA, ["t"], ["x", "w"], cluster=["state"], absorb=["year"])
OLS = smf.ols("y ~ t + x", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA["firm"]})


def rows(table):
    """Each labelled row of the table; a standard error's row gets its estimate's label."""
    data = table.tables[0].data
    return {row[0] or f"({data[j - 1][0]})": row[1:] for j, row in enumerate(data) if j > 1}


def test_other_libraries_line_up_with_ours():
    iv = IV2SLS.from_formula("y ~ 1 + x + [t ~ z]", DATA)
    iv = iv.fit(cov_type="clustered", clusters=DATA["state"])
    fixest = pyfixest.feols("y ~ t + x + w | year", DATA, vcov={"CRV1": "state"})
    found = rows(compare([OURS, OLS, iv, fixest], digits=4))
    estimates = [OURS.params["t"], OLS.params["t"], iv.params["t"], fixest.coef()["t"]]
    errors = [OURS.bse["t"], OLS.bse["t"], iv.std_errors["t"], fixest.se()["t"]]
    assert found == {
        "t": [f"{value:.4f}***" for value in estimates],
        "(t)": [f"({value:.4f})" for value in errors],
        "Method": ["DML", "OLS", "IV2SLS", "feols"],
        "Estimand": ["PLM", "", "", ""],
        "N": ["1200"] * 4,
        "Controls": ["2", "1", "1", "2"],
        "year fixed effects": ["Yes", "No", "No", "Yes"],
        "Std. errors": ["clustered"] * 4,
        "Clusters": ["40", "120", "40", "40"],
    }


def test_fixed_effects_of_linearmodels_are_shown():
    data = DATA.assign(period=DATA.groupby("firm").cumcount()).set_index(["firm", "period"])
    within = PanelOLS(data["y"], data[["t"]], entity_effects=True, other_effects=data[["year"]])
    absorbing = AbsorbingLS(DATA["y"], DATA[["t"]], absorb=DATA[["year"]].astype("category"))
    found = rows(compare([OURS, within.fit(), absorbing.fit()]))
    assert found["year fixed effects"] == ["Yes", "Yes", "Yes"]
    assert found["firm fixed effects"] == ["No", "Yes", "No"]


def test_dummies_are_not_reported_as_absent_fixed_effects():
    dummies = smf.ols("y ~ t + x + C(year)", DATA).fit()
    found = rows(compare([OURS, dummies]))
    assert found["year fixed effects"] == ["Yes", "Yes"]
    assert found["Controls"] == ["2", "1"]


def test_stars_follow_the_pvalues():
    influence = DATA[["x", "w", "u", "z2"]]
    errors = given("abcd", np.zeros(4), influence).bse
    results = given("abcd", errors * [1.6, -1.7, 2.0, 2.6], influence)
    for stars, expected in [
        ((0.1, 0.05, 0.01), [0, 1, 2, 3]),
        ([0.05], [0, 0, 1, 1]),
        (None, [0] * 4),
    ]:
        found = rows(compare(results, stars=stars))
        assert [found[name][0].count("*") for name in "abcd"] == expected


def test_rows_can_be_chosen_and_joined_by_label():
    unnamed = sm.OLS(DATA["y"].to_numpy(), sm.add_constant(DATA["t"].to_numpy())).fit()
    assert rows(compare([OURS, unnamed]))["x1"][0] == ""
    joined = compare({"A": OURS, "B": unnamed}, labels={"t": "Dose", "x1": "Dose", "y": "Wage"})
    assert joined.tables[0].data[:2] == [["", "A", "B"], ["", "Wage", "Wage"]]
    assert all(rows(joined)["Dose"])
    assert list(rows(compare([OURS, OLS], keep=["x", "t"])))[:3] == ["x", "(x)", "t"]


def test_csv_has_plain_unrounded_numbers():
    table = {row[0]: row[1:] for row in csv.reader(io.StringIO(compare([OURS, OLS]).as_csv()))}
    assert float(table["t"][0]) == OURS.params["t"]
    assert float(table["t (std err)"][1]) == OLS.bse["t"]


def test_latex_is_a_float_only_with_a_title():
    assert compare(OURS).as_latex().startswith(r"\begin{tabular}{lc}" + "\n" + r"\toprule")
    titled = compare(OURS, title="Effects").as_latex(label="tab:main")
    assert "\\caption{Effects}\n\\label{tab:main}" in titled
    with pytest.raises(OptionError, match="needs a title"):
        compare(OURS).as_latex(label="tab:main")


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        ([], {}, "no results"),
        ([OLS.model], {}, "call its fit"),
        ([DATA], {}, "Cannot read a DataFrame"),
        ([OURS], {"names": ["a", "b"]}, "one for each"),
        ({"a": OURS}, {"names": ["a"]}, "not both"),
        ([OURS], {"keep": "tt"}, "No result has 'tt'"),
        ([OURS], {"stars": True}, "stars"),
        ([OURS], {"stars": [5]}, "stars"),
        ([OURS], {"digits": -1}, "digits"),
        ([OURS], {"digits": 10**9}, "from 0 to 50"),
        ([OLS], {"labels": {"t": "x"}}, "different labels"),
    ],
)
def test_bad_requests_are_refused(results, options, message):
    with pytest.raises(OptionError, match=message):
        compare(results, **options)
