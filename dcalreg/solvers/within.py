"""Removes several high-dimensional fixed effects without building their dummies densely."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray
from dcalreg.solvers.span import conjugate_gradients

# The reduced equations are formed if that takes at most this many products a row, and if they are
# sparse: the second factor's levels meet those of the first in few enough pairs.
_PRODUCTS_PER_ROW = 50
_PAIRS_PER_ROW = 3
# A level that the largest factor leaves less than this share of is scaled as if it had that much.
_LEAST_LEFT = 1e-3
_BLOCK_ENTRIES = 2**21


class Within:
    """The weighted projection away from the fixed effects.

    The factor with most levels is eliminated exactly, since its own equations are diagonal.
    Conjugate gradients solve for the others, as for the firms once the workers are gone.
    """

    def __init__(self, factors: Sequence[IntArray], weights: FloatArray) -> None:
        self._largest, *others = sorted(factors, key=np.max, reverse=True)
        starts = np.cumsum([0, *(codes.max() + 1 for codes in others)])
        self._others = [codes + start for codes, start in zip(others, starts, strict=False)]
        self._weights, self._width = weights, int(starts[-1])
        self._sizes = np.maximum(np.bincount(self._largest, weights), 1e-300)
        if not others:
            return
        levels, repeated = np.concatenate(self._others), np.tile(weights, len(others))
        shape = self._sizes.size, self._width
        cross = sparse.csr_array((repeated, (np.tile(self._largest, len(others)), levels)), shape)
        # Each level's share in the mean of each level of the largest factor.
        self._shares = sparse.diags_array(1 / self._sizes) @ cross
        self._cross = cross.T.tocsr()
        own = np.bincount(levels, repeated, self._width)
        self._gram = sparse.diags_array(own, format="csr")
        for first, second in combinations(self._others, 2):
            between = sparse.csr_array((weights, (first, second)), self._gram.shape)
            self._gram += between + between.T
        rows = np.repeat(np.arange(shape[0]), np.diff(cross.indptr))
        left = own - np.bincount(cross.indices, cross.data**2 / self._sizes[rows], self._width)
        self._diagonal = np.maximum(left, _LEAST_LEFT * own + 1e-300)[:, None]
        counts, seconds = np.bincount(rows), np.bincount(rows, cross.indices < starts[1])
        pairs = min(float(seconds @ seconds), int(starts[1]) ** 2)
        self._is_reduced = (
            counts @ counts <= _PRODUCTS_PER_ROW * weights.size
            and pairs <= _PAIRS_PER_ROW * weights.size
        )
        if self._is_reduced:
            self._gram -= self._cross @ self._shares

    def __call__(self, vectors: FloatArray) -> FloatArray:
        """The residuals of k vectors, shape (k, n)."""
        residuals = np.array(vectors, dtype=float, order="C")
        step = max(_BLOCK_ENTRIES // (self._sizes.size + self._width), 1)
        for start in range(0, len(residuals), step):
            self._take_out(residuals[start : start + step])
        return residuals

    def _take_out(self, block: FloatArray) -> None:
        largest, weights = self._largest, self._weights
        moments, squares = np.zeros((self._width, len(block))), np.empty(len(block))
        for place, vector in enumerate(block):
            weighted = weights * vector
            squares[place] = weighted @ vector
            vector -= (np.bincount(largest, weighted) / self._sizes)[largest]
            np.multiply(weights, vector, out=weighted)
            for codes in self._others:
                moments[:, place] += np.bincount(codes, weighted, self._width)
        if not self._others:
            return
        effects = conjugate_gradients(self._reduced, moments, self._diagonal, squares)
        for vector, own in zip(block, np.ascontiguousarray(effects.T), strict=True):
            vector += (self._shares @ own)[largest]
            for codes in self._others:
                vector -= own[codes]

    def _reduced(self, effects: FloatArray) -> FloatArray:
        product = self._gram @ effects
        return product if self._is_reduced else product - self._cross @ (self._shares @ effects)
