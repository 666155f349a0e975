"""Input that cannot be read safely gets an error, or a warning, that names cause and remedy."""

import datetime
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from dcalreg.errors import DataError, DataWarning, FormulaError, FormulaWarning
from tests.design.helpers import NO_OTHER_WARNINGS, N, build, from_arrays, with_value

pytestmark = NO_OTHER_WARNINGS

ROW = np.arange(N)


@pytest.mark.parametrize(
    "pattern", ["{}", "{},5", "1,20{}", "${}0", "{}%", " {} ", "({})", "{} €", "1 20{}", "\u2212{}"]
)
@pytest.mark.parametrize(
    "formula", ["y ~ t | .", "y ~ t | log(v)", "y ~ t | I(v * 2)", "v ~ t | 1"]
)
def test_text_that_is_numbers(frame, pattern, formula):
    frame["v"] = [pattern.format(i % 4) for i in ROW]
    with pytest.raises(DataError, match=r"'v' is text, but mostly numbers.*C\(v\)") as caught:
        build(formula, frame)
    assert pattern.format(1) in str(caught.value)


@pytest.mark.parametrize("marker", [".", "n/a", ".a", "NA", "-", "refused"])
def test_a_code_for_missing_among_numbers_is_shown_first(frame, marker):
    frame = with_value(frame, "x", [4, 9], marker)
    for attempt in (
        lambda: build("y ~ t | x", frame),
        lambda: build("y ~ t | I(x == 3)", frame),
        lambda: build("y ~ t | 1", frame, weights="x"),
        lambda: from_arrays(frame.y, frame.t, frame[["age", "x"]]),
    ):
        with pytest.raises(DataError, match=f"'x' is text, but mostly numbers: '{marker}'"):
            attempt()


@pytest.mark.parametrize("formula", ["x ~ t | 1", "y ~ x | 1", "y ~ t | x", "y ~ t | log(x)"])
def test_the_offending_cell_is_shown_though_its_row_is_dropped(frame, formula):
    frame = with_value(frame, "x", 0, "kg")
    frame.loc[0, ["y", "t"]] = np.nan
    with pytest.raises(DataError, match="mostly numbers: 'kg'"):
        build(formula, frame)


def test_c_says_that_a_factor_is_meant(frame):
    frame["zip"] = [f"0213{i % 3}" for i in ROW]
    expected = ("C(zip)[T.02131]", "C(zip)[T.02132]")
    assert build("y ~ t | C(zip)", frame).control_names == expected
    assert build("y ~ t | . + C(zip)", frame[["y", "t", "zip"]]).control_names == expected


BAD_COLUMNS = {
    "id": ([f"person {i // 2 * 2 + (i > 9) * (i % 2)}" for i in ROW], "looks like an id"),
    "date": (pd.date_range("2020", periods=N), "dates"),
    "zoned date": (pd.date_range("2020", periods=N, tz="UTC"), "dates"),
    "period": (pd.period_range("2020", periods=N, freq="M"), "dates"),
    "duration": (pd.to_timedelta(ROW % 3, "D"), "dates or times"),
    "date objects": ([datetime.date(2020, 1, 1 + i % 3) for i in ROW], "dates"),
    "ISO text": ([f"2020-01-0{1 + i % 3}" for i in ROW], "dates"),
    "Stata text": ([f"0{1 + i % 3}jan2020" for i in ROW], "dates"),
    "case": (np.resize(["Yes", "yes", "no"], N), "case or spaces: 'Yes', 'yes'"),
    "spaces": (pd.Categorical(np.resize(["a", "a ", "b"], N)), "case or spaces"),
    "marker": (np.resize(["a", "b", "."], N), "usually means missing"),
    "partly labelled": (pd.Categorical([1, 2, 3, "refused"] * 15), "convert_categoricals"),
    "infinite": (np.r_[np.inf, -np.inf, ROW[2:] / 7], "infinite or undefined in 2 rows"),
    "huge": (np.r_[8.9e307, -8.9e307, ROW[2:] / 7], "codes for missing"),
    "complex": (ROW * 1j, "complex"),
    "lists": ([[i] for i in ROW], "lists"),
    "empty": (np.full(N, np.nan), r"No rows are left.*'v' \(60\)"),
}


