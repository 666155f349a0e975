"""Data in any container, dtype or index give the design of the clean frame."""

import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dcalreg.errors import DataError, DataWarning
from tests.design.helpers import NO_OTHER_WARNINGS, N, assert_same, build, control, with_value

pytestmark = NO_OTHER_WARNINGS

FORMULA = "y ~ [t ~ z] | age + I(age**2) + age:x + scale(x):g + g + I(x > 50)"


def as_dict(frame):
    return {name: frame[name].to_numpy() for name in frame}


def as_polars(frame):
    return pl.DataFrame({name: frame[name].tolist() for name in frame})


FORMS = {
    "narrow": lambda d: d.astype({"age": "int8", "t": "uint8", "z": "int16", "x": "float32"}),
    "half": lambda d: d.astype({"age": "float16"}),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(x=d.x.map(Decimal), y=d.y.map(Decimal)),
    "arrow decimal": lambda d: d.astype({"x": pd.ArrowDtype(pa.decimal128(9, 3))}),
    "arrow dictionary": lambda d: d.assign(
        g=pd.arrays.ArrowExtensionArray(pa.array(pd.Categorical(d.g)))
    ),
    "boolean": lambda d: d.astype({"t": bool, "z": "boolean"}),
    "object boolean": lambda d: d.assign(t=d.t.astype(bool).astype(object)),
    "bytes": lambda d: d.assign(g=d.g.map(str.encode)),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d.g, ["a", "east", "n", "north", "west"])),
    "sparse": lambda d: d.astype({"t": pd.SparseDtype(float, 0), "x": pd.SparseDtype(float)}),
    "dict": as_dict,
    "dict of lists": lambda d: d.to_dict("list"),
    "dict of series": lambda d: d.to_dict("series"),
    "big-endian": lambda d: as_dict(d) | {"age": d.age.to_numpy().astype(">f8")},
    "masked": lambda d: as_dict(d) | {"x": np.ma.array(d.x.fillna(-9), mask=d.x.isna())},
    "records": lambda d: d.to_records(index=False),
    "arrow table": pa.Table.from_pandas,
    "polars with NaN": as_polars,
    "polars lazy": lambda d: as_polars(d).lazy(),
    "polars typed": lambda d: (
        as_polars(d)
        .fill_nan(None)
        .cast({"t": pl.Boolean, "age": pl.Int8, "x": pl.Decimal(9, 3), "g": pl.Categorical})
    ),
    "repeated index": lambda d: d.set_axis(np.arange(N) // 10),
    "unsorted index": lambda d: d.set_axis(np.arange(N)[::-1]),
    "multi-level index": lambda d: d.set_index([np.arange(N) % 2, np.arange(N) % 3]),
    "unused columns": lambda d: d.assign(other=np.nan, lists=[[1]] * N, when=pd.Timestamp(0)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gaps", [[], [3, 17]], ids=["complete", "gaps"])
def test_every_form_gives_the_clean_design(frame, form, gaps):
    design = build(FORMULA, FORMS[form](with_value(frame, "x", gaps, np.nan)))
    expected = build(FORMULA, frame.drop(index=gaps))
    assert_same(design, expected)
    assert design.control_names == expected.control_names
    assert np.flatnonzero(~design.kept).tolist() == gaps
    assert design.n_missing == len(gaps)


def test_narrow_integers_do_not_wrap_around(frame):
    narrow = frame.astype({"age": "int8"}).assign(k=np.int8(100) + np.arange(N, dtype="int8") % 7)
    design = build("y ~ t | I(age**2) + age:k + np.power(age, 3)", narrow)
    np.testing.assert_array_equal(control(design, "I(age ** 2)"), frame.age**2)
    np.testing.assert_array_equal(control(design, "age:k"), frame.age * narrow.k)
    np.testing.assert_array_equal(control(design, "np.power(age, 3)"), frame.age**3)


def test_conditions_add_as_numbers_and_dummies_combine_as_conditions(frame):
    design = build("y ~ t | I((x > 50) + (age > 40)) + I(~z & (x > 50))", frame)
    np.testing.assert_array_equal(design.controls[:, 0], 1.0 * (frame.x > 50) + (frame.age > 40))
    np.testing.assert_array_equal(design.controls[:, 1], (frame.z == 0) & (frame.x > 50))


def test_transforms_see_only_the_rows_in_use(frame):
    design = build("y ~ t | center(x)", with_value(frame, "y", [0, 1], np.nan))
    np.testing.assert_allclose(design.controls[:, 0], frame.x[2:] - frame.x[2:].mean())


def test_one_mask_serves_every_role(frame):
    frame = frame.assign(w=frame.x, firm=np.arange(N) % 6.0, half=np.arange(N) % 2.0)
    holed = frame
    for row, column in enumerate(["w", "firm", "g", "half"]):
        holed = with_value(holed, column, row, np.nan)
    holed.loc[4] = np.nan
    roles = {"weights": "w", "cluster": "firm", "absorb": "g", "by": "half"}
    expected = build("y ~ t | age", frame[5:], **roles)
    assert_same(build("y ~ t | age", holed, **roles), expected)
    arrays = {option: holed[name].tolist() for option, name in roles.items()}
    assert_same(build("y ~ t | age", holed, **arrays), expected)


def test_blank_text_is_a_gap(frame):
    design = build("y ~ t | g", with_value(with_value(frame, "g", 0, ""), "g", 1, " "))
    assert_same(design, build("y ~ t | g", frame[2:]))


def test_the_callers_labels_are_kept(frame):
    labelled = with_value(frame, "x", 1, np.nan).set_axis([f"r{i // 2}" for i in range(N)])
    design = build("y ~ t | x", labelled)
    assert design.index.equals(labelled.index.delete(1))
    assert design.source_index.equals(labelled.index)
    assert build("y ~ t | x", as_dict(frame)).source_index is None


def test_many_dropped_rows_warn_and_missing_raise_refuses(frame):
    holed = with_value(frame, "x", slice(0, 20), np.nan)
    with pytest.warns(DataWarning, match=r"20 of 60 rows.*'x' \(20\)") as caught:
        design = build("y ~ t | x", holed)
    assert str(caught[0].message) in design.notes
    with pytest.raises(DataError, match=r"20 rows: 'x' \(20\).*missing='drop'"):
        build("y ~ t | x", holed, missing="raise")


@pytest.mark.parametrize("name", ["my var", "x.1", "âge", "a|b~c", "it's", "class", "a-b", "2020"])
def test_awkward_names(frame, name):
    renamed = frame.rename(columns={"x": name})
    expected = build("y ~ t | x + log(x) + scale(x):age", frame)
    assert_same(build(f"y ~ t | `{name}` + log(`{name}`) + scale(`{name}`):age", renamed), expected)
    assert name in build("y ~ t | .", renamed).control_names
    assert name not in build(f"log(`{name}`) ~ t | .", renamed).control_names


def test_integer_names_dotted_names_and_names_of_functions(frame):
    design = build("y ~ t | . - `1`", frame.rename(columns={"x": 0, "age": 1}))
    assert design.control_names == ("z", "0", "g[T.north]", "g[T.west]")
    renamed = frame.rename(columns={"x": "log", "age": "a.b", "g": "C"})
    expected = build("y ~ t | log(x) + log(age) + C(g)", frame)
    assert_same(build("y ~ t | log(log) + log(a.b) + C(C)", renamed), expected)


def test_names_and_values_are_never_run(frame, tmp_path):
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    renamed = with_value(frame, "g", slice(0, 9), code).rename(columns={"x": code})
    design = build("y ~ t | (.)**2", renamed, always=[code])
    assert code in design.control_names
    assert not list(tmp_path.iterdir())


def test_constant_and_repeated_controls_are_left_out(frame):
    extra = frame.assign(one=1, again=frame.x, cents=7 - 100 * frame.x, only="a", region=frame.g)
    extra["sum"] = np.where(frame.z, 0.1 + 0.2, 0.3)
    design = build("y ~ t | .", extra[["one", *extra.columns.drop("one")]])
    assert_same(design, build("y ~ t | .", frame))
    assert design.controls.flags.f_contiguous
    notes = " ".join(design.notes)
    assert all(f"'{name}'" in notes for name in ["one", "again", "cents", "only", "sum"])


def test_the_unpenalised_copy_is_the_one_kept(frame):
    design = build("y ~ t | x + age + again", frame.assign(again=frame.x), always="again")
    assert design.control_names == ("age", "again")
    assert design.always.tolist() == [False, True]


@pytest.mark.parametrize(("scale", "origin"), [(1e-12, 0), (1e12, 0), (1, 1e12), (-0.1, 1e6)])
def test_units_and_origin_decide_nothing(frame, scale, origin):
    moved = frame.assign(x=frame.x * scale + origin, again=frame.x, rare=np.arange(N) == 5)
    assert build("y ~ t | x + age + again + rare", moved).control_names == ("x", "age", "rare")


def test_close_columns_and_shared_outliers_are_not_copies(frame):
    frame = with_value(with_value(frame, "x", 0, 1e12), "y", 0, 1e12)
    frame = frame.assign(near=frame.age + 1e-7 * frame.z, far=np.r_[1e12, frame.age[1:]])
    assert len(build("y ~ t | age + near + x + far", frame).control_names) == 4


def test_the_design_owns_its_memory_and_the_frame_is_unchanged(frame):
    def spoil(values):
        values.iloc[:] = np.arange(N) ** 2.0
        return values

    frame["w"] = frame.x
    before = frame.copy(deep=True)
    design = build("y ~ [t ~ z] | x + spoil(age)", frame, weights="w", context={"spoil": spoil})
    assert design.controls.flags.f_contiguous and not any(
        np.shares_memory(design.controls, frame[name].to_numpy()) for name in ("x", "age")
    )
    for array in (design.outcome, design.controls, design.weights, design.treatments.values):
        array[:] = 0
    pd.testing.assert_frame_equal(frame, before)


def test_a_design_with_the_callers_function_pickles(frame):
    design = build("y ~ t | half(x) + g", frame, context={"half": lambda v: v / 2}, cluster="g")
    assert_same(pickle.loads(pickle.dumps(design)), design)


def test_long_integer_ids_stay_apart(frame):
    ids = pd.array(2**60 + np.arange(N) % 5, dtype="Int64")
    ids[0] = pd.NA
    for data in (frame.assign(k=ids), pl.from_pandas(frame.assign(k=ids))):
        design = build("y ~ t | C(k)", data, cluster="k")
        assert (len(design.clusters[0].levels), len(design.control_names)) == (5, 4)


def test_arrays_import_neither_formulaic_nor_polars():
    script = (
        "import sys; from dcalreg.design import *;"
        "design_from_arrays([1, 5, 2, 7], [0, 1, 1, 0], [3, 1, 4, 1], None, Roles());"
        "sys.exit(bool({'formulaic', 'polars'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
