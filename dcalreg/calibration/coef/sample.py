"""The main sample of program 9: its test functions, their tolerances, and its padding."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.nuisance.features import Features
from dcalreg.solvers.matrix import Matrix, side_by_side, squared_totals

_FIRST_PADDING = 16
_PADDING_GROWTH = 8
# The padding stops at this many columns or entries, so that tall data never need n x n.
_MOST_PADDING = 1024
_MOST_PADDING_ENTRIES = 2**24


@dataclass(frozen=True)
class Balancing:
    """Test functions on the main rows, with their norms, and their tolerances in those norms.

    ``design`` has the columns whose coefficients may move: the controls, then any synthetic ones.
    ``tolerance`` is that of constraints 9b and 9c, before any allowance for clusters.
    """

    design: Matrix
    tests: Matrix
    scale: FloatArray
    bound: FloatArray
    tolerance: float


@dataclass(frozen=True)
class MainSample:
    """The rows on which program 9 is solved, and what it must balance there.

    Attributes
    ----------
    mass
        The rows' sampling weights, summing to one.
    exact
        The controls whose moments must be zero.
    factors
        Each multiplies the controls to give test functions of constraint 9b.
    corrections
        The solutions of program 6, for constraint 9c.
    seed
        For the synthetic covariates.
    fits
        Outcome fits that are balanced exactly, which undoes their shrinkage.
    tightening, easing
        Multiply the controls' own tolerance, and that of their products with the factors.
    pads
        Whether synthetic covariates may be added.
    """

    controls: Matrix
    mass: FloatArray
    exact: BoolArray
    factors: Sequence[FloatArray]
    corrections: Sequence[FloatArray]
    clusters: Sequence[IntArray]
    seed: int
    fits: Sequence[FloatArray] = ()
    tightening: float = 1.0
    easing: float = 1.0
    pads: bool = True

    @classmethod
    def of(
        cls,
        features: Features,
        main: BoolArray,
        factors: Sequence[FloatArray],
        corrections: Sequence[FloatArray],
        clusters: Sequence[IntArray],
        seed: int,
    ) -> "MainSample":
        """``factors`` and ``clusters`` cover all rows, and ``corrections`` the main ones."""
        # An exact intercept would rule out every initial fit. It is so only beside exact controls,
        # whose balance would otherwise depend on their origins, or when there are no controls.
        exact = features.free & (features.free[1:].any() or features.free.size == 1)
        return cls(
            features.matrix.take_rows(np.flatnonzero(main)),
            features.mass[main] / (features.mass @ main),
            exact,
            [factor[main] for factor in factors],
            corrections,
            [codes[main] for codes in clusters],
            seed,
        )

    def paddings(self, constant: float, residual: FloatArray) -> Iterator[Balancing]:
        """The program without synthetic covariates, then with more and more of them.

        Tolerances are ``constant * sqrt(log(count) / n)``. ``residual`` shows how much clusters
        add to the noise of each moment.
        """
        n, p = self.controls.shape
        most = max(min(n - p, _MOST_PADDING, _MOST_PADDING_ENTRIES // n), 0) if self.pads else 0
        count = 0
        while count < most:
            yield self._balancing(count, constant, residual)
            count = max(_FIRST_PADDING, _PADDING_GROWTH * count)
        yield self._balancing(most, constant, residual)

    def _balancing(self, n_synthetic: int, constant: float, residual: FloatArray) -> Balancing:
        (n, p), mass = self.controls.shape, self.mass
        n_products = max(p * len(self.factors), 2)
        narrow, wide = constant * np.sqrt(np.log([n_products, max(n_products, n)]) * (mass @ mass))
        synthetic = np.random.default_rng(self.seed).uniform(-1, 1, (n_synthetic, n))
        has_constant, varying = _distinct(self.factors, mass)
        corrections = [_unit_norm(each, mass) for each in self.corrections if each.any()]
        centred = (
            each - mass @ each for each in self.fits if np.ptp(each) > 1e-9 * np.abs(each).max()
        )
        fits = [_unit_norm(each, mass) for each in centred]
        tests = side_by_side(
            [
                self.controls,
                synthetic,
                *(self.controls.scale_rows(factor) for factor in varying),
                np.reshape([*corrections, *fits], (-1, n)),
            ]
        )
        bound = np.full(tests.shape[1], narrow)
        # With a constant factor, 9b is 9d for the controls, and its tolerance is the smaller.
        bound[p if has_constant else 0 : p + n_synthetic] = wide
        bound[:p] *= self.tightening
        bound[p + n_synthetic : p + n_synthetic + p * len(varying)] *= self.easing
        bound[:p][self.exact] = bound[bound.size - len(fits) :] = 0.0
        bound *= self._cluster_allowance(tests, mass * residual)
        scale = np.maximum(np.sqrt(tests.squares(mass)), 1e-6)
        return Balancing(side_by_side([self.controls, synthetic]), tests, scale, bound, narrow)

    def _cluster_allowance(self, tests: Matrix, terms: FloatArray) -> FloatArray:
        """Each moment's clustered standard error over its plain one, and at least one."""
        ratio = np.ones(tests.shape[1])
        for codes in self.clusters:
            plain = tests.squares(terms**2) + 1e-12 * (terms @ terms)
            ratio = np.maximum(ratio, squared_totals(tests, terms, codes) / plain)
        return np.sqrt(ratio)


def _unit_norm(values: FloatArray, mass: FloatArray) -> FloatArray:
    values = values / np.abs(values).max()
    return values / np.sqrt(mass @ values**2)


def _distinct(factors: Sequence[FloatArray], mass: FloatArray) -> tuple[bool, list[FloatArray]]:
    """Whether any factor is constant, and the others, less those that repeat a constraint."""
    kept: list[FloatArray] = [np.ones(mass.size)]
    has_constant = False
    for factor in (_unit_norm(each, mass) for each in factors if each.any()):
        repeats = [abs(mass @ (factor * other)) > 1 - 1e-14 for other in kept]
        has_constant |= bool(repeats[0])
        if not any(repeats):
            kept.append(factor)
    return has_constant, kept[1:]
