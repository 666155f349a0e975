"""The two tables of the manual's first page."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from dcalreg import DCal, DCalDiD, errors
from tests.pages import ROOT

GUIDE = (ROOT / "docs" / "guide.md").read_text(encoding="utf-8")
CALLS = [call.replace(r"\|", "|") for call in re.findall(r"\| `([^`]*\.fit\([^`]*)` \|", GUIDE)]


def panel_with_effect_one(call):
    """The columns that a call names, and two controls. Its treatment has an effect of 1."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(1200), 4)
    x1, x2, z1, z2, z3, shock, noise = rng.standard_normal((7, 1200))
    offer, judge = rng.integers(0, 2, 1200), rng.integers(0, 12, 1200)
    columns = {
        "t": 1 * (shock + 1.5 * offer > 0.75),
        "arm": rng.integers(0, 3, 1200),
        "dose": x1 + z1 + z2 + judge / 4 + shock,
        "cohort": np.array([0, 2, 3])[unit % 3],
        "group": unit % 2,
        "id": unit,
    } | {"year": year, "offer": offer, "judge": judge, "z1": z1, "z2": z2, "z3": z3}
    named = {name: v for name, v in columns.items() if re.search(rf"\b{name}\b", call)}
    treatment = next(name for name in named if name in ("t", "arm", "dose", "cohort"))
    adopted = (columns["cohort"] > 0) & (year >= columns["cohort"])
    effect = {"arm": columns["arm"] > 0, "cohort": adopted}.get(treatment, named[treatment])
    return pd.DataFrame(named | {"y": effect + x1 + noise, "x1": x1, "x2": x2})


@pytest.mark.parametrize("call", CALLS)
def test_each_call_finds_the_effect_without_a_warning(call):
    names = {"f": DCal.from_formula, "DCalDiD": DCalDiD, "data": panel_with_effect_one(call)}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = eval(call, names)
    assert (abs(results.params - 1) < 3.5 * results.bse).all()
    assert (results.bse < 0.2).all()


def test_every_design_has_a_call_and_every_warning_a_remedy():
    designs = GUIDE.split("## From warning")[0]
    assert len(CALLS) == designs.count("\n| ") - 1
    classes = [name for name in dir(errors) if name.endswith("Warning")]
    assert [name for name in classes if f"| `{name}`" not in GUIDE] == []
