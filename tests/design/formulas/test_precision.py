"""Code sees a column as pandas has it, and cannot overflow."""

import formulaic
import numpy as np
import pandas as pd
import pytest

from dcalreg.errors import DataError, DataWarning
from tests.design.helpers import N, build, dense

CONTEXT = {
    "above": lambda v: v >= 3.3,
    "in_frame": lambda d: d.gpa >= 3.3,
    "sixth": lambda v: v**6,
    "both": lambda a, b: a + b,
    "minus": lambda a, b: a - b,
    "last_digit": lambda v: v.astype(str).str[-1].astype(int),
    "region": lambda v, *rest, **more: formulaic.transforms.C(v // 1000, *rest, **more),
    "prices": np.arange(70_000.0) ** 0.5,
}


@pytest.fixture
def data(frame):
    rng = np.random.default_rng(1)
    return frame.assign(
        gpa=rng.choice([2.7, 3.0, 3.3, 3.7], N).astype("float32"),
        code=rng.choice([2138, 2139, 10027, 10025, 60637], N).astype("int32"),
        year=rng.integers(1990, 2020, N).astype("int16"),
        small=rng.integers(100, 250, N).astype("uint8"),
        a=rng.random(N) < 0.5,
        b=rng.random(N) < 0.5,
    )


def controls(term, data):
    return build(f"y ~ t | {term}", data, context=CONTEXT | {"df": data})


@pytest.mark.parametrize(
    "term",
    [
        "I(gpa >= 3.3)",
        "I(gpa == 3.7)",
        "I(gpa * a >= 3.3)",
        "above(gpa * (year // 2000))",
        "I(gpa * 10 >= 33)",
        "I(x * (gpa >= 3.3))",
        "np.floor(gpa * 10)",
        "np.where(gpa >= 3.3, x, 0)",
        "gpa.between(3.3, 3.7)",
        "above(gpa)",
        "in_frame(df)",
        "C(gpa.astype(str))",
        "C(code.astype(str).str[:-2])",
        "C((code // 100).astype(str))",
        "I(code.astype(str).str[-1] == '7')",
        "C(a.astype(str))",
        "last_digit(code)",
        "I(prices[code])",
        "region(code)",
        "region(code, contr.sum)",
        "region(code, Treatment(10)):x",
        "region(code, levels=[60, 2, 10])",
    ],
)
def test_as_formulaic_on_the_raw_frame(data, term):
    expected = formulaic.model_matrix(term, data, context=CONTEXT | {"df": data}).iloc[:, 1:]
    design = controls(term, data)
    assert design.control_names == tuple(expected.columns)
    np.testing.assert_array_equal(dense(design), expected.to_numpy(float))


@pytest.mark.parametrize("dtype", ["Float32", "float[pyarrow]", "float16"])
def test_a_cutoff_in_other_narrow_types(data, dtype):
    data["gpa"] = data.gpa.astype(dtype)
    expected = data.gpa.to_numpy(float) > 3.2
    np.testing.assert_array_equal(controls("I(gpa >= 3.3)", data).controls[:, 0], expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(year**7)",
        "I(year**-1)",
        "I(year**7 > 1.3e23)",
        "year.pow(7)",
        "sixth(year)",
        "I(sixth(year) > 6.4e19)",
        "C(sixth(year) > 6.4e19)",
        "poly(year, 7, raw=True)",
        "both(a, b)",
        "minus(a, b)",
        "sixth(gpa)",
        "sixth(gpa * 1e10)",
        "scale(gpa)",
        "both(sixth(year), gpa)",
        "sixth(small)",
        "I(np.maximum(gpa, 3) ** 3)",
    ],
)
def test_as_on_float64(data, term):
    wide = data.astype(dict.fromkeys(["gpa", "year", "small", "a", "b"], float))
    expected = formulaic.model_matrix(term, wide, context=CONTEXT).iloc[:, 1:]
    np.testing.assert_array_equal(dense(controls(term, data)), expected.to_numpy(float))


def test_an_overflow_that_cannot_be_confirmed_warns(data):
    with pytest.warns(DataWarning, match="computed on floats"):
        design = controls("np.sqrt(abs(sixth(year)))", data)
    np.testing.assert_allclose(design.controls[:, 0], data.year.astype(float) ** 3)


def test_long_ids_keep_their_digits(data):
    data["k"] = 2**60 + np.arange(N) % 5
    np.testing.assert_array_equal(controls("C(k % 2)", data).controls[:, 0], data.k % 2)
    with pytest.raises(DataError, match="too long to tell apart"):
        controls("log(k)", data)


def test_levels_of_a_float32_column_are_named_as_typed(data):
    design = controls("C(gpa, levels=[3.3, 2.7, 3, 3.7])", data)
    np.testing.assert_array_equal(design.controls, pd.get_dummies(data.gpa).iloc[:, [0, 1, 3]])


def test_a_space_before_the_bracket_of_a_call(data):
    assert controls("I (x**2):log (age)", data).control_names == ("I(x ** 2):log(age)",)
