"""Minimise K penalised quadratics at once, since on small ones Python's overhead is the cost."""

from functools import partial

import numpy as np
from scipy.linalg.lapack import dposv

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.solvers.folded.losses import FromGram, FromRows, State
from dcalreg.solvers.penalty import Penalty
from dcalreg.solvers.quadratic import SLACK, active_set, damp, minimise_quadratic

# Larger problems gain nothing from being stacked, and are made and solved one at a time.
_WIDEST = 400
_MOST_ENTRIES = 2**22
_GUESSES = 8


class Quadratics:
    """The Hessians of K fits on their ``working`` columns (K, p). The penalty is not pooled."""

    def __init__(
        self,
        losses: FromRows | FromGram,
        state: State,
        working: BoolArray,
        penalty: Penalty,
    ) -> None:
        self._hessian, self._working, self._penalty = (
            partial(losses.hessian, state),
            working,
            penalty,
        )
        sizes = working.sum(axis=1)
        count, width = sizes.size, int(sizes.max())
        self._stack = None
        if width > _WIDEST or count * width**2 > _MOST_ENTRIES:
            return
        # Each fit's columns come first in its row of the stack, and the rest is padding.
        self._real = np.arange(width) < sizes[:, None]
        columns = np.zeros((count, width), dtype=np.intp)
        columns[self._real] = working.ravel().nonzero()[0] % working.shape[1]
        self._l1, self._l2, self._sizes = penalty.l1[columns], penalty.l2[columns], sizes.tolist()
        self._stack = losses.hessians(state, columns, self._sizes)
        damp(self._stack, self._l2)

    def cover(self, working: BoolArray) -> bool:
        return self._stack is not None and not (working & ~self._working).any()

    def minimise(self, gradient: FloatArray, start: FloatArray, accuracy: float) -> FloatArray:
        """As `minimise_quadratic`, for gradients and starts of shape (K, p)."""
        coef, working = np.zeros(start.shape), self._working
        if self._stack is None:
            for fit, columns in enumerate(map(np.flatnonzero, working)):
                coef[fit, columns] = minimise_quadratic(
                    self._hessian(fit, columns),
                    gradient[fit, columns],
                    self._penalty.take(columns),
                    start[fit, columns],
                    accuracy,
                )
            return coef
        origin, pull = np.zeros((2, *self._real.shape))
        origin[self._real], pull[self._real] = start[working], -gradient[working]
        pull -= self._l2 * origin
        found, unsolved = self._guess_signs(self._stack, pull, origin)
        for fit in unsolved:
            own = slice(self._sizes[fit])
            penalty = Penalty(self._l1[fit, own], self._l2[fit, own])
            hessian = self._stack[fit, own, own].copy()
            found[fit, own] = active_set(hessian, pull[fit, own], penalty, origin[fit, own])
        coef[working] = found[self._real]
        return coef

    def _guess_signs(
        self, stack: FloatArray, pull: FloatArray, coef: FloatArray
    ) -> tuple[FloatArray, set[int]]:
        """Solve for a pattern of signs, and mend all that it gets wrong, until none is.

        This primal-dual method needs no objective and few rounds, but can cycle among nearly
        collinear columns. So it also returns the fits that it left unsolved.
        """
        l1, linear = self._l1, pull + _times(stack, coef)
        # Padding never enters, and an unpenalised column never leaves.
        limit = np.where(self._real, l1 + np.where(l1, SLACK, -1.0), np.inf)
        active = (coef != 0) | (np.abs(pull) > limit)
        shift = np.copysign(l1 * active, np.where(coef, coef, pull))
        coef, going, failed = np.zeros(coef.shape), list(range(len(coef))), set()
        for _ in range(_GUESSES):
            right_side = linear - shift
            for fit in going:
                face, own = active[fit].nonzero()[0], coef[fit]
                own.fill(0.0)
                if face.size:
                    system = stack[fit].take(face, 0).take(face, 1)
                    _, own[face], singular = dposv(system.T, right_side[fit].take(face), 1, 1, 1)
                    if singular:
                        failed.add(fit)
            pull = linear - _times(stack, coef)
            wrong = np.where(active, coef * shift < 0, np.abs(pull) > limit)
            going = np.logical_or.reduce(wrong, axis=1).nonzero()[0].tolist()
            if not going:
                break
            active ^= wrong
            shift = np.where(wrong, np.copysign(l1 * active, pull), shift)
        return coef, failed.union(going)


def _times(stack: FloatArray, vectors: FloatArray) -> FloatArray:
    return (stack @ vectors[:, :, None])[:, :, 0]
