"""A small clean frame, and ways to build and compare designs."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from dcalreg.design import Roles, design_from_arrays, design_from_formula

N = 60
NO_OTHER_WARNINGS = pytest.mark.filterwarnings(
    "error::dcalreg.errors.DCalWarning", "error::RuntimeWarning"
)


def clean_frame(n=N):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.integers(1, 400, n) / 4,
            "t": rng.integers(0, 2, n).astype(float),
            "z": rng.integers(0, 2, n).astype(float),
            "age": rng.integers(18, 66, n).astype(float),
            "x": rng.integers(1, 800, n) / 8,
            "g": rng.permutation(np.resize(["east", "north", "west"], n)),
        }
    )


def build(formula, data, *, context=None, discrete=None, **roles):
    return design_from_formula(
        formula, data, Roles(**roles), context=context or {}, discrete=discrete
    )


def from_arrays(y, t, X=None, z=None, *, discrete=None, **roles):
    return design_from_arrays(y, t, X, z, Roles(**roles), discrete=discrete)


def dense(design):
    return design.controls.toarray() if sparse.issparse(design.controls) else design.controls


def control(design, name):
    return dense(design)[:, design.control_names.index(name)]


def marked(design):
    return [n for n, mark in zip(design.control_names, design.always, strict=True) if mark]


def with_value(frame, column, rows, value):
    values = frame[column].to_numpy(dtype=object if isinstance(value, str) else None, copy=True)
    values[rows] = value
    return frame.assign(**{column: values})


def numbers(design):
    """Everything that an estimate depends on."""
    factors = [design.arms, design.instrument_arms, design.groups]
    return {
        "outcome": design.outcome,
        "treatments": design.treatments.values,
        "instruments": design.instruments and design.instruments.values,
        "controls": dense(design),
        "always": design.always,
        "weights": design.weights,
        "codes": [f and f.codes for f in [*factors, *design.clusters, *design.absorbed]],
    }


def assert_same(design, expected):
    np.testing.assert_equal(numbers(design), numbers(expected))