@pytest.mark.parametrize("case", BAD_COLUMNS)
def test_columns_that_cannot_be_controls(frame, case):
    frame["v"], message = BAD_COLUMNS[case]
    for attempt in (
        lambda: build("y ~ t | .", frame),
        lambda: from_arrays(frame.y, frame.t, frame[["x", "v"]]),
    ):
        with pytest.raises(DataError, match=message) as caught:
            attempt()
        assert "'v'" in str(caught.value)
    assert "v" not in build("y ~ t | . - v", frame).control_names


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ t + x", r"no '\|'.*y ~ t \| x1 \+ x2"),
        ("y ~ x | g | t ~ z", r"fixest.*\[t ~ z\].*absorb="),
        ("y ~ x + [t ~ z]", r"no '\|'"),
        ("t | x", "no '~'"),
        ("", "no '~'"),
        ("~ t | x", "empty part"),
        ("y ~ t |", "empty part"),
        ("y ~ t | x | z | g", "too many parts"),
        ("y ~ 1 | x", "lacks a treatment"),
        ("y ~ [t ~ 1] | x", "lacks a treatment or an instrument"),
        ("y ~ [t ~ z] | x | age", "Name them once"),
        ("y ~ x:[t ~ z] | age", "Name them once"),
        ("y ~ [t ~ z] + [x ~ age] | 1", "where it cannot stand"),
        ("y ~ (t ~ z) | x", r"\[t ~ z\]"),
        ("y ~ . | x", "controls only"),
        ("y - x ~ t | age", r"I\(y1 - y0\)"),
        ("y + x ~ t | age", "one at a time"),
        ("poly(y, 2) ~ t | age", "several columns"),
        ("y ~ t | x +", "ends where a term"),
        ("y ~ t | x age", r"Join terms with '\+'"),
        ("y ~ t | (x + age", "lacks a closing"),
        ("y ~ t | x + age)", "closes nothing"),
        ("y ~ t | log(x", "Cannot read"),
        ("y ~ t | `x", "Cannot read"),
        ("y ~ t | log(x.1)", "backticks"),
        ("y ~ t | x - 1", "intercept"),
        ("y ~ t | 0 + x", "intercept"),
        ("y ~ t | x/100", r"I\(x / 100\)"),
        ("y ~ t | x > 2", r"inside I\(\)"),
        ("y ~ t | x**0.5", "whole number"),
        ("y ~ t | I(x^2)", r"Write '\*\*'"),
        ("y ~ t | I(x > 2 & age > 30)", "each in brackets"),
        ("y ~ t | I(g == 1)", "text or value labels with a number"),
        ("y ~ t | I(3)", "one value a row"),
        ("y ~ t | i.g", r"C\(g\)"),
        ("y ~ t | x#age", "a:b"),
        ("y ~ t | factor(g)", r"C\(x\)"),
        ("y ~ t | lag(x)", "groupby"),
        ("y ~ t | aeg", "no column 'aeg'.*Did you mean 'age'"),
        ("y ~ t | . - Age", "Did you mean 'age'"),
        ("y ~ t | log(agee)", "Did you mean 'age'"),
        ("y ~ t | id", "no column 'id'.*The columns are 'y'"),
        ("y ~ t | C(g, Treatment('south'))", "Choose one of 'east'"),
        ("y ~ t | C(g, levels=['east'])", "not among its levels: 'north', 'west'"),
        ("y ~ t | log(z)", r"'log\(z\)' is infinite or undefined in \d+ rows"),
        ("log(z) ~ t | x", r"'log\(z\)' is infinite"),
        ("y ~ t | log(x - 50)", "undefined"),
        ("y ~ t | I(log(x - 50) > 1)", "undefined"),
        ("y ~ t | x.shift()", "undefined in 1 row"),
        ("y ~ t | I(x.sort_values())", "index"),
        ("y ~ t | t + x", "'t' has two roles"),
        ("y ~ t | t:x", r"two roles.*t \+ t:x"),
        ("log(y) ~ t | y", "'y' has two roles"),
        ("y ~ y | x", "'y' has two roles"),
        ("y ~ t + t:y | x", "'y' has two roles"),
        ("y ~ [t ~ t] | x", "'t' has two roles"),
        ("y ~ [t ~ z + z:t] | x", "'t' has two roles"),
        ("y ~ [t ~ z] | scale(z)", "'z' has two roles"),
        ("I(y - x) ~ t | y + x", "Every variable of the outcome"),
        ("y ~ t:x | .", "cannot be told from its moderator"),
        ("y ~ [t + x ~ z] | 1", "more treatments"),
        ("y ~ x + I(2 * x) | 1", "repeats 'x'"),
        ("y ~ t | poly(x, 10**9)", "limit for degree is 100, and it has 1,000,000,000"),
        ("y ~ t | poly(x, degree=101, raw=True)", "limit for degree is 100"),
        ("y ~ t | bs(x, degree=10**6)", "limit for degree is 100"),
        ("y ~ t | bs(x, 1001)", "limit for df is 1,000"),
        ("y ~ t | I(cr(x.clip(9), df=10**9))", "limit for df is 1,000"),
        ("y ~ t | cc(x, df=1e9)", "limit for df is 1,000"),
        ("y ~ t | cs(x, knots=range(10**9))", "limit for knots is 1,000"),
        ("y ~ t | C(z, levels=range(10**12))", "limits are 1,000,000 columns"),
        ("y ~ t | bs(x, 999):bs(age, 999):poly(x, 9)", "8,982,009 columns"),
        ("y ~ t | " + "(" * 51 + "x" + ")" * 51, "more than 50 deep"),
        ("y ~ t | I(" + "x + " * 5000 + "x)", "more than 200 operations"),
        ("y ~ t | " + "x + " * 600_000, "limit is 2,000,000"),
        ("y ~ t | " + ":".join(f"C(x > {k})" for k in range(20, 29)), "more than 8 factors"),
    ],
    ids=lambda text: text[:30],
)
def test_formulas_that_are_refused(frame, formula, message):
    with pytest.raises(DataError, match=message) as caught:
        build(formula, frame)
    assert "\x1b" not in str(caught.value)
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize(
    ("column", "role"), [("t", "treatment"), ("z", "instrument"), ("y", "outcome")]
)
@pytest.mark.parametrize(
    "copy",
    [lambda v: v, lambda v: 1 - v, lambda v: 1e9 + v / 3, lambda v: (v / 7).astype("float32")],
)
def test_a_control_that_reproduces_another_role(frame, column, role, copy):
    frame["v"] = copy(frame[column])
    message = f"'v' reproduces the {role} '{column}'"
    with pytest.raises(DataError, match=message):
        build("y ~ [t ~ z] | .", frame)
    with pytest.raises(DataError, match=message):
        from_arrays(frame.y, frame.t, frame[["x", "v"]], frame.z)


