"""Finds the controls that vary in only a few rows or clusters, as a factor's dummies often do.

A fit that holds those rows out cannot learn such a column, and one that holds some of them out
learns it badly. So these columns are fitted by least squares on all rows instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcalreg._typing import BoolArray, IntArray
from dcalreg.solvers.matrix import Matrix, SparseMatrix

# A column is local if it varies in at most this many groups, and this share of them.
_FEW_GROUPS = 20
_SMALL_SHARE = 0.1
# The share of the rows that least squares may spend on them; the second, if no fit could see them.
_AFFORDABLE = 0.55
_UNAVOIDABLE = 0.9
# Columns in one or two groups each are a factor nested in them if they cover this many rows.
_NESTED = 0.25
_PROBED_GROUPS = 101


@dataclass(frozen=True)
class LocalColumns:
    """Marks the local ``columns``.

    ``nested`` says for each grouping whether a factor among the controls is nested in it.
    ``many_groups`` says whether local columns set a good share of all rows apart.
    """

    columns: BoolArray
    nested: tuple[bool, ...]
    many_groups: bool


def find_local_columns(matrix: Matrix, groupings: Sequence[IntArray], n_spare: int) -> LocalColumns:
    """``groupings`` are what folds keep whole; ``n_spare`` the rows that fixed effects leave."""
    n, p = matrix.shape
    local, confined, covered, supports = np.zeros(p, dtype=bool), [], [], []
    for codes in (*groupings, np.arange(n)):
        support = _support(matrix, codes)
        if not support.nnz:
            confined.append(np.zeros(p, dtype=bool))
            covered.append(0.0)
            continue
        groups = sparse.csr_array((np.ones(n, dtype=bool), (codes, np.arange(n))))
        reach = np.diff((groups @ support).tocsc().indptr)
        few = (reach > 0) & (reach <= np.clip(_SMALL_SHARE * groups.shape[0], 1, _FEW_GROUPS))
        local |= few
        supports.append(support)
        confined.append(reach == 1)
        covered.append(np.unique(support[:, few & (reach <= 2)].indices).size / n)
    # Each row that has a column to itself pays for that column.
    singletons = min(int(confined.pop().sum()), n_spare // 2)
    if local.sum() - singletons > _AFFORDABLE * (n_spare - singletons):
        local &= np.any(confined, axis=0)
        local &= local.sum() <= _UNAVOIDABLE * n_spare
    nested = tuple(share > _NESTED for share in covered[:-1])
    set_apart = max((np.unique(each[:, local].indices).size for each in supports), default=0)
    return LocalColumns(local, nested, set_apart > _NESTED * n)


def _support(matrix: Matrix, codes: IntArray) -> sparse.csc_array:
    """Where each column leaves its usual value; empty for a column that has none."""
    if isinstance(matrix, SparseMatrix):
        return matrix.stored.astype(bool)
    # One row from each of some groups, so that a huge group does not decide what is usual.
    one_each = np.empty(codes.max() + 1, dtype=np.intp)
    one_each[codes] = np.arange(codes.size)
    count = min(one_each.size, _PROBED_GROUPS)
    probe = matrix.by_column[:, one_each[np.linspace(0, one_each.size - 1, count).astype(int)]]
    usual = np.partition(probe, count // 2, axis=1)[:, count // 2]
    candidates = (probe == usual[:, None]).mean(axis=1) >= 0.5
    most = np.sort(np.bincount(codes))[-_FEW_GROUPS:].sum()
    sizes, rows = np.zeros(usual.size + 1, dtype=np.intp), [np.empty(0, dtype=np.intp)]
    for column in np.flatnonzero(candidates):
        unusual = matrix.by_column[column] != usual[column]
        if np.count_nonzero(unusual) <= most:
            rows.append(np.flatnonzero(unusual))
            sizes[column + 1] = rows[-1].size
    indices = np.concatenate(rows)
    entries = np.ones(indices.size, dtype=bool), indices, np.cumsum(sizes)
    return sparse.csc_array(entries, shape=matrix.shape)
