"""The controls are exactly the matrix, and have exactly the names, that formulaic gives."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from dcalreg.design import limits
from tests.design.helpers import build, dense

pytestmark = pytest.mark.filterwarnings("ignore::dcalreg.errors.FormulaWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)

# formulaic misreads these few names even inside backticks.
NAMES = st.text("abX_1. é:+-|~(", min_size=1, max_size=5).filter(
    lambda s: s not in (".", "1", "~", "|")
)


def assert_as_formulaic(controls, data, rtol=0.0):
    design = build(f"y ~ t | {controls}", data)
    expected = model_matrix(controls, data.drop(columns=["y", "t"]), context={})
    expected = expected.drop(columns="Intercept")
    assert design.control_names == tuple(expected.columns)
    np.testing.assert_allclose(dense(design), expected.to_numpy(float), rtol=rtol, atol=0)
    return design


@seeded
@given(st.lists(NAMES, min_size=1, max_size=8, unique=True), st.data())
def test_plain_columns(names, choices):
    rng = np.random.default_rng(len(names))
    data = pd.DataFrame(rng.normal(size=(30, len(names) + 2)), columns=["y", "t", *names])
    for name in names:
        dtype = choices.draw(st.sampled_from(["float64", "float32", "int16", "int64", "bool"]))
        data[name] = data[name] > 0 if dtype == "bool" else (300 * data[name]).astype(dtype)
    term = st.sampled_from([f"`{name}`" for name in names])
    first = choices.draw(term | st.just("."))
    rest = choices.draw(st.lists(st.tuples(st.sampled_from([" + ", " + ", " - "]), term)))
    assert_as_formulaic(first + "".join(sign + name for sign, name in rest), data)


def mixed_frame():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((300, 6)) + 1, columns=["y", "t", "a", "b", "c", "d"])
    return data.assign(
        g=rng.choice(["p", "q", "r"], 300),
        k=rng.integers(8, 11, 300),
        h=rng.choice(["u", "v"], 300),
    )


MIXED = mixed_frame()
ATOMS = st.sampled_from(["a", "b", "log(c)", "poly(d, 2)", "g", "C(k)", "h"])
TERMS = st.recursive(
    ATOMS,
    lambda inner: (
        st.tuples(inner, st.sampled_from([" + ", ":", "*", " + ", "/", " %in% "]), inner).map(
            "".join
        )
        | st.tuples(inner, inner).map(lambda pair: f"({pair[0]} + {pair[1]})")
        | st.tuples(inner, ATOMS, st.integers(1, 3)).map(lambda p: f"({p[0]} + {p[1]})**{p[2]}:a")
    ),
    max_leaves=6,
)


@seeded
@given(TERMS, st.booleans())
def test_operators_and_full_rank_coding(controls, is_sparse):
    rule = {"SPARSE_MIN_CELLS": 0 if is_sparse else 10**9, "SPARSE_MAX_DENSITY": 1}
    with mock.patch.multiple(limits, **rule):
        design = assert_as_formulaic(controls, MIXED, rtol=1e-14)
    assert sparse.issparse(design.controls) == is_sparse


@pytest.mark.parametrize(
    "controls",
    [
        "(a + b + g + C(k))**3 - a:b",
        "bs(a, df=5) + cr(b, df=3) + scale(c) + center(d)",
        "C(g, contr.sum)*a + C(k, contr.helmert)",
        "C(g, contr.poly) + C(k, Treatment(9)) + C(h, contr.treatment(base='v'))",
        "C(g, levels=['r', 'p', 'q']) + C(k, contr.sum):a",
        "{a*b} + I(c>1.5) + np.sqrt( d ) + Q('a')",
    ],
)
def test_transforms_and_contrasts(controls):
    assert assert_as_formulaic(controls, MIXED, rtol=1e-14).notes == ()


def test_exp10_is_a_power_of_ten():
    np.testing.assert_allclose(build("y ~ t | exp10(a)", MIXED).controls[:, 0], 10**MIXED.a)


@pytest.mark.parametrize("min_cells", [0, 10**9])
def test_levels_and_columns_that_formulaic_would_lose(min_cells):
    data = MIXED.assign(g=MIXED.g.replace("q", "__q"), **{"log(a)": MIXED.b})
    with mock.patch.object(limits, "SPARSE_MIN_CELLS", min_cells):
        design = build("y ~ t | g:c + log(a):`log(a)`", data)
    expected = np.c_[pd.get_dummies(data.g).mul(data.c, axis=0), np.log(data.a) * data.b]
    assert design.control_names == ("g[__q]:c", "g[p]:c", "g[r]:c", "log(a):log(a)")
    np.testing.assert_array_equal(dense(design), expected)


def test_a_sum_too_long_for_recursion_and_a_power_too_high_to_list():
    assert build(f"y ~ t | ({'a + b + ' * 600}c):d", MIXED).control_names == ("a:d", "b:d", "c:d")
    expected = model_matrix("(a + b + c)**3", MIXED).columns[1:]
    assert build("y ~ t | (a + b + c)**400", MIXED).control_names == tuple(expected)
