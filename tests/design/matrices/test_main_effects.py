"""Interactions beside fixed effects, against products made by hand and the dummy regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from dcalreg import DCal
from dcalreg.errors import DataError, FormulaError, FormulaWarning, OptionError
from tests.design.helpers import assert_same, build

ROW = np.arange(240)
UNIT, YEAR = ROW // 6, ROW % 6
GROUP, POST = (UNIT < 15) * 1, (YEAR >= 3) * 1
EVENTS = GROUP[:, None] * (YEAR[:, None] == [0, 1, 3, 4, 5])

CODINGS = {
    "number": lambda v, _: v,
    "boolean": lambda v, _: v == 1,
    "text": lambda v, words: np.array(words)[v],
    "category": lambda v, words: pd.Categorical(np.array(words)[v]),
    "ordered": lambda v, words: pd.Categorical.from_codes(v, words, ordered=True),
}
FIXED_EFFECTS = [
    {"absorb": ["unit", "year"], "cluster": "unit"},
    {"absorb": ["group", "post"]},
    {"absorb": ["group", "year"]},
    {"absorb": [UNIT, YEAR], "cluster": "group"},
]


def panel(group="number", post="number"):
    noise = np.random.default_rng(0).normal(size=(len(ROW), 3))
    data = pd.DataFrame(noise, columns=["y", "x", "t"]).assign(unit=UNIT, year=YEAR)
    return data.assign(
        group=CODINGS[group](GROUP, ["control", "treated"]),
        post=CODINGS[post](POST, ["pre", "post"]),
    )


@pytest.mark.parametrize(
    ("group", "post"),
    [*zip(CODINGS, CODINGS, strict=True), ("text", "number"), ("boolean", "category")],
)
def test_group_times_post(group, post):
    data = panel(group, post)
    cases = [("y ~ group:post | group + post", {}), ("y ~ group:post | C(unit) + C(year)", {})]
    cases += [(f"y ~ group{op}post | x", options) for op in ":*" for options in FIXED_EFFECTS]
    for formula, options in cases:
        values = build(formula, data, **options).treatments.values
        np.testing.assert_array_equal(values, (GROUP * POST)[:, None], f"{formula} {options}")


@pytest.mark.parametrize("group", CODINGS)
def test_an_event_study_omits_its_reference(group):
    data, years = panel(group), "C(year, Treatment(2))"
    for formula, options in [
        (f"y ~ group:{years} | x", FIXED_EFFECTS[0]),
        (f"y ~ group*{years} | x", FIXED_EFFECTS[2]),
        (f"y ~ {years}:group | x", FIXED_EFFECTS[3]),
        (f"y ~ group:{years} | group + C(year)", {}),
        (f"y ~ group:{years} | C(group)", {"absorb": "year"}),
        (f"y ~ group:{years} | C(unit) + C(year)", {}),
    ]:
        treatments = build(formula, data, **options).treatments
        np.testing.assert_array_equal(treatments.values, EVENTS, formula)
        assert f"{years}[T.0]" in treatments.names[0]


@pytest.mark.parametrize("coding", CODINGS)
def test_as_instruments(coding):
    data = panel(coding, coding)
    for op, options in zip(":*:", FIXED_EFFECTS[:1] + FIXED_EFFECTS[2:], strict=True):
        design = build(f"y ~ [t ~ group{op}C(year, Treatment(2))] | x", data, **options)
        np.testing.assert_array_equal(design.instruments.values, EVENTS)
        (instrument,) = build(f"y ~ [t ~ group{op}post] | x", data, **options).instruments.values.T
        # Which period an instrument omits changes no estimate.
        assert any(np.array_equal(instrument, GROUP * period) for period in (POST, 1 - POST))


@pytest.mark.filterwarnings("ignore::dcalreg.errors.DCalWarning")
def test_the_estimates_are_those_of_the_dummy_regression():
    data = panel("text")
    formula = "y ~ group*C(year, Treatment(2)) | x"
    results = DCal.from_formula(formula, data, absorb=["unit", "year"], always=".").fit()
    dummies = smf.ols("y ~ EVENTS + x + C(unit) + C(year)", data).fit()
    np.testing.assert_allclose(results.params, dummies.params.filter(like="EVENTS"))


def test_only_absorbed_main_effects_are_left_out():
    design = build("y ~ group*post | x", panel(), absorb="year")
    assert design.treatments.names == ("group", "group:post")
    assert design.notes == ("Left out 'post', which the fixed effects span.",)
    design = build("y ~ group + group:x | . - t - post - year", panel(), absorb="unit")
    assert (design.treatments.names, design.control_names) == (("group:x",), ("x", "group"))


def test_a_product_of_controls_is_marked():
    assert build("y ~ group:post | group + post", panel()).is_product
    assert build("y ~ [t ~ group:post] | group + post", panel()).is_product
    assert not build("y ~ group:post | post", panel()).is_product


def test_a_triple_difference():
    data = panel("text", "text").assign(old=UNIT % 2)
    design = build("y ~ group*old*post | x", data, absorb=["unit", "year"])
    expected = np.c_[GROUP, data.old, GROUP * data.old] * POST[:, None]
    np.testing.assert_array_equal(design.treatments.values, expected)


def test_the_reference_stays_if_nothing_spans_it():
    design = build("y ~ group:C(year, Treatment(2)) | x", panel(), absorb="year")
    assert len(design.treatments.names) == 6


@pytest.mark.parametrize("options", FIXED_EFFECTS)
def test_baseline_chooses_the_omitted_group(options):
    design = build("y ~ group:post | x", panel("text"), baseline="treated", **options)
    np.testing.assert_array_equal(design.treatments.values[:, 0], (1 - GROUP) * POST)
    with pytest.raises(OptionError, match="baseline='none'"):
        build("y ~ group:post | x", panel("text"), baseline="none", **options)


def test_a_main_effect_that_nothing_accounts_for():
    with pytest.warns(FormulaWarning, match="'post' is in an interaction but is not a control"):
        build("y ~ group:post | x", panel(), absorb="unit")
    with pytest.raises(FormulaError, match="cannot be told from its moderator"):
        build("y ~ t:x | 1", panel(), absorb="unit")


@pytest.mark.parametrize(
    ("extra", "note"),
    [
        ("I(3 - 2 * x)", "repeat another: 'I(3 - 2 * x)' (as 'x')"),
        ("one", "are constant: 'one'"),
        ("word", "are constant: 'word'"),
    ],
)
def test_redundant_instruments_are_left_out(extra, note):
    data = panel().assign(one=1, word="a")
    design = build(f"y ~ [t ~ x + {extra}] | 1", data)
    assert_same(design, build("y ~ [t ~ x] | 1", data))
    assert design.notes == (f"Left out instruments that {note}.",)
    with pytest.raises(DataError, match=r"repeats|one arm only"):
        build(f"y ~ [t + post ~ x + {extra}] | 1", data)


def test_an_empty_cell_and_a_copy_of_an_exogenous_regressor():
    data = panel().assign(copy=lambda d: d.x)[(GROUP == 0) | (YEAR < 5)]
    design = build("y ~ [t ~ copy + group:C(year)] + x | 1", data, absorb=["unit", "year"])
    assert design.instruments.names == ("x", *(f"group:C(year)[T.{k}]" for k in range(1, 5)))
