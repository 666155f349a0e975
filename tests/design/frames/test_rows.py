"""``subset`` gives the design of the rows that pandas selects."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from dcalreg import DCal
from dcalreg.design import align_clusters, align_rows
from dcalreg.errors import DataError, OptionError
from tests.design.helpers import N, assert_same, build, from_arrays, with_value

ROW = np.arange(N)
FORMULA = "y ~ t | scale(x) + g"


@pytest.fixture
def data(frame):
    return frame.set_axis(ROW[::-1] + 100)


@pytest.mark.parametrize(
    "subset",
    [
        lambda d: d.age > 30,
        lambda d: (d.age > 30).sort_index(),
        lambda d: (d.age > 30).to_numpy(),
        lambda d: (d.age > 30).tolist(),
        lambda d: (d.age > 30).astype("boolean").mask(d.age <= 30),
        lambda d: pl.Series(d.age.where(d.age > 30), nan_to_null=True) > 30,
        lambda d: d.index[d.age > 30],
        lambda d: sorted(d.index[d.age > 30]),
        lambda d: tuple(d.index[d.age > 30]),
        lambda d: lambda frame: frame.age > 30,
    ],
)
def test_every_way_to_select_rows(data, subset):
    rows = data.age > 30
    design = build(FORMULA, data, subset=subset(data), cluster=ROW % 7, weights=data.age)
    assert_same(design, build(FORMULA, data[rows], cluster=(ROW % 7)[rows], weights=data.age[rows]))
    assert design.index.equals(data.index[rows])
    assert design.n_dropped == 0
    np.testing.assert_array_equal(align_rows(design, ROW, "folds"), ROW[rows])


def test_arrays_frames_without_labels_and_repeated_labels(data):
    rows = data.age > 30
    expected = build("y ~ t | x", data[rows])
    assert_same(from_arrays(data.y, data.t, data.x.to_numpy(), subset=rows), expected)
    assert_same(build("y ~ t | x", pl.from_pandas(data), subset=rows), expected)
    repeated = data.set_axis(np.where(rows, "in", "out"))
    for subset in (["in"], repeated.age > 30):
        assert_same(build("y ~ t | x", repeated, subset=subset), expected)


def test_rows_outside_are_not_read_or_counted(data):
    data = with_value(with_value(data, "x", slice(0, 21), np.nan), "y", 0, np.inf)
    design = build(FORMULA, data, subset=ROW >= 20, weights=np.where(ROW == 30, 0, ROW - 10))
    assert (design.n_missing, design.n_zero_weight, design.n_dropped) == (1, 1, 2)
    assert "Dropped 1 of 40 rows for missing values in 'x' (1)." in design.notes
    assert len(build("y ~ t | x.fillna(0)", data, subset=ROW > 20, missing="raise").index) == 39


def test_a_short_array_in_an_unknown_order_is_refused(data):
    design = build(FORMULA, data, subset=data.index[:30][::-1])
    with pytest.raises(DataError, match="another order"):
        align_clusters(design, ROW[:30] % 5)


@pytest.mark.parametrize(
    ("subset", "error", "message"),
    [
        ("age > 30", OptionError, r"subset=data\['age'\] > 30"),
        (ROW[1:] > 9, DataError, "does not match"),
        (pd.Series(ROW > 9, index=ROW + 1), DataError, "does not match"),
        ([1, 2, 999], DataError, "999"),
        (np.ones((N, 2), dtype=bool), OptionError, "must be a vector"),
        (ROW % 2, DataError, "twice"),
        (ROW < 0, DataError, "no rows"),
    ],
)
def test_subsets_that_are_refused(frame, subset, error, message):
    with pytest.raises(error, match=message):
        build(FORMULA, frame, subset=subset)


def test_a_fit_equals_that_of_the_selected_rows(data):
    rows, folds = (data.age > 25).to_numpy(), ROW % 3
    whole = DCal.from_formula("y ~ x | age", data, subset=rows).fit(folds=folds)
    part = DCal.from_formula("y ~ x | age", data[rows]).fit(folds=folds[rows])
    np.testing.assert_array_equal([whole.params, whole.bse], [part.params, part.bse])