def test_labels_or_codes_that_reproduce_the_treatment(frame):
    with pytest.raises(DataError, match=r"reproduces the treatment 't'.*\. - arm'"):
        build("y ~ t | .", frame.assign(arm=frame.t.map({0: "b", 1: "a"})))
    with pytest.raises(DataError, match="'v' reproduces the treatment 'g'"):
        build("y ~ g | v", frame.assign(v=frame.g == "east"), baseline="east")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(t=1), "'t' has one arm only"),
        (lambda d: d.assign(z=False), "'z' has one arm only"),
        (lambda d: d.assign(y=2.5), "outcome 'y' is constant"),
        (lambda d: d.assign(y="yes"), "outcome 'y' is constant"),
        (lambda d: d.assign(y=3 * d.t), "reproduces the outcome"),
        (lambda d: d[:0], "no rows"),
        (lambda d: d.rename(columns={"age": "x"}), "'x' is repeated"),
        (lambda d: d.rename(columns={"age": 1, "x": "1"}), "'1' is repeated"),
        (lambda d: d.assign(**{"g[T.west]": d.x**2}), "share the name"),
        (lambda d: pd.concat({"a": d}, axis=1), "several levels"),
        (lambda d: d.set_index("t"), "reset_index"),
        (lambda d: d.rename(columns={"y": " y"}), "Did you mean ' y'"),
        (lambda d: d.to_numpy(), "must be a pandas or polars frame"),
        (lambda d: d.to_dict("list") | {"x": [1, 2]}, "'x' has 2 rows"),
        (lambda d: d.to_dict("series") | {"x": d.x[::-1]}, "index of 'x'"),
    ],
)
def test_frames_that_are_refused(frame, change, message):
    with pytest.raises(DataError, match=message):
        build("y ~ [t ~ z] | .", change(frame))


