"""Each bad panel or option gets an error, a warning or a note that counts what happened."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcalreg import DataError, DataWarning, DCal, FormulaError, OptionError
from tests.models.did.panels import did, panel, plain

DATA = panel()
LAST = DATA.year == 2004


def notes(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([DATA, DATA[:2]]), {}, "repeated in 2 rows, such as id=0, year=2001"),
        (DATA.assign(g=DATA.on & ~(LAST & (DATA.id == 70))), {}, r"off again in 1 unit \(id '70'"),
        (DATA.assign(g=DATA.g * DATA.on), {}, "changes within 70 units"),
        (DATA.assign(g=DATA.g > 0), {}, "only marks the treated group"),
        (DATA.assign(g=DATA.on), {"unit": None}, "on/off indicator"),
        (DATA[DATA.g > 0], {}, 'no comparison units.*"not yet"'),
        (DATA[DATA.g == 2003], {"comparison": "not yet"}, "no comparison units.*Add untreated"),
        (DATA[LAST], {}, "fewer than two periods"),
        (DATA.assign(year="Y" + DATA.year.astype(str)), {}, "no known order in time"),
        (
            DATA.assign(year=pd.to_datetime(DATA.year.astype(str), format="%Y")),
            {},
            "numbers, but 'year' holds",
        ),
        (DATA.assign(year=DATA.year - 2003, g=(DATA.g - 2003).clip(0) * 2), {}, "0 could mean"),
        (DATA.assign(id=np.arange(len(DATA))), {}, "leave out unit"),
        (DATA[(DATA.g == 0) | (DATA.id == 70)], {}, "All the treated rows have id=70"),
        (DATA, {"cluster": "year"}, "change within units"),
        (DATA.assign(y=DATA.y.mask(DATA.id == 3)), {"missing": "raise"}, "missing in 4 rows"),
    ],
)
def test_a_bad_panel_is_refused_at_once(data, options, message):
    with pytest.raises(DataError, match=message):
        did(data, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"comparison": "notyet"},
        {"base_period": "fixed"},
        {"anticipation": -1},
        {"anticipation": 0.5},
        {"time": None},
        {"absorb": "state"},
        {"by": "state"},
        {"estimand": "ate"},
        {"family": "poisson"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        did(DATA, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "sample"}, "no target='sample'"),
        ({"calibration": "coef"}, "does not go with"),
        ({"cov_type": "HC1"}, "would ignore the clusters"),
        ({"treatment_learner": 0.5}, "must be an estimator"),
        ({"folds": DATA.year}, "splits some clusters"),
    ],
)
def test_a_fit_option_that_cannot_work_raises(options, message):
    with pytest.raises(OptionError, match=message):
        did(DATA, "y ~ g | x").fit(**options)


def test_formulas_that_are_no_difference_in_differences():
    for formula in ("y ~ g + z | x", "y ~ [g ~ z] | x"):
        with pytest.raises(FormulaError, match="cohort is one column"):
            did(DATA, formula)
    with pytest.raises(DataError, match="'treated' marks the cohort"):
        did(DATA.assign(treated=1 * (DATA.g > 0)), "y ~ g | x + treated").fit()


def test_units_treated_from_the_start_are_dropped_and_counted():
    data = DATA.assign(g=DATA.g.mask(DATA.id < 5, 2001))
    with pytest.warns(DataWarning, match="Dropped 5 units already treated"):
        results = did(data).fit()
    assert_allclose(results.summary_frame(), did(DATA[DATA.id >= 5]).fit().summary_frame())
    assert "Rows dropped: 20" in notes(results)


def test_a_gap_in_the_outcome_does_not_move_a_cohort():
    data = DATA.assign(y=DATA.y.mask((DATA.id == 70) & (DATA.year == 2003)))
    results = did(data, "y ~ on | 1").fit()
    assert_allclose(results.params, plain(data.dropna(), 1.0)["g"])
    assert "periods are missing for 1 unit" in notes(results)
    with pytest.warns(DataWarning, match="Dropped 1 unit not seen in the period before"):
        did(data.dropna(), "y ~ on | 1")


def test_without_never_treated_units_the_last_cohort_is_the_comparison():
    results = did(DATA[DATA.g > 0], comparison="not yet").fit()
    cells = results.aggregate("cell").params
    assert list(cells.index) == ["cohort[2003]:time[2002]", "cohort[2003]:time[2003]"]
    assert "no effects from 2004 on" in notes(results)


def test_a_cohort_just_after_the_data_anticipates_within_them():
    data = panel({0: 40, 2003: 30, 2005: 30})
    options = {"anticipation": 1}
    clean = did(data, **options).fit().params
    spoilt = data.assign(y=data.y + 50 * ((data.g == 2005) & (data.year == 2004)))
    assert_allclose(did(spoilt, **options).fit().params, clean)


def test_an_empty_cell_is_left_out_with_a_warning():
    with pytest.warns(DataWarning, match="Left out 1 cell.*cohort 2003 in 2004"):
        model = did(DATA[~(LAST & (DATA.g == 2003))])
    assert len(model.fit().aggregate("cell").params) == 5


def test_uneven_periods_and_cohorts_between_them_are_noted():
    data = panel({0: 30, 2003: 20, 2004: 20}, periods=5).query("year != 2003")
    text = notes(did(data).fit())
    assert "4 periods are uneven: the longest step is from 2002 to 2004" in text
    assert "For 20 units, 'g' lies between two periods" in text
    assert "2004 (40), never (30)" in text


def test_a_group_dummy_is_the_cohort_in_periods_0_and_1():
    two = DATA[DATA.year.isin([2002, 2003]) & (DATA.g != 2004)]
    coded = two.assign(year=two.year == 2003, g=two.g > 0)
    for unit in ("id", None):
        assert_allclose(did(coded, unit=unit).fit().params, did(two, unit=unit).fit().params)
    with pytest.warns(DataWarning, match="read as the first treated period, which is 1"):
        did(DATA.assign(year=DATA.year - 2001, g=DATA.g > 0))


@pytest.mark.parametrize(
    ("data", "noted"),
    [
        (DATA, True),
        (DATA.sample(frac=0.9, random_state=0), True),
        (DATA[DATA.g != 2004].sample(frac=0.9, random_state=0), False),
        (DATA.assign(on=np.random.default_rng(0).random(len(DATA)) < 0.5), False),
    ],
)
def test_two_way_fixed_effects_name_dcaldid_only_if_adoption_is_staggered(data, noted):
    results = DCal.from_formula("y ~ on | 1", data, absorb=["year", "id"]).fit()
    assert ("See DCalDiD, with unit='id' and time='year'" in notes(results)) == noted
