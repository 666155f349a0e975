import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dcalreg.errors import OptionError
from dcalreg.inference import bootstrap
from tests.inference.plain_fits import factor, given, panel

DATA = panel()
MIXING = np.linalg.cholesky(0.8 + 0.2 * np.eye(4)).T * [1, 10, 100, 0.01]
INFLUENCE = (DATA[["x", "w", "z", "u"]] - DATA[["x", "w", "z", "u"]].mean()).to_numpy() @ MIXING


def with_statistics(statistics, **options):
    errors = given("abcd", np.zeros(4), INFLUENCE, **options).bse
    return given("abcd", errors * statistics, INFLUENCE, **options)


def critical_value(results, **options):
    limits = results.conf_int(joint=True, **options)
    return ((limits[1] - results.params) / results.bse).iloc[0]


@pytest.mark.parametrize("clustered", [False, True])
def test_matches_multipliers_drawn_for_each_row_or_cluster(clustered):
    codes = DATA["firm"].to_numpy() if clustered else np.arange(len(DATA))
    observed = np.array([2.1, -0.7, -2.4, 1.6])
    clusters = (factor(codes, "firm"),) * clustered
    results = with_statistics(observed, clusters=clusters, use_t=False)

    totals = np.array([INFLUENCE[codes == code].sum(axis=0) for code in np.unique(codes)])
    multipliers = np.random.default_rng(1).normal(size=(10_000, len(totals)))
    draws = np.abs(multipliers @ totals) / np.linalg.norm(totals, axis=0)
    assert_allclose(critical_value(results), np.quantile(draws.max(axis=1), 0.95), atol=0.05)

    remaining, expected, floor = [2, 0, 3, 1], np.zeros(4), 0.0
    while remaining:
        share = np.mean(draws[:, remaining].max(axis=1) >= abs(observed[remaining[0]]))
        expected[remaining.pop(0)] = floor = max(floor, share)
    assert_allclose(results.adjusted_pvalues(), expected, atol=0.012)


@pytest.mark.parametrize("names", [["state"], ["state", "year"]])
def test_clustered_band_has_its_level_under_the_multivariate_t(names):
    results = with_statistics(np.ones(4), clusters=tuple(factor(DATA[n], n) for n in names))
    correlation = np.ascontiguousarray(results.cov_params() / np.outer(results.bse, results.bse))
    limit = np.full(4, critical_value(results))
    reference = stats.multivariate_t(shape=correlation, df=results.df_resid)
    assert_allclose(reference.cdf(limit, lower_limit=-limit, random_state=0), 0.95, atol=0.005)


def test_one_effect_needs_no_adjustment():
    results = given("a", [0.05], INFLUENCE[:, 0])
    assert_allclose(results.conf_int(joint=True), results.conf_int())
    assert_allclose(results.adjusted_pvalues(), results.pvalues)


def test_tiny_pvalues_are_neither_zero_nor_the_simulation_floor():
    results = with_statistics([9, 1, 1, 1])
    assert_allclose(results.adjusted_pvalues()["a"], 4 * results.pvalues["a"])


def test_draws_follow_the_seed_of_the_fit():
    first, second = (with_statistics(np.ones(4), random_state=seed) for seed in (1, 2))
    assert critical_value(first) == critical_value(first) == critical_value(second, random_state=1)
    assert critical_value(first) != critical_value(second)


@pytest.mark.parametrize(
    "options", [{"n_boot": 5}, {"alpha": 1e-6}, {"alpha": 95}, {"random_state": -1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        with_statistics(np.ones(4)).conf_int(joint=True, **options)


@pytest.mark.parametrize("n_boot", [1_000_001, 10**30, 1e4, True])
def test_a_number_of_draws_out_of_range_is_refused(n_boot):
    results = with_statistics(np.ones(4))
    with pytest.raises(OptionError, match="from 100 to 1,000,000"):
        results.conf_int(joint=True, n_boot=n_boot)
    with pytest.raises(OptionError, match="from 100 to 1,000,000"):
        results.adjusted_pvalues(n_boot=n_boot)


def test_the_smallest_alpha_is_within_the_most_draws():
    results = with_statistics(np.ones(4))
    with pytest.raises(OptionError, match="Use n_boot=1000000 "):
        critical_value(results, alpha=1e-5)
    assert critical_value(results, alpha=1e-5, n_boot=1_000_000) > 4.4


@pytest.mark.parametrize("use_t", [False, True])
def test_the_size_of_the_blocks_changes_no_number(use_t, monkeypatch):
    results = with_statistics([2.1, -0.7, -2.4, 1.6], use_t=use_t)
    whole = critical_value(results), *results.adjusted_pvalues()
    monkeypatch.setattr(bootstrap, "_BLOCK_ENTRIES", 1234)
    assert_allclose([critical_value(results), *results.adjusted_pvalues()], whole, rtol=1e-12)


def test_memory_does_not_grow_with_draws_times_effects():
    influence = np.random.default_rng(0).normal(size=(300, 100))
    results = given([f"b{j}" for j in range(100)], np.ones(100), influence)
    tracemalloc.start()
    try:
        results.conf_int(joint=True, n_boot=100_000)
        results.adjusted_pvalues(n_boot=100_000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100_000 * 100 * 8 / 2
