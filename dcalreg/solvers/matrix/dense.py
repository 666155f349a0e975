"""A dense matrix, which on large data is read in blocks that stay in the processor's cache."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray
from dcalreg.solvers.matrix.known import KnownGram

# Blocks of this many entries stay in the cache, and bound the temporaries.
_BLOCK_ENTRIES = 2**17
_BLOCK_ROWS = 2048
# Up to this many entries, copying a matrix costs less than the bookkeeping that avoids it.
_SMALL = 2**19
# With so few vectors, BLAS spends longer packing a matrix than multiplying by it.
_FEW_VECTORS = 10
_GROUP = 8


@dataclass(frozen=True)
class DenseMatrix:
    """An n x p matrix, stored as its C-ordered transpose so that columns are cheap to gather.

    Columns that are joined to a large matrix go in its ``tail``, so that it is not copied.
    """

    head: FloatArray
    tail: FloatArray | None = None
    known: KnownGram | None = None

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.head.shape[1], len(self.head) + (0 if self.tail is None else len(self.tail))

    @property
    def by_column(self) -> FloatArray:
        """Shape (p, n). This is a copy if there is a tail."""
        return self.head if self.tail is None else np.concatenate([self.head, self.tail])

    def times(self, coef: FloatArray) -> FloatArray:
        if self.tail is None:
            return _times(self.head, coef)
        product = _times(self.head, coef[..., : len(self.head)])
        product += _times(self.tail, coef[..., len(self.head) :])
        return product

    def transpose_times(self, rows: FloatArray) -> FloatArray:
        known = self.known
        if (
            known
            and self.head.size > _SMALL
            and rows.size == self.shape[0]
            and known.width == self.shape[1]
        ):
            sums = known.sums(rows.ravel())
            if sums is not None:
                return sums.reshape(*rows.shape[:-1], -1)
        if self.tail is None:
            return _transpose_times(self.head, rows)
        return np.concatenate([_transpose_times(self.head, rows), rows @ self.tail.T], axis=-1)

    def squares(self, weights: FloatArray) -> FloatArray:
        """Weighted sum of squares of each column."""
        if self.known and (multiples := self.known.multiples(weights)) is not None:
            leading = (multiples[:, None] * self.known.parts.diagonal(axis1=1, axis2=2)).sum(axis=0)
            return np.r_[leading, _squares(self._unknown, weights)]
        squares = _squares(self.head, weights)
        return squares if self.tail is None else np.r_[squares, _squares(self.tail, weights)]

    def reaches(self) -> FloatArray:
        """The largest absolute value in each column."""
        by_column, reaches = self.by_column, np.zeros(self.shape[1])
        for part, rows in _tiles(by_column):
            tile = by_column[part, rows]
            reaches[part] = np.max([reaches[part], tile.max(axis=1), -tile.min(axis=1)], axis=0)
        return reaches

    def gram(self, weights: FloatArray, columns: IntArray) -> FloatArray:
        n_entries = columns.size * weights.size
        if self.known and n_entries > _BLOCK_ENTRIES // 8:
            multiples = self.known.multiples(weights)
            if multiples is not None and (self.known.width == self.shape[1] or len(multiples) == 1):
                return self._known_gram(columns, multiples)
        root = np.sqrt(weights)
        if n_entries <= _SMALL:
            block = self.gather(columns)
            block *= root
            return block @ block.T
        total = np.zeros((columns.size, columns.size))
        for rows in _slices(root.size, max(2 * _BLOCK_ENTRIES // columns.size, _BLOCK_ROWS)):
            block = self.gather(columns, rows)
            block *= root[rows]
            total += block @ block.T
        return total

    hessian = gram

    def grams(self, weights: FloatArray, labels: IntArray, count: int) -> FloatArray:
        """The Gram matrix of the rows with each label, shape (count, p, p)."""
        n, p = self.shape
        grams, q = np.zeros((count, p, p)), self.known.width if self.known else 0
        if self.known and count * (p - q) <= p // 2 + _FEW_VECTORS:
            leading = self.known.grams(weights, labels, count)
            if leading is not None:
                grams[:, :q, :q], grams[:, q:] = leading, self._borders(weights, labels, count)
                grams[:, :q, q:] = grams[:, q:, :q].transpose(0, 2, 1)
                return grams
        heaviest = weights.max()
        root = None if ((weights == heaviest) | (weights == 0)).all() else np.sqrt(weights)
        labels = np.where(weights > 0, labels, count).astype(np.min_scalar_type(count))
        for rows in _slices(n, max(_BLOCK_ROWS, min(400 * count, 8 * _BLOCK_ROWS))):
            ends = np.bincount(labels[rows], minlength=count)[:count].cumsum().tolist()
            order = rows.start + labels[rows].argsort(kind="stable")[: ends[-1]]
            block = self._rows(order)
            if root is not None:
                block *= root[order]
            for gram, start, stop in zip(grams, [0, *ends], ends, strict=False):
                gram += block[:, start:stop] @ block[:, start:stop].T
        return grams * heaviest if root is None else grams

    def with_grams(
        self, weights: FloatArray, cells: IntArray, expected: FloatArray
    ) -> "DenseMatrix":
        """The same matrix, knowing its Gram matrix in each cell of rows: see `KnownGram`."""
        p, centred = self.shape[1], expected - expected.mean(axis=1, keepdims=True)
        centred /= np.abs(centred).max(axis=1, keepdims=True).clip(1e-300)
        expected = np.vstack([np.ones(weights.size), centred])
        grams = self.joined(expected).grams(weights, cells, int(cells.max()) + 1)
        known = KnownGram(weights, cells, grams[:, :p, :p].copy(), expected, grams[:, p:].copy())
        return replace(self, known=known)

    def with_gram(self, weights: FloatArray) -> "DenseMatrix":
        """The same matrix, knowing its Gram matrix under these weights."""
        if self.known and self.known.multiples(weights) is not None:
            return self
        if self.tail is None and weights.min() == weights.max():
            gram: FloatArray = self.head @ self.head.T
            gram *= weights[0]
        else:
            gram = self.gram(weights, np.arange(self.shape[1]))
        return replace(self, known=KnownGram(weights, np.zeros(weights.size, np.intp), gram[None]))

    def _known_gram(self, columns: IntArray, multiples: FloatArray) -> FloatArray:
        """The Gram matrix of some columns under a multiple of the known weights."""
        assert self.known is not None
        q = self.known.width
        gram = self.known.gram(multiples, np.minimum(columns, q - 1))
        if (later := (columns >= q).nonzero()[0]).size:
            border = multiples[0] * self._border[columns[later] - q].take(columns, axis=1)
            gram[later], gram[:, later] = border, border.T
        return gram

    def whole_gram(self) -> FloatArray:
        """The Gram matrix of all columns under the known weights. It may not be a copy."""
        assert self.known is not None
        p, q = self.shape[1], self.known.width
        if p == q:
            return self.known.total
        gram = np.empty((p, p))
        gram[:q, :q], gram[q:], gram[:, q:] = self.known.total, self._border, self._border.T
        return gram

    def joined(self, columns: FloatArray) -> "DenseMatrix":
        """With more columns, shape (k, n), after these."""
        known = self.known if self.known and len(columns) <= self.known.width else None
        if self.head.size <= _SMALL:
            return DenseMatrix(np.concatenate([self.by_column, columns]), None, known)
        if known and known.width == self.shape[1]:
            known = known.joined(columns)
        earlier = [] if self.tail is None else [self.tail]
        return DenseMatrix(self.head, np.concatenate([*earlier, columns]), known)

    def take_rows(self, rows: IntArray) -> "DenseMatrix":
        if rows.size == self.shape[0] and np.array_equal(rows, np.arange(rows.size)):
            return self
        return DenseMatrix(self._rows(rows))

    def take_columns(self, columns: IntArray) -> "DenseMatrix":
        known = self.known and self.known.take(columns)
        return DenseMatrix(self.gather(columns), None, known)

    def scale_rows(self, factor: FloatArray) -> "DenseMatrix":
        return self._each(lambda piece: piece * factor)

    def scale_columns(self, factor: FloatArray) -> "DenseMatrix":
        return DenseMatrix(self.by_column * factor[:, None])

    def combine_rows(self, combination: sparse.csr_array) -> "DenseMatrix":
        """``combination @ self``, such as sums within clusters."""

        def combined(piece: FloatArray) -> FloatArray:
            parts = _slices(len(piece), max(_BLOCK_ENTRIES // self.shape[0], 1))
            return np.concatenate([(combination @ piece[part].T).T for part in parts])

        return self._each(combined)

    def to_array(self) -> FloatArray:
        return self.by_column.T

    def blocks(self, height: int = _BLOCK_ROWS) -> Iterator[tuple[slice, "DenseMatrix"]]:
        """Views of consecutive rows, few enough that vectors of their length stay in cache."""
        if self.shape[0] <= height:
            yield slice(None), self
            return
        for rows in _slices(self.shape[0], height):
            yield rows, self._view(rows)

    @property
    def _unknown(self) -> FloatArray:
        """The columns that were joined after the Gram matrix was made."""
        assert self.known is not None
        return self.gather(np.arange(self.known.width, self.shape[1]))

    @cached_property
    def _border(self) -> FloatArray:
        """The rows of the Gram matrix for those columns."""
        assert self.known is not None
        return self.transpose_times(self._unknown * self.known.weights)

    def _borders(self, weights: FloatArray, labels: IntArray, count: int) -> FloatArray:
        """Likewise for the rows with each label, shape (count, k, p)."""
        weighted, (n, p) = self._unknown * weights, self.shape
        total, each = np.zeros((count * len(weighted), p)), np.arange(count)[:, None, None]
        for rows in _slices(n if weighted.size else 0, 16 * _BLOCK_ROWS):
            masked = (labels[rows] == each) * weighted[:, rows]
            total += self._view(rows).transpose_times(masked.reshape(len(total), -1))
        return total.reshape(count, len(weighted), p)

    def _view(self, rows: slice) -> "DenseMatrix":
        return self._each(lambda piece: piece[:, rows])

    def _each(self, change: Callable[[FloatArray], FloatArray]) -> "DenseMatrix":
        return DenseMatrix(change(self.head), None if self.tail is None else change(self.tail))

    def gather(self, columns: IntArray, rows: slice = slice(None)) -> FloatArray:
        """A copy of some columns, shape (k, rows)."""
        if self.tail is None:
            return self.head[columns, rows]
        later = columns >= len(self.head)
        if later.all():
            return self.tail[columns - len(self.head), rows]
        block = self.head[np.where(later, 0, columns), rows]
        block[later] = self.tail[columns[later] - len(self.head), rows]
        return block

    def _rows(self, rows: IntArray) -> FloatArray:
        if self.tail is None:
            return self.head.take(rows, axis=1)
        block = np.empty((self.shape[1], rows.size))
        # Any mode but the default writes without a buffer.
        self.head.take(rows, axis=1, out=block[: len(self.head)], mode="wrap")
        block[len(self.head) :] = self.tail.take(rows, axis=1)
        return block


def _slices(size: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, size, step))


def _is_tiled(by_column: FloatArray, vectors: FloatArray) -> bool:
    few = vectors.ndim == 2 and 1 < len(vectors) <= _FEW_VECTORS
    return few and by_column.size > 4 * _SMALL and by_column.shape[1] > 4 * _BLOCK_ROWS


def _times(by_column: FloatArray, coef: FloatArray) -> FloatArray:
    p, n = by_column.shape
    used = np.asarray(coef.any(axis=0) if coef.ndim == 2 else coef).nonzero()[0]
    columns = used if 2 * used.size <= p else slice(None)
    if 2 * used.size <= p:
        coef = coef.take(used, axis=-1)
        if used.size * n <= _SMALL:
            return coef @ by_column[used]
    elif not _is_tiled(by_column, coef):
        return coef @ by_column
    product = np.empty((*coef.shape[:-1], n))
    by_vector = coef.ndim == 2 and len(coef) <= _FEW_VECTORS // 2
    for rows in _slices(n, max(_BLOCK_ENTRIES // 2 // coef.shape[-1], 512)):
        block = by_column[columns, rows]
        product[..., rows] = (coef[:, None] @ block)[:, 0] if by_vector else coef @ block
    return product


def _transpose_times(by_column: FloatArray, vectors: FloatArray) -> FloatArray:
    if not _is_tiled(by_column, vectors):
        return vectors @ by_column.T
    # Groups of columns, each of which meets all the vectors while it is in the cache.
    whole = len(by_column) // _GROUP * _GROUP
    total = np.zeros((whole // _GROUP, len(vectors), _GROUP, 1))
    for rows in _slices(by_column.shape[1], 2 * _BLOCK_ROWS):
        part = vectors[:, rows, None]
        total += by_column[:whole, rows].reshape(-1, 1, _GROUP, part.shape[1]) @ part
    grouped = total.transpose(1, 0, 2, 3).reshape(len(vectors), whole)
    return np.hstack([grouped, vectors @ by_column[whole:].T])


def _squares(by_column: FloatArray, weights: FloatArray) -> FloatArray:
    total = np.zeros(len(by_column))
    for part, rows in _tiles(by_column):
        total[part] += np.square(by_column[part, rows]) @ weights[rows]
    return total


def _tiles(by_column: FloatArray) -> Iterator[tuple[slice, slice]]:
    """Some columns and some rows at a time."""
    p, n = by_column.shape
    height = max(min(n, 8 * _BLOCK_ROWS), 1)
    width = _BLOCK_ENTRIES // 2 // height
    return ((part, rows) for rows in _slices(n, height) for part in _slices(p, width))
