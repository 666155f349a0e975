"""Controls that look like a survey, a panel or a register, each with the confounding they bring."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from dcalreg._typing import FloatArray, IntArray


@dataclass(frozen=True)
class Population:
    """Controls (n, p), and two combinations of them: one moves the treatment, one the outcome."""

    X: FloatArray
    selection: FloatArray
    baseline: FloatArray
    cluster: IntArray | None = None
    weights: FloatArray | None = None
    absorb: tuple[IntArray, ...] | None = None


def survey(n: int, rng: Generator) -> Population:
    """Households: age with its square, schooling, skewed income, wealth with zeros, and dummies."""
    age, school = rng.integers(18, 80, n), rng.integers(8, 21, n)
    income = np.round(np.exp(9.5 + 0.06 * school + 0.7 * rng.standard_normal(n)), -2)
    wealth = np.round(income * rng.exponential(2, n) * (rng.random(n) < 0.6))
    married, region = rng.random(n) < 0.55, rng.choice(5, n, p=[0.35, 0.25, 0.2, 0.15, 0.05])
    X = np.column_stack([age, age**2, school, income, wealth, married, _dummies(region)])
    hump = -_standard((age - 50.0) ** 2)
    selection = hump + 0.7 * _standard(income) + _standard(school) + married
    baseline = hump + _standard(income) + 0.5 * _standard(wealth) + 0.3 * region + 0.5 * married
    return Population(X, _standard(selection), baseline)


def weighted_survey(n: int, rng: Generator) -> Population:
    """The survey, drawn in 120 sampling points, with weights that differ tenfold."""
    base, point = survey(n, rng), rng.integers(120, size=n)
    return Population(base.X, base.selection, base.baseline, point, 10 ** rng.random(n))


def pooled_years(n: int, rng: Generator) -> Population:
    """The survey over thirty years, with a cubic trend in the calendar year."""
    base, year = survey(n, rng), rng.integers(1990, 2020, n).astype(float)
    trend = _standard(_standard(year) ** 2) + 0.5 * _standard(_standard(year) ** 3)
    X = np.column_stack([base.X, year, year**2, year**3])
    return Population(X, _standard(base.selection + trend), base.baseline + trend)


def balance_sheets(n: int, rng: Generator) -> Population:
    """Firms whose assets and debts are large, and whose small equity is what matters."""
    assets, equity = np.round(1e6 * np.exp(0.8 * rng.standard_normal(n))), rng.standard_normal(n)
    staff, industry = np.ceil(np.exp(3 + rng.standard_normal(n))), rng.integers(8, size=n)
    X = np.column_stack([assets, assets - 1e4 * equity, staff, _dummies(industry)])
    return Population(X, equity, equity + 0.5 * _standard(staff) + 0.2 * industry)


def lagged_levels(n: int, rng: Generator) -> Population:
    """Regions' output now and in the three years before; it is recent growth that matters."""
    growth = rng.standard_normal((n, 4))
    X = 100 + 30 * rng.standard_normal((n, 1)) + growth.cumsum(axis=1)
    return Population(X, _standard(growth[:, 3] + growth[:, 2]), growth[:, 3] + 0.02 * X[:, 0])


def long_questionnaire(n: int, rng: Generator) -> Population:
    """The pooled survey with 100 more items, too many for its rows to go unsplit."""
    base = pooled_years(n, rng)
    attitude = rng.standard_normal((n, 1))
    scales = np.clip(np.round(3 + 0.5 * attitude + rng.standard_normal((n, 50))), 1, 5)
    ticks = rng.random((n, 50)) < np.linspace(0.02, 0.5, 50)
    X = np.column_stack([base.X, scales, ticks])
    extra = _standard(scales[:, :10].sum(axis=1))
    return Population(X, _standard(base.selection + 0.5 * extra), base.baseline + extra)


def occupations(n: int, rng: Generator) -> Population:
    """The survey with 150 occupations, most of them rare."""
    base, shares = survey(n, rng), 1 / np.arange(1, 151)
    job = rng.choice(150, n, p=shares / shares.sum())
    level = rng.standard_normal(150)[job]
    X = np.column_stack([base.X, _dummies(job)])
    return Population(X, _standard(base.selection + level), base.baseline + level)


def groups(n: int, rng: Generator, size: int, clustered: bool = False) -> Population:
    """People in small groups, such as classes or years of one worker, with a dummy for each."""
    group = np.arange(n) // size
    level = rng.standard_normal(group[-1] + 1)[group]
    hours, tenure = 40 + 3 * level + 8 * rng.standard_normal(n), rng.poisson(4, n)
    X = np.column_stack([hours, tenure, _dummies(group)])
    baseline = 2 * level + 0.5 * _standard(hours) + 0.1 * tenure
    selection = _standard(level + 0.5 * _standard(hours))
    return Population(X, selection, baseline, group if clustered else None)


def state_trends(n: int, rng: Generator) -> Population:
    """Fifty states by year, with dummies for both and a trend for each state."""
    state, year = np.arange(n) % 50, 2000 + np.arange(n) // 50
    level = rng.standard_normal(50)[state] + rng.standard_normal(50)[state] * _standard(year)
    level += rng.standard_normal(year.max() + 1)[year]
    jobless = 6 + level + rng.standard_normal(n)
    X = np.column_stack([jobless, _dummies(state), _dummies(year), _dummies(state) * year[:, None]])
    return Population(X, _standard(level + jobless), level + 0.5 * jobless, state)


def crossed_panel(n: int, rng: Generator) -> Population:
    """Two years of each firm, absorbed, with clusters by market and year, and 60 controls."""
    firm, year = np.divmod(np.arange(n), 2)
    level = rng.standard_normal(firm[-1] + 1)[firm]
    X = np.exp(0.5 * rng.standard_normal((n, 60)) + 0.2 * level[:, None])
    index = _standard(X[:, :4].sum(axis=1))
    return Population(X, index, index + level, firm // 5 * 2 + year, absorb=(firm, year))


def unequal_firms(n: int, rng: Generator) -> Population:
    """Products of 60 firms of unequal size, with four traits that differ by firm."""
    shares = np.linspace(1, 5, 60) ** 2
    firm = np.unique(rng.choice(60, n, p=shares / shares.sum()), return_inverse=True)[1]
    traits = rng.standard_normal((60, 4))[firm] + rng.standard_normal((n, 4))
    X = np.column_stack(
        [np.exp(0.4 * traits[:, :2]), traits[:, 2] > 1, np.round(20 + traits[:, 3])]
    )
    return Population(X, _standard(X[:, 0] + X[:, 2]), X @ [1.0, -0.5, 1.0, 0.2], firm)


def _dummies(codes: IntArray) -> FloatArray:
    return (codes[:, None] == np.unique(codes)[1:]).astype(float)


def _standard(values: np.ndarray) -> FloatArray:
    return (values - values.mean()) / values.std()