def test_filling_gaps_in_a_formula_is_refused(frame):
    with pytest.raises(FormulaError, match="never see the gaps in 'x'"):
        build("y ~ t | I(x.fillna(0))", with_value(frame, "x", 0, np.nan))


def test_spellings_of_one_answer_are_caught_in_comparisons_and_under_c(frame):
    frame["v"] = np.resize(["Yes", "yes", "no", "no"], N)
    for formula in ("y ~ I(v == 'yes') | x", "y ~ t | C(v)"):
        with pytest.raises(DataError, match="case or spaces"):
            build(formula, frame)
    cleaned = build("y ~ I(v.str.lower() == 'yes') | x", frame)
    assert cleaned.treatments.values.sum() == N / 2


def test_long_ids_that_floats_would_merge(frame):
    frame["k"] = 2**60 + ROW % 5
    with pytest.raises(DataError, match="may have merged"):
        build("y ~ t | x", frame, cluster=frame.k * 1.0)


@pytest.mark.parametrize(
    ("controls", "size"),
    [
        ("(.)**4", "2,593,864,875 columns"),
        ("(.)**400", "10\\^18"),
        ("C(v0):C(v1):C(v2):C(v3)", "GB"),
    ],
)
def test_a_design_too_large_is_refused_before_it_is_built(frame, controls, size):
    wide = pd.DataFrame(np.random.default_rng(0).random((N, 500))).add_prefix("v")
    data = pd.concat([frame[["y", "t"]], wide], axis=1)
    build("y ~ t | C(v0)", data)  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=size):
            build(f"y ~ t | {controls}", data)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_the_machines_memory_is_a_limit(frame, monkeypatch):
    monkeypatch.setattr("dcalreg.design.limits.memory_limit", lambda: 8 * N * 3)
    assert build("y ~ t | x + g", frame).controls.shape == (N, 3)
    with pytest.raises(DataError, match="60 rows and 4 columns"):
        build("y ~ t | x + g + age", frame)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ("age + age**2", r"I\(age\*\*2\)"),
        ("age^2", r"I\(age\*\*2\)"),
        ("age*age", r"I\(age\*\*2\)"),
        ("age:age", r"I\(age\*\*2\)"),
        ("age-x", "Stata's range"),
        (". - C(g)", "not among those before it"),
        ("x/age", "ratio"),
    ],
)
def test_formulas_that_warn(frame, controls, message):
    with pytest.warns(FormulaWarning, match=message) as caught:
        design = build(f"y ~ t | {controls}", frame)
    assert [str(warning.message) for warning in caught] == list(design.notes)
    assert caught[0].filename.endswith("helpers.py")


@pytest.mark.parametrize(
    ("name", "values"),
    [("firm_id", ROW % 9), ("state", ROW % 5), ("hhID", ROW // 2), ("n", ROW[::-1] + 101)],
)
def test_an_id_as_a_linear_control_warns(frame, name, values):
    frame[name] = values
    with pytest.warns(DataWarning, match=f"'{name}' looks like an id.*absorb="):
        build("y ~ t | .", frame)
    assert build(f"y ~ t | I({name})", frame).notes == ()


@pytest.mark.parametrize("code", [9, -1, 185])
def test_a_stray_code_in_a_binary_treatment_warns(frame, code):
    with pytest.warns(DataWarning, match=f"'t' is 0 or 1, except for {code} in 2 rows"):
        build("y ~ t | x", with_value(frame, "t", [0, 1], code))
    assert build("y ~ t | x", with_value(frame, "t", [0, 1], 2)).notes == ()


def test_ordinary_integers_do_not_warn(frame):
    frame = frame.assign(paid=ROW % 9, year=1990 + ROW % 7, state=ROW % 2)
    assert build("y ~ t | .", frame).notes == ()


def test_a_code_for_missing_under_c_warns(frame):
    with pytest.warns(DataWarning, match=r"'\.', which usually means missing"):
        build("y ~ t | C(g)", with_value(frame, "g", [0, 1], "."))
