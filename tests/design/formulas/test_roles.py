"""Each spelling puts each column in its role, with its levels the right way round."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from dcalreg.design import Roles, caller_context
from dcalreg.errors import DataError, DataWarning, FormulaError, FormulaWarning, OptionError
from tests.design.helpers import (
    NO_OTHER_WARNINGS,
    N,
    assert_same,
    build,
    control,
    marked,
    with_value,
)

pytestmark = NO_OTHER_WARNINGS

ROW = np.arange(N)
G = "g[T.north] g[T.west]"


@pytest.mark.parametrize(
    ("formula", "treatments", "instruments", "controls"),
    [
        ("y ~ t | 1", "t", "", ""),
        ("y ~ 1 + t |\n x +\n age", "t", "", "x age"),
        ("log(y) ~ t | .", "t", "", f"z age x {G}"),
        ("y ~ t | . - (g + z) - t", "t", "", "age x"),
        ("y ~ [t ~ z] | .", "t", "z", f"age x {G}"),
        ("y ~ t | . | z", "t", "z", f"age x {G}"),
        ("y ~ t + x | .", "t x", "", f"z age {G}"),
        ("y ~ t + t:x | .", "t t:x", "", f"z age x {G}"),
        ("y ~ t + t:g | g", "t t:g[T.north] t:g[T.west]", "", G),
        ("y ~ t + t:C(z) | . - g", "t t:C(z)[T.1]", "", "C(z)[T.1] age x"),
        ("y ~ g:t | g + .", "g[east]:t g[north]:t g[west]:t", "", f"{G} z age x"),
        ("y ~ t + I(t*x) | . - g", "t I(t*x)", "", "z age x"),
        ("y ~ I(g == 'west') | .", "I(g=='west')", "", "t z age x"),
        ("y ~ I(t*z) | t + z", "I(t*z)", "", "t z"),
        ("I(y - x) ~ t | . + x - g", "t", "", "z age x"),
        ("y ~ [t + x ~ z + age + g] | .", "t x", f"z age {G}", ""),
        ("y ~ x + [t ~ z] | . - g", "x t", "x z", "age"),
        ("y ~ [t ~ z] + x | . - g", "t x", "z x", "age"),
        ("y ~ [t + t:x ~ z + z:x] | . - g", "t t:x", "z z:x", "age x"),
    ],
)
def test_spellings(frame, formula, treatments, instruments, controls):
    design = build(formula, frame)
    assert [name.replace(" ", "") for name in design.treatments.names] == treatments.split()
    assert list(design.instruments.names if design.instruments else ()) == instruments.split()
    assert list(design.control_names) == controls.split()


def test_a_moderator_that_is_not_a_control_warns(frame):
    with pytest.warns(FormulaWarning, match="'x' is in an interaction but is not a control"):
        build("y ~ t + t:x | age", frame)
    assert build("y ~ t + t:g | age", frame, absorb="g").notes == ()


def test_dot_warns_when_it_leaves_out_the_parts_of_a_treatment(frame):
    with pytest.warns(FormulaWarning, match="leaves out 't', 'z'"):
        assert build("y ~ I(t * z) | . - g", frame).control_names == ("age", "x")


@pytest.mark.parametrize("option", ["cluster", "absorb", "weights", "by"])
def test_dot_leaves_out_the_columns_of_options(frame, option):
    frame["k"] = 1 + ROW % 4
    for value in ("k", frame.k, frame.k.to_numpy(), frame.k.astype(float).tolist()):
        assert build("y ~ t | . - g", frame, **{option: value}).control_names == ("z", "age", "x")
    derived = 1 + (frame.age > 40)  # still named "age"
    assert "age" in build("y ~ t | .", frame, **{option: derived}).control_names


@pytest.mark.parametrize(
    ("recode", "baseline", "levels"),
    [
        (lambda t: t, None, ("0", "1")),
        (lambda t: t == 1, None, ("False", "True")),
        (lambda t: t == 0, True, ("True", "False")),
        (lambda t: t + 1, 1, ("1", "2")),
        (lambda t: 1 - 2 * t, 1, ("1", "-1")),
        (lambda t: (0.1 + t).astype("float32"), 0.1, ("0.1", "1.1")),
        (lambda t: t.map({0: "untreated", 1: "treated"}), "untreated", ("untreated", "treated")),
        (lambda t: pd.Categorical.from_codes(t.astype(int), ["z", "a"], True), None, ("z", "a")),
        (lambda t: pd.Categorical(t, [1.0, 0.0]), None, ("0", "1")),
    ],
)
def test_binary_treatments(frame, recode, baseline, levels):
    design = build("y ~ t | x", frame.assign(t=recode(frame.t)), baseline=baseline)
    assert_same(design, build("y ~ t | x", frame))
    assert (design.treatments.names, design.arms.levels) == (("t",), levels)


@pytest.mark.parametrize("discrete", [None, False, True])
def test_a_numeric_treatment_keeps_its_numbers(frame, discrete):
    design = build("y ~ d | x", frame.assign(d=4 * frame.t - 2), discrete=discrete)
    np.testing.assert_array_equal(design.treatments.values[:, 0], 4 * frame.t - 2)
    np.testing.assert_array_equal(design.arms.codes, frame.t)
    assert design.arms.levels == ("-2", "2")


def test_treatments_with_several_levels(frame):
    frame["d"] = 10.0 - 4 * (ROW % 3)
    assert build("y ~ d | x", frame).arms is None
    assert build("y ~ d | x", frame, discrete=True).arms.levels == ("2", "6", "10")
    assert build("y ~ C(d) | x", frame).treatments.names == ("d[T.6]", "d[T.10]")
    design = build("y ~ d | x", frame, baseline=6)
    assert design.arms.levels == ("6", "2", "10")
    np.testing.assert_array_equal(design.treatments.values, frame[["d"]].to_numpy() == [2, 10])
    np.testing.assert_array_equal(np.array([6, 2, 10])[design.arms.codes], frame.d)
    assert_same(build("y ~ C(d, Treatment(6)) | x", frame), design)
    assert_same(build("y ~ C(d, levels=[6, 2, 10]) | x", frame), design)


def test_a_labelled_treatment_interacts_as_its_indicator(frame):
    labelled = frame.assign(t=frame.t.map({0: "b", 1: "a"}))
    formula = "y ~ t + t:x + age | x"
    assert_same(build(formula, labelled, baseline="b"), build(formula, frame))


def test_a_first_level_that_says_yes_warns(frame):
    frame["t"] = pd.Categorical.from_codes(1 - frame.t.astype(int), ["yes", "no"], ordered=True)
    with pytest.warns(DataWarning, match="baseline='no'"):
        assert build("y ~ t | x", frame).arms.levels == ("yes", "no")


def test_a_polars_enum_is_ordered(frame):
    data = pl.from_pandas(frame).cast({"g": pl.Enum(["west", "east", "north"])})
    assert build("y ~ g | x", data).arms.levels == ("west", "east", "north")


@pytest.mark.parametrize(
    "recode",
    [
        lambda v: v == 1,
        lambda v: v.map({0: "No", 1: "Yes"}),
        lambda v: v.map({0: "unemployed", 1: "employed"}),
        lambda v: pd.Categorical.from_codes(v.astype(int), ["survived", "died"], ordered=True),
        lambda v: pd.Categorical.from_codes(1 - v.astype(int), ["yes", "no"], ordered=True),
    ],
)
def test_labelled_outcomes_and_instruments(frame, recode):
    labelled = frame.assign(z=recode(frame.z))
    for formula in ("z ~ t | x", "y ~ [t ~ z] | x"):
        assert_same(build(formula, labelled), build(formula, frame))


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ g | x", {}, DataError, "no known order.*baseline="),
        ("y ~ C(g) | x", {}, DataError, "no known order"),
        ("y ~ g | x", {"baseline": "East"}, OptionError, "Choose one of 'east'"),
        ("y ~ x | 1", {"baseline": 0}, OptionError, "cannot apply"),
        ("y ~ t + z | 1", {"baseline": 0}, OptionError, "several treatments"),
        ("y ~ C(t, Treatment(1)) | 1", {"baseline": 0}, OptionError, "contradicts"),
        ("y ~ C(g, contr.sum) | 1", {}, FormulaError, "against a baseline"),
        ("g ~ t | x", {}, DataError, "3 levels"),
        ("np.where(z, 'a', 'b') ~ t | x", {}, DataError, "no known order"),
        ("y ~ x | 1", {"discrete": True}, DataError, "DCalPLM"),
        ("y ~ t + z | 1", {"discrete": True}, DataError, "DCalPLM"),
        ("y ~ [t ~ x] | 1", {"discrete": True}, DataError, "DCalPLIV"),
        ("y ~ [t ~ g] | 1", {"discrete": True}, DataError, "DCalPLIV"),
        ("y ~ [x ~ z] | 1", {"discrete": True}, DataError, "DCalPLIV"),
        ("y ~ t | x", {"always": "t"}, FormulaError, "two roles"),
        ("y ~ t | x", {"always": "aeg"}, FormulaError, "Did you mean 'age'"),
        ("y ~ t | x", {"always": [0]}, OptionError, "takes terms"),
        ("y ~ t | 1", {"always": "."}, OptionError, "has none"),
        ("y ~ t | x", {"absorb": "t"}, FormulaError, "two roles"),
        ("y ~ t | x", {"weights": "y"}, FormulaError, "two roles"),
        ("y ~ t | x", {"cluster": "t"}, DataError, "one cluster an arm"),
        ("y ~ t | x", {"cluster": "G"}, FormulaError, "Did you mean 'g'"),
        ("y ~ t | x", {"absorb": "g + z"}, FormulaError, "list of names"),
        ("y ~ t | x", {"cluster": np.ones(N)}, DataError, "At least two groups"),
        ("y ~ t | x", {"cluster": ROW[1:]}, DataError, "59 rows, but the data have 60"),
        ("y ~ t | x", {"cluster": pd.Series(ROW)[::-1]}, DataError, "index of 'cluster'"),
        ("y ~ t | x", {"cluster": np.resize(["1", "2", "."], N)}, DataError, "means missing"),
        ("y ~ t | x", {"absorb": np.resize(["a", "A", "b"], N)}, DataError, "case or spaces"),
        ("y ~ t | x", {"absorb": ROW}, DataError, "each is alone"),
        ("y ~ t | 1", {"by": "x"}, DataError, "continuous"),
        ("y ~ t | x", {"weights": ROW - 2}, DataError, "negative in 2 rows"),
        ("y ~ t | x", {"weights": 0 * ROW}, DataError, "all 0"),
        ("y ~ t | x", {"weights": np.r_[np.inf, ROW[1:]]}, DataError, "infinite"),
        ("y ~ t | x", {"weights": "g"}, DataError, "must be numbers"),
    ],
)
def test_roles_that_cannot_apply(frame, formula, options, error, message):
    with pytest.raises(error, match=message):
        build(formula, frame, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"missing": "none"},
        {"baseline": [0]},
        {"baseline": np.nan},
        {"always": True},
        {"always": ["x", 1]},
        {"cluster": ["a", "b", "c"]},
        {"cluster": ["a", "a"]},
        {"cluster": np.ones((9, 3))},
        {"cluster": {"CRV1": "a"}},
        {"weights": 2.0},
        {"by": ["a", "b"]},
    ],
    ids=str,
)
def test_options_are_checked_at_once(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        Roles(**options)


@pytest.mark.parametrize(
    ("controls", "always", "names", "unpenalised"),
    [
        ("x", "age", "x age", "age"),
        ("x + age", ["age", "log(x)"], "x age log(x)", "age log(x)"),
        ("x*age", "age:x", "x age x:age", "x:age"),
        ("x + C(z)", "C( z )", "x C(z)[T.1]", "C(z)[T.1]"),
        (". - g - age", "C(z)", "x C(z)[T.1]", "C(z)[T.1]"),
        (". - g - z", ".", "age x", "age x"),
        ("x + age", ". - x", "x age", "age"),
        ("x", "x:C(z)", "x:C(z)[0] x:C(z)[1]", "x:C(z)[0] x:C(z)[1]"),
        ("x:C(z)", "x", "x x:C(z)[T.1]", "x"),
    ],
)
def test_always(frame, controls, always, names, unpenalised):
    design = build(f"y ~ t | {controls}", frame, always=always)
    assert (list(design.control_names), marked(design)) == (names.split(), unpenalised.split())


def test_every_way_to_give_two_clusters(frame):
    frame["k"] = ROW % 7
    expected = build("y ~ t | x", frame, cluster=["g", "k"])
    assert [cluster.name for cluster in expected.clusters] == ["g", "k"]
    both = frame[["g", "k"]]
    for value in (both, both.to_numpy(), pl.from_pandas(both), ("g", ROW % 7), [both.g, both.k]):
        assert_same(build("y ~ t | x", frame, cluster=value), expected)


def test_zero_weights_and_single_row_groups_are_dropped_and_counted(frame):
    # Row 0 has no weight, which leaves row 1 alone in a, which leaves row 2 alone in b.
    frame = frame.assign(w=1.0 * (ROW > 0), a=np.where(ROW < 2, 9, ROW % 3), b=ROW % 4)
    frame.loc[[1, 2], "b"] = 9
    roles = {"weights": "w", "absorb": ["a", "b"]}
    design = build("y ~ t | scale(x)", frame, **roles)
    assert_same(design, build("y ~ t | scale(x)", frame[3:], **roles))
    assert (design.n_missing, design.n_zero_weight, design.n_singletons) == (0, 1, 2)
    assert design.notes == (
        "Dropped 1 row with weight 0.",
        "Dropped 2 rows alone in a fixed-effect group.",
    )


def test_the_callers_variables_share_the_mask(frame):
    frame.index = ROW[::-1]
    holed = with_value(with_value(frame, "x", 0, np.nan), "age", 1, np.nan)
    context = {"v": holed.x, "a": holed.age.to_numpy(), "knots": [40.0], "k": 2, "C": 1.0}
    design = build("y ~ t | v + I(a**k) + bs(v, knots=knots) + C(g)", frame, context=context)
    expected = build("y ~ t | x + I(age**2) + bs(x, knots=[40.0]) + C(g)", frame.iloc[2:])
    assert_same(design, expected)
    for matrix in (holed[["x", "age"]], holed[["x", "age"]].to_numpy()):
        design = build("y ~ t | M", frame, context={"M": matrix})
        assert_same(design, build("y ~ t | x + age", frame.iloc[2:]))


def test_a_column_reached_through_the_frame_keeps_its_role(frame):
    design = build("log(df.y) ~ df['t'] | .", frame, context={"df": frame})
    assert_same(design, build("log(y) ~ t | .", frame))


def test_a_series_inside_the_callers_function_lines_up(frame):
    frame.index = ROW[::-1]
    design = build("y ~ t | times_age(x)", frame, context={"times_age": lambda v: v * frame.age})
    np.testing.assert_array_equal(control(design, "times_age(x)"), frame.x * frame.age)


@pytest.mark.parametrize("term", ["v", "np.sqrt(v)", "I(x * v)"])
@pytest.mark.parametrize(
    ("values", "message"),
    [(ROW[1:] / 2, "'v' has 59 rows"), (pd.Series(ROW)[::-1], "index of 'v'")],
)
def test_the_callers_variables_must_match_the_frame(frame, term, values, message):
    with pytest.raises(DataError, match=message):
        build(f"y ~ t | {term}", with_value(frame, "y", 0, np.nan), context={"v": values})


def test_brackets_in_strings_and_chained_methods(frame):
    frame = with_value(frame, "g", slice(0, 9), "a) | `b`")
    design = build("y ~ t | I(g == 'a) | `b`') + np.log(x).clip(0, 3)", frame)
    np.testing.assert_array_equal(design.controls, np.c_[ROW < 9, np.log(frame.x).clip(0, 3)])


def test_caller_context():
    def inner(depth):
        where = "inner"
        return where, caller_context(depth)["where"]

    where = "outer"
    assert inner(0) == ("inner", "inner")
    assert inner(1)[1] == where
    assert caller_context()["np"] is np
    assert caller_context({"a": 1}) == {"a": 1}
    for bad in (-1, 10**6, "1"):
        with pytest.raises(OptionError, match="eval_env"):
            caller_context(bad)
