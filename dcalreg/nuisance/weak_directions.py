"""The directions in which nearly collinear controls differ, as controls of their own.

A lasso shrinks away the gap between a year's square and a line in the year, and balance measured
column by column cannot see it. Standardised, that gap is a control like any other.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from dcalreg._typing import FloatArray, IntArray
from dcalreg.nuisance.features import Features
from dcalreg.solvers.matrix import DenseMatrix, Matrix, side_by_side
from dcalreg.solvers.span import LARGEST_FACTORISED

# A combination of standardised columns, of length one, is weak if it has less variance than this.
WEAK = 0.05
# A column takes part in a weak direction if it brings this much of the direction's own spread.
_TAKES_PART = 0.25
# Each pass resolves five more digits, as far as the ridge lets it.
_RIDGE = 1e-10
_PASSES = 4
# In wide designs, columns are compared within groups linked by correlations above the first of
# these that keeps the group small.
_LINKS = (0.6, 0.9, 0.99)
_LARGEST_GROUP = 200
# Correlations among more columns than this come from a random projection of the rows.
_LARGEST_EXACT = 2500
_PROJECTED_ROWS = 128
# On wider data the Gram matrix is slower to read than the rows themselves.
_COLUMNS_PER_ROW = 1.5
_TILE = 2048
_FURTHEST = 10 * _TILE


def with_weak_directions(features: Features) -> Features:
    """Add what the columns before it leave of each nearly collinear column, if more than rounding.

    Unpenalised columns come first, so that their directions are unpenalised too.
    """
    n, p = features.matrix.shape
    together = p <= min(n // 2, LARGEST_FACTORISED)
    pays = together or (p <= _COLUMNS_PER_ROW * n and _are_exact(n, p))
    if isinstance(features.matrix, DenseMatrix) and pays:
        # Made here once, the Gram matrix also serves the lassos, spans and programs that follow.
        features = replace(features, matrix=features.matrix.with_gram(features.mass))
    order = np.argsort(~features.free, kind="stable")[1:]
    free = order[features.free[order]]
    groups: list[tuple[IntArray, IntArray]]
    if together:
        groups = [(order, order)]
    else:
        linked = _correlated_groups(features, order, min(max(n // 4, 2), _LARGEST_GROUP))
        groups = [(group, group[~features.free[group]]) for group in linked]
        groups += [(free, free)] if free.size <= LARGEST_FACTORISED else []
    owners, directions = [], []
    for group, wanted in groups:
        if group.size > 1:
            for column, direction in _directions(features, group):
                if column in wanted:
                    owners.append(column)
                    directions.append(direction)
    if not owners:
        return features
    return features.extended(np.array(directions), features.control[owners], features.free[owners])


def _directions(features: Features, columns: IntArray) -> Iterator[tuple[int, FloatArray]]:
    """Replace weak columns by their residuals until none is weak, since one pass loses digits."""
    mass, rounding = features.mass, features.rounding[columns]
    matrix: Matrix = features.matrix
    positions = columns
    found: dict[int, FloatArray] = {}
    for _ in range(_PASSES):
        combinations, weak = _weak_combinations(
            matrix.gram(mass, positions), features.effective_rows
        )
        if not weak.size:
            break
        involved = np.flatnonzero(combinations.any(axis=0))
        matrix, combinations = matrix.take_columns(positions[involved]), combinations[:, involved]
        columns, rounding, weak = columns[involved], rounding[involved], involved.searchsorted(weak)
        residuals = matrix.times(combinations)
        residuals -= (residuals @ mass)[:, None]
        spread, noise = np.sqrt(residuals**2 @ mass), np.abs(combinations) @ rounding
        real = spread > noise
        residuals /= np.where(real, spread, np.inf)[:, None]
        rounding[weak] = noise / np.where(real, spread, np.inf)
        found |= dict(zip(columns[weak].tolist(), residuals, strict=True))
        positions = np.arange(columns.size)
        positions[weak] = columns.size + np.arange(weak.size)
        matrix = side_by_side([matrix, residuals])
    return ((column, values) for column, values in sorted(found.items()) if values.any())


def _weak_combinations(gram: FloatArray, n_rows: float) -> tuple[FloatArray, IntArray]:
    """The weak columns, and for each the combination that is its residual on earlier ones."""
    identity = np.eye(len(gram))
    ridged = gram + _RIDGE * identity
    try:
        factor = linalg.cholesky(ridged, lower=True)
    except linalg.LinAlgError:  # the rounding of a very long sum
        ridged = gram + 1e3 * _RIDGE * identity
        factor = linalg.cholesky(ridged, lower=True)
    # Row j makes column j's residual, with variance one.
    whitening = linalg.lapack.dtrtri(factor, lower=True)[0]
    takes_part = np.abs(whitening) > _TAKES_PART
    # Chance alone lowers the least variance among k columns so far (Marchenko and Pastur).
    by_chance = np.maximum(1 - np.sqrt(takes_part.sum(axis=1) / n_rows), 0.1) ** 2
    is_weak = WEAK * by_chance * (whitening**2).sum(axis=1) > 1
    weak = np.flatnonzero(is_weak & (gram.diagonal() > 0.5))
    combinations = identity[weak]
    for row, column in zip(combinations, weak, strict=True):
        # Chance correlations with unrelated columns would make the direction depend on them all.
        partners = np.flatnonzero(takes_part[column, :column])
        row[partners] = -np.linalg.solve(ridged[np.ix_(partners, partners)], gram[partners, column])
    return combinations, weak


def _correlated_groups(features: Features, order: IntArray, largest: int) -> list[IntArray]:
    links = _strong_correlations(features)

    def split(columns: IntArray, thresholds: tuple[float, ...]) -> list[IntArray]:
        if not thresholds:
            # Neighbours overlap by half, so that no column loses the one before it.
            step = largest // 2
            return [columns[j : j + largest] for j in range(0, columns.size - step, step)]
        labels = connected_components(links[columns][:, columns] > thresholds[0], False)[1]
        sizes, by_label = np.bincount(labels), columns[np.argsort(labels, kind="stable")]
        ends, groups = np.cumsum(sizes), []
        for size, end in zip(sizes[sizes > 1], ends[sizes > 1], strict=True):
            group = by_label[end - size : end]
            groups += [group] if size <= largest else split(group, thresholds[1:])
        return groups

    return split(order, _LINKS) if links.nnz else []


def _are_exact(n: int, p: int) -> bool:
    return p <= _LARGEST_EXACT and n * p <= 2**23


def _strong_correlations(features: Features) -> sparse.csr_array:
    """The absolute correlations above the weakest link, each pair once."""
    matrix, root = features.matrix, np.sqrt(features.mass)
    n, p = matrix.shape
    if isinstance(matrix, DenseMatrix) and matrix.known is not None:
        gram = matrix.whole_gram()
        rows, others = np.divmod(np.flatnonzero((gram > _LINKS[0]) | (gram < -_LINKS[0])), p)
        rows, others = rows[rows < others], others[rows < others]
        return sparse.csr_array((np.abs(gram[rows, others]), (rows, others)), shape=(p, p))
    if n <= _PROJECTED_ROWS or _are_exact(n, p):
        columns = matrix.to_array().T * root
    else:
        # A fixed seed: this only decides which columns are compared exactly.
        generator = np.random.default_rng(0)
        parts = (generator.standard_normal((8, n)) * root for _ in range(_PROJECTED_ROWS // 8))
        columns = np.vstack([matrix.transpose_times(part) for part in parts]).T
    lengths = np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-30)
    columns = (columns / lengths).astype(np.float32)
    found = []
    for top in range(0, p, _TILE):
        for left in range(top, min(top + _FURTHEST, p), _TILE):
            tile = columns[top : top + _TILE] @ columns[left : left + _TILE].T
            strong = np.flatnonzero(np.abs(tile, out=tile) > _LINKS[0])
            rows, others = np.divmod(strong, tile.shape[1])
            above = top + rows < left + others
            found.append((tile.ravel()[strong[above]], top + rows[above], left + others[above]))
    values, rows, others = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((values, (rows, others)), shape=(p, p))
