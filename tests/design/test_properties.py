"""Whatever comes in, the clean design or one of our errors comes out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcalreg.errors import DataError
from tests.design.helpers import assert_same, build, clean_frame, dense
from tests.design.strategies import frames

pytestmark = pytest.mark.filterwarnings("ignore::dcalreg.errors.DCalWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=80)


@seeded
@given(frames())
def test_any_frame(case):
    formula, data, clean_formula, clean, is_sound = case
    try:
        design = build(formula, data)
    except DataError:
        assert not is_sound
    else:
        # A fault in a column that the formula does not use changes nothing.
        assert_same(design, build(clean_formula, clean))


FRAME = clean_frame()
PIECES = [
    *"xgtz.1+-*:/^|~()[]{}`',# ",
    "age",
    " + ",
    "**2",
    "C(",
    "I(",
    "log(",
    "Q(",
    "poly(",
    "np",
]


@settings(seeded, max_examples=300)
@given(
    st.sampled_from(["y ~ t | ", "y ~ ", ""]),
    st.lists(st.sampled_from(PIECES), max_size=7),
    st.booleans(),
)
def test_any_formula(start, pieces, has_end):
    try:
        design = build(start + "".join(pieces) + " | x" * has_end, FRAME)
    except DataError as error:
        assert str(error).isprintable()
    else:
        assert np.isfinite(dense(design)).all()
