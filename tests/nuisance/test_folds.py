import numpy as np
from numpy.testing import assert_array_equal

from dcalreg.nuisance.folds import draw_folds


def folds_of(strata, blocks=(), count=5):
    return draw_folds(count, strata, blocks, np.random.default_rng(0))


def test_each_arm_is_spread_evenly_whatever_its_label():
    arms = (np.random.default_rng(1).random(103) < 0.2).astype(int)
    folds = folds_of(arms)
    assert np.ptp(np.bincount(folds.labels[arms == 1])) <= 1
    assert_array_equal(folds.labels, folds_of(1 - arms).labels)
    assert_array_equal(folds.train(), ~folds.test())


def test_no_fit_learns_from_a_cluster_that_it_predicts():
    rng = np.random.default_rng(2)
    arms, firm, year = rng.integers(2, size=400), rng.integers(30, size=400), np.arange(400) % 12
    for blocks, count in [((firm,), 5), ((firm,), 2), ((firm, year), 3), ((firm, year), 2)]:
        folds = folds_of(arms, blocks, count)
        assert_array_equal(folds.test().sum(axis=0), 1)
        for train, test in zip(folds.train(), folds.test(), strict=True):
            assert train.any()
            for block in blocks:
                assert not set(block[train]) & set(block[test])


def test_a_few_treated_clusters_go_to_different_folds():
    cluster = np.arange(500) // 10
    treated = (cluster % 10 == 3).astype(int)
    assert set(folds_of(treated, (cluster,)).labels[treated == 1]) == set(range(5))
