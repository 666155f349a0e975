import re
import subprocess
import sys
from pathlib import Path

import maketables
import numpy as np
import pyfixest
import pytest
import statsmodels.formula.api as smf
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from dcalreg import DataWarning
from tests.inference.plain_fits import given, linear, panel

DATA = panel()
OURS = linear(DATA, ["t"], ["x", "w"], cluster=["state"], absorb=["year"])
OLS = smf.ols("y ~ t + x", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA["firm"]})


def test_summary_col():
    table = summary_col([OURS, OLS], stars=True, info_dict={"N": lambda r: int(r.nobs)}).tables[0]
    assert table.loc["t"].iloc[0] == f"{OURS.params['t']:.4f}***"
    assert list(table.loc["N"]) == [1200, 1200]


def test_maketables_reads_the_result_itself():
    table = maketables.ETable([OURS, OLS], keep=["t$"], coef_fmt="b:.3f \n (se:.3f)").df
    assert f"{OURS.params['t']:.3f}" in table.iloc[0, 0]
    assert f"({OURS.bse['t']:.3f})" in table.iloc[0, 0]


def test_the_maketables_adapter_matches_pyfixests_column():
    fixest = pyfixest.feols("y ~ t + x + w | year", DATA, vcov={"CRV1": "state"})
    options = {"keep": ["t$"], "model_stats": ["N", "se_type"]}
    table = maketables.ETable([OURS.to_maketables(), fixest], **options).df
    assert len(table) == 4
    assert list(table.iloc[:, 0]) == list(table.iloc[:, 1])


def cells(html):
    rows = [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in html.split("</tr>")]
    return [[re.sub("<.*?>", "", cell) for cell in row] for row in rows if any(row)]


@pytest.mark.parametrize("intervals", [False, True])
def test_stargazer_shows_least_squares_as_it_does_for_statsmodels(intervals):
    ours = linear(DATA, ["t", "w"], ["x"], cov_type="HC1").remove_data()
    table = Stargazer([ours, smf.ols("y ~ t + w + x", DATA).fit(cov_type="HC1")])
    table.covariate_order(["t", "w"])
    table.show_confidence_intervals(intervals)
    found = cells(table.render_html())
    assert found[0][1] == "Dependent variable: y"
    assert [row[0] for row in found[2:7]] == ["t", "", "w", "", "Observations"]
    assert [row[1] for row in found[2:7]] == [row[2] for row in found[2:7]]
    assert [row[1] for row in found[7:-1]] == [""] * 4
    estimate = f"{ours.params['t']:.3f}$^{{***}}$"
    assert f" t & {estimate} & {estimate} " in table.render_latex()


def test_stargazer_gives_no_stars_without_a_pvalue():
    with pytest.warns(DataWarning):
        table = Stargazer([given("a", [0], np.zeros(50))])
    assert ["a", "0.000"] in cells(table.render_html())


def test_stargazer_may_be_imported_after_the_fit():
    code = (
        "from tests.inference.plain_fits import aipw; results = aipw();"
        "from stargazer.stargazer import Stargazer; print(Stargazer([results]).render_latex())"
    )
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, check=True)
    assert b"Observations & 500" in done.stdout
