"""How many degrees of freedom absorbed fixed effects cost."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dcalreg._typing import IntArray
from dcalreg.nuisance.folds import without_gaps


def count_fixed_effects(factors: Sequence[IntArray], clusters: Sequence[IntArray]) -> int:
    """The dummies that the factors add to an intercept, but for factors nested in the clusters.

    A factor repeats one dummy of another for each set of levels that rows connect, so one that is
    nested in another counts once. This is exact for two factors, and errs high for more.
    """
    factors = [without_gaps(codes) for codes in factors]
    free = [any(is_nested(codes, cluster) for cluster in clusters) for codes in factors]
    order = sorted(range(len(factors)), key=lambda j: (not free[j], -factors[j].max()))
    count = 0
    for place, j in enumerate(order):
        if not free[j]:
            repeated = (linked_groups(factors[j], factors[k]).max() + 1 for k in order[:place])
            count += int(factors[j].max() + 1 - max(repeated, default=1))
    return count


def is_nested(inner: IntArray, outer: IntArray) -> bool:
    home = np.empty(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool(np.array_equal(home[inner], outer))


def linked_groups(first: IntArray, second: IntArray) -> IntArray:
    """The finest grouping of the rows in which both of these are nested."""
    size = first.max() + second.max() + 2
    links = np.ones(first.size, dtype=bool), (first, second + first.max() + 1)
    return connected_components(sparse.coo_array(links, (size, size)), directed=False)[1][first]
