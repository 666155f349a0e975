"""Properties of the default fit on random everyday frames. DCALREG_DRAWS=1000 makes a long run."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcalreg import DataError, DCalWarning, Tuning
from tests.models.everyday import DRAWS, draw_case


def fitted(case, *arguments, **options):
    """The results, and whether they came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DCalWarning)
        try:
            return case.fit(*arguments, **options), bool(caught)
        except DataError as error:
            if "unpenalised coefficients" not in str(error):
                raise
            pytest.skip("more controls in always than an arm has rows")


@pytest.mark.parametrize("seed", range(DRAWS))
def test_it_agrees_with_the_dummy_regression_or_warns(seed):
    case = draw_case(seed)
    results, warned = fitted(case)
    with np.errstate(invalid="ignore"):
        estimates, errors = np.array(list(case.dummy_regressions())).T
    if np.isnan(errors).any():
        pytest.skip("the dummy regression has more coefficients than rows")
    gaps = np.abs(results.params - estimates) / np.maximum(results.bse, errors)
    ratios = results.bse / errors
    # The plug-in penalty keeps few controls in a small sample, and pays with a wide interval.
    widest = 5 if case.options.get("penalty") == "plugin" else 3
    assert warned or (gaps.max() < 3 and ratios.min() > 0.5 and ratios.max() < widest)


def assert_close(first, second, share):
    assert_allclose(second.params, first.params, rtol=0, atol=share * first.bse.min())
    assert_allclose(second.bse, first.bse, rtol=share)


@pytest.mark.parametrize("seed", range(10_000, 10_000 + DRAWS // 4))
def test_origins_and_units_do_not_matter(seed):
    case = draw_case(seed)
    data = case.data.copy()
    for name in data.columns.intersection(["income", "gross", "net", "q0", "z2"]):
        data[name] = -0.37 * data[name] + 1234.5 * data[name].std()
    data["y"] += 5000
    assert_close(fitted(case)[0], fitted(case, data)[0], 0.01)


@pytest.mark.parametrize("seed", range(20_000, 20_000 + DRAWS // 4))
def test_the_order_of_rows_does_not_matter_under_fixed_folds(seed):
    case, rng = draw_case(seed), np.random.default_rng(seed)
    case.options = {"penalty": case.options.get("penalty", "cv")}
    # The halves of program 6 are drawn by position, so it is given nothing to do.
    case.options["tuning"] = Tuning(outcome_tolerance=50)
    blocks = case.data[case.roles.get("cluster", "unit")]
    folds = pd.Series(rng.permutation(blocks.max() + 1)[blocks] % 4)
    order = rng.permutation(len(folds))
    shuffled, warned = fitted(case, case.data.iloc[order], folds=folds.iloc[order])
    # Where a fit warns of separation, rounding picks among equally good answers.
    assert_close(fitted(case, folds=folds)[0], shuffled, 0.25 if warned else 0.02)


@pytest.mark.parametrize("seed", range(30_000, 30_000 + DRAWS // 4))
def test_copies_of_the_rows_of_a_cluster_add_nothing(seed):
    case = draw_case(seed)
    case.roles.setdefault("cluster", "unit")
    once, warned = fitted(case)
    copied, _ = fitted(case, case.data.loc[case.data.index.repeat(4)])
    gaps = np.abs(copied.params - once.params) / once.bse
    # Copies may spare a fit some shrinkage, but cannot beat the dummy regression on the originals.
    with np.errstate(invalid="ignore"):
        least = np.fmin(once.bse, [error for _, error in case.dummy_regressions()])
    assert warned or (gaps.max() < 1.5 and copied.bse.between(0.7 * least, 1.4 * once.bse).all())
