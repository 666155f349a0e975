"""Treatments and instruments that depend on one another, the controls or the fixed effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from dcalreg import DataError, DCal, DCalPLIV, DCalPLM


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(480, 6)), columns=["a", "b", "x", "w", "u", "e"])
    frame["unit"], frame["year"] = np.divmod(np.arange(480), 6)
    frame["t"] = frame.eval("a + b + x + u") + rng.normal(size=480)
    frame["y"] = frame.eval("t + x + u + e")
    return frame


THIRDS = {
    "exact": lambda d: d.a - 2 * d.b,
    "with a control": lambda d: d.a + 0.01 * d.w,
    "rounded": lambda d: (d.a + d.b).round(3),
    "single precision": lambda d: (d.a + d.b + 300).astype("float32"),
    "after fixed effects": lambda d: d.a + d.b + np.sqrt(d.unit),
}


@pytest.mark.parametrize("kind", THIRDS)
@pytest.mark.parametrize("always", [None, "."])
def test_dependent_treatments_are_refused_by_name(data, kind, always):
    frame = data.assign(c=THIRDS[kind])
    with pytest.raises(DataError, match=r"^'a'.* and 'c' can be reproduced"):
        DCal.from_formula("y ~ a + b + c | x + w", frame, absorb="unit", always=always).fit()


@pytest.mark.parametrize("kind", THIRDS)
def test_a_redundant_instrument_is_left_out_with_a_note(data, kind):
    frame = data.assign(c=THIRDS[kind])
    two, three = (
        DCal.from_formula(f"y ~ [t ~ {z}] | x + w", frame, absorb="unit").fit()
        for z in ("a + b", "a + b + c")
    )
    assert_allclose(three.summary_frame(), two.summary_frame())
    assert list(three.first_stage.index.get_level_values("instrument")) == ["a", "b"]
    assert "reproduce: 'c'" in " ".join(str(three.summary()).split())


def test_a_redundant_instrument_among_more_controls_than_rows(data):
    X = np.column_stack([data.x, data.w, np.random.default_rng(1).normal(size=(480, 500))])
    Z = np.column_stack([data.a, data.b, data.a + 0.01 * data.w])
    three, two = (DCalPLIV(data.y, data.t, X, z).fit(n_rep=1) for z in (Z, Z[:, :2]))
    assert_allclose(three.summary_frame(), two.summary_frame())


@pytest.mark.parametrize("options", [{}, {"n_folds": 5}])
def test_correlated_instruments_are_kept_and_match_two_stage_least_squares(data, options):
    formula, frame = "y ~ [t ~ a + c] | x + w", data.assign(c=data.a + 0.002 * data.b)
    ours = DCal.from_formula(formula, frame).fit(**options)
    exact = DCal.from_formula("y ~ [t ~ a + b] | x + w", frame, always=".").fit()
    assert len(ours.first_stage) == 2
    assert_allclose(ours.params, exact.params, atol=0.3 * exact.bse.iloc[0])
    assert_allclose(ours.bse, exact.bse, rtol=0.05)


def test_a_treatment_with_its_square_far_from_zero(data):
    dose = 500 + data.t
    T, X = np.column_stack([dose, dose**2]), data[["a", "b", "x"]]
    ours, exact = DCalPLM(data.y, T, X).fit(n_folds=5), DCalPLM(data.y, T, X, always=".").fit()
    assert_allclose((ours.params - exact.params) / exact.bse, 0, atol=0.3)


def test_a_counted_treatment_is_not_taken_for_rounding(data):
    """Its steps of 1 are small beside the differences between units, and are all there is."""
    frame = data.assign(staff=3 * data.unit + (data.a > 1))
    ours = DCal.from_formula("y ~ staff | x", frame, absorb="unit", always=".").fit()
    assert_allclose(ours.params, smf.ols("y ~ staff + x + C(unit)", frame).fit().params["staff"])


@pytest.mark.parametrize("absorb", [["unit", "home"], ["home", "year", "unit"], ["unit", "wave"]])
def test_fixed_effects_cost_their_rank(data, absorb):
    frame = data.assign(home=data.unit // 4, wave=data.unit // 40 * 6 + data.year)
    ours = DCal.from_formula("y ~ t | x", frame, always=".", absorb=absorb).fit()
    dummies = pd.get_dummies(frame[absorb].astype(str)).to_numpy(float)
    assert ours.df_resid == len(frame) - np.linalg.matrix_rank(dummies) - 2
