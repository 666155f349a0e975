"""The array constructor, sparse storage, memory, and arrays that are passed later."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from dcalreg.design import align_clusters, align_rows
from dcalreg.errors import DataError, OptionError
from tests.design.helpers import (
    NO_OTHER_WARNINGS,
    N,
    assert_same,
    build,
    from_arrays,
    marked,
    with_value,
)

pytestmark = NO_OTHER_WARNINGS

ROW = np.arange(N)


@pytest.mark.parametrize(
    "container",
    [
        lambda X: X,
        lambda X: X.to_numpy(),
        lambda X: np.ascontiguousarray(X, dtype="float32"),
        lambda X: X.to_numpy().tolist(),
        lambda X: X.astype(pd.SparseDtype(float, 0)),
        pl.from_pandas,
        sparse.csr_matrix,
        sparse.coo_array,
        sparse.csc_array,
    ],
)
def test_arrays_give_the_formulas_design(frame, container):
    frame = with_value(with_value(frame, "x", 3, np.nan), "y", 7, np.nan)
    X = frame[["age", "x"]].assign(zero=0.0, one=1.0, again=2 * frame.x)
    design = from_arrays(frame.y, frame.t.tolist(), container(X), frame.z.to_numpy(), always=[1])
    assert_same(design, build("y ~ [t ~ z] | age + x", frame, always="x"))
    assert design.index.equals(frame.index.delete([3, 7]))


def test_names(frame):
    values = frame[["y", "t", "z", "age", "x"]].to_numpy()
    plain = from_arrays(values[:, :1], values[:, 1:3], values[:, 3:])
    assert (plain.outcome_name, plain.treatments.names) == ("y", ("t1", "t2"))
    assert (plain.control_names, plain.source_index) == (("x1", "x2"), None)
    named = from_arrays(frame.x, frame.z, frame[["g", "y"]], pl.Series("offer", frame.t))
    assert (named.outcome_name, named.treatments.names) == ("x", ("z",))
    assert named.instruments.names == ("offer",)
    assert named.control_names == ("g[T.north]", "g[T.west]", "y")
    assert from_arrays(frame.y, frame.t).controls.shape == (N, 0)
    assert from_arrays(frame.y, frame.t, frame.x).control_names == ("x",)


def test_a_column_in_both_t_and_z_is_exogenous(frame):
    design = from_arrays(frame.y, frame[["x", "t"]], frame.age, frame[["x", "z"]])
    assert_same(design, build("y ~ x + [t ~ z] | age", frame))


def test_options_may_name_columns_of_x(frame):
    design = from_arrays(frame.y, frame.t, frame[["x", "g"]], cluster="g")
    assert_same(design, build("y ~ t | x", frame, cluster="g"))


@pytest.mark.parametrize(
    "always",
    ["g", ["g"], 1, [-1], np.array([1]), [False, True], pd.Series({"g": True, "x": False})],
    ids=str,
)
def test_always_with_arrays(frame, always):
    design = from_arrays(frame.y, frame.t, frame[["x", "g"]], always=always)
    assert marked(design) == ["g[T.north]", "g[T.west]"]
    assert from_arrays(frame.y, frame.t, frame[["x", "g"]], always=".").always.all()


@pytest.mark.parametrize("always", ["agee", [2], [True], [0, 0, 1]], ids=str)
def test_always_must_point_at_columns(frame, always):
    with pytest.raises(OptionError, match="always"):
        from_arrays(frame.y, frame.t, frame[["x", "age"]], always=always)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda d: (d.y, d.t[1:]), "'t' has 59 rows"),
        (lambda d: (d.y, d.t[::-1]), "index of 't'"),
        (lambda d: (d.y, d.t, d[["x"]][::-1]), "index of 'y'"),
        (lambda d: (d.y.to_numpy(), d.t, None, d.z[::-1]), "index of 'z'"),
        (lambda d: (d.y, d.t, np.ones((3, N))), r"shape \(3, 60\)"),
        (lambda d: (d.y, d.t, np.ones((N, 2, 2))), "3 dimensions"),
        (lambda d: (d.y, d.t, sparse.eye_array(9)), "'X' has 9 rows"),
        (lambda d: (d.y, d.t, sparse.eye_array(N) * np.inf), "'x1' is infinite"),
        (lambda d: (d.y, d.t, sparse.csc_array(d[["x", "t"]])), "'x2' reproduces the treatment"),
        (lambda d: (d[["y", "x"]], d.t), "y must be one column"),
        (lambda d: ("y ~ t | x", d), "use a formula"),
        (lambda d: (d.y, None), "'t' must be an array"),
        (lambda d: (np.log(d.y), d.t, d[["x", "y"]]), "'y' has two roles"),
        (lambda d: (d.y, d.t, None, d.t), "two roles"),
        (lambda d: (d.y, d.g.to_numpy()), "baseline="),
        (lambda d: (d.y, d.t, d[["x"]].to_numpy().astype(str)), "mostly numbers"),
    ],
)
def test_arrays_that_are_refused(frame, arguments, message):
    with pytest.raises(DataError, match=message):
        from_arrays(*arguments(frame))


def test_an_integer_that_is_a_name_and_another_position_is_refused(frame):
    with pytest.raises(OptionError, match="name of one column of X and the position of another"):
        from_arrays(frame.y, frame.t, frame[["x", "age"]].set_axis([1, 2], axis=1), always=[1])


def test_sparse_input_stays_sparse_and_is_not_shared(frame):
    X = sparse.random_array((N, 5), density=0.3, format="csc", rng=0)
    design = from_arrays(frame.y, frame.t, X)
    assert isinstance(design.controls, sparse.csc_array)
    assert not np.shares_memory(design.controls.data, X.data)
    dummies = pd.get_dummies(with_value(frame, "x", 0, np.nan), columns=["g"], sparse=True)
    design = build("y ~ t | . + x:g_west", dummies)
    assert isinstance(design.controls, sparse.csc_array)
    assert_same(design, build("y ~ t | . + x:g_west", pd.get_dummies(frame[1:], columns=["g"])))


def peak_bytes(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_large_factor_is_built_sparse():
    rng = np.random.default_rng(0)
    n = 40_000
    data = {"y": rng.random(n), "t": rng.random(n), "x": rng.random(n), "g": np.arange(n) % 4000}
    design, peak = peak_bytes(lambda: build("y ~ t | x + C(g)", data))
    assert isinstance(design.controls, sparse.csc_array)
    assert design.controls.shape == (n, 4000)
    np.testing.assert_array_equal(design.controls[:, 1:] @ np.arange(1, 4000), data["g"])
    assert peak < 50e6


@pytest.mark.parametrize("order", ["C", "F"])
def test_dense_controls_are_copied_once(order):
    rng = np.random.default_rng(0)
    X = np.asarray(rng.random((80_000, 100)), order=order)
    X[5, 5], X[70_000, 9], X[:, 2] = np.nan, np.nan, 1.0
    y, t = rng.random((2, len(X)))
    design, peak = peak_bytes(lambda: from_arrays(y, t, X))
    assert peak < 1.3 * X.nbytes
    assert np.array_equal(design.controls, np.delete(np.delete(X, [5, 70_000], 0), 2, 1))


@pytest.fixture
def design(frame):
    return build("y ~ t | x", with_value(frame, "x", 0, np.nan).set_axis(ROW + 100))


def test_align_rows_takes_full_or_kept_length(design):
    full = pd.Series(np.r_[np.nan, ROW[1:]], index=ROW + 100)
    for values in (full, full.iloc[1:], full.to_numpy(), full.tolist()[1:], pl.Series(full.values)):
        aligned = align_rows(design, values, "folds")
        assert aligned.dtype == np.float64
        assert aligned.tolist() == ROW[1:].tolist()
    assert align_rows(design, ROW, "folds").dtype.kind == "i"
    assert align_rows(design, ["a", "b"] * 30, "folds")[:2].tolist() == ["b", "a"]
    np.testing.assert_array_equal(align_rows(design, np.c_[ROW, -ROW], "p"), np.c_[ROW, -ROW][1:])
    assert align_rows(design, full.to_frame(), "p").shape == (N - 1, 1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (ROW[2:], "58 rows.*60 rows.*59 in use"),
        (pd.Series(ROW), "index of '(folds|groups)'"),
        (pd.Series(ROW[1:], index=ROW[:-1] + 100), "index of"),
        (np.r_[ROW[1:], np.nan], "missing in 1 row"),
        (np.r_[ROW[1:], np.inf], "infinite"),
    ],
)
def test_later_arrays_that_are_refused(design, values, message):
    with pytest.raises(DataError, match=message):
        align_rows(design, values, "folds")
    with pytest.raises(DataError, match=message):
        align_clusters(design, values)


def test_align_clusters_equals_the_models_clusters(frame, design):
    groups = np.c_[ROW % 7, ROW // 6]
    expected = build("y ~ t | x", frame[1:], cluster=groups[1:]).clusters
    for values in (groups, groups[1:], (groups[:, 0], groups[:, 1])):
        for found, wanted in zip(align_clusters(design, values), expected, strict=True):
            assert (found.levels, found.codes.tolist()) == (wanted.levels, wanted.codes.tolist())
    with pytest.raises(DataError, match="At least two groups"):
        align_clusters(design, ROW > 0)
    with pytest.raises(OptionError, match="cluster="):
        align_clusters(design, "g")
