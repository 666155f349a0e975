"""The specification check: how far curves and interactions that a formula lacks move an effect."""

from dataclasses import dataclass, replace

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.estimators.flexible.responses import control_values, promising_controls
from dcalreg.estimators.output import Fit, Specification
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.flexible.search import Effort, Residuals, search_terms
from dcalreg.nuisance.flexible.terms import ARM, Inputs, Knots, Term

_EFFORT = Effort(rounds=3, knots=12, parents=6, candidates=12)
# Terms are sought on this many rows, or this share if that is more, and then fitted on all.
_SEARCHED_ROWS = 5000
_SEARCHED_SHARE = 0.04
_MOST_TERMS = 24
_NAMED = 3


@dataclass(frozen=True)
class Arms:
    """Each row's arm, and the weight of its outcome in each arm in k effects, (k, arms, n)."""

    codes: IntArray
    targets: FloatArray


def with_specification(
    setting: Setting, fit: Fit, fitted: FloatArray, causes: Arms | FloatArray
) -> Fit:
    """Search the residuals, and add what fitting the terms would do to each effect.

    ``fitted`` is the controls' part of the outcome. ``causes`` are the arms or, in the linear
    models, what the controls leave of the treatments, shape (k, n).
    """
    if not setting.checks_specification:
        return fit
    assert fit.residuals is not None and fit.representers is not None
    features, residual, representers = setting.features, fit.residuals, fit.representers.T
    mass, take_out = features.mass, setting.least_squares.take_out
    codes = causes.codes if isinstance(causes, Arms) else None
    positions = promising_controls(setting, [each.selected for each in fit.fits], [residual])
    terms, positions = _search(setting, positions, codes, residual)
    inputs = Inputs(control_values(setting, positions), codes)
    # The square of the fit is always tried, as in Ramsey's test.
    centred = fitted - mass @ fitted
    square = (centred / (np.abs(centred).max() or 1.0)) ** 2
    levels = [] if inputs.arms is None else range(1, inputs.arms.max() + 1)

    def design(arms: IntArray | None) -> FloatArray:
        dummies = [arms == code for code in levels]
        return np.vstack(
            [replace(inputs, arms=arms).values(terms), square, *dummies, inputs.controls]
        )

    columns = take_out(design(inputs.arms))
    regression = _Regression(columns, len(terms) + 1, mass)
    if isinstance(causes, Arms):
        coef = regression.coefficients(residual[None])[0]
        missed, targets = regression.fit(coef), causes.targets
        gaps = -(representers * mass) @ regression.columns.T
        effects: FloatArray = np.zeros(representers.shape)
        for code in range(targets.shape[1]):
            scenario = regression.centred(design(np.full(mass.size, code)))
            gaps += (targets[:, code] * mass) @ scenario.T
            values = coef @ scenario
            effects += targets[:, code] * values
        shifts, parts = gaps @ coef, gaps * coef
        sampling = effects - representers * missed
        influence: FloatArray = (
            sampling - (sampling @ mass)[:, None] + regression.influence(gaps) * (residual - missed)
        )
    else:
        # The representers lose their part in the terms, as if those had been among the controls.
        left: FloatArray = representers - regression.fit(regression.coefficients(representers))
        left = np.linalg.solve((left * mass) @ causes.T, (representers * mass) @ causes.T @ left)
        shifts = (left - representers) @ (mass * residual)
        after = residual - shifts @ causes
        coef = regression.coefficients(after[None])[0]
        parts = (representers * mass) @ regression.columns.T * coef
        influence = left * (after - regression.fit(coef)) - representers * residual
    estimates = replace(
        fit.effects, params=shifts, influence=(influence * features.weights).T, classical=None
    )
    if fit.effects.classical is not None:
        estimates = replace(
            estimates, classical=estimates.influence.T @ estimates.influence / mass.size**2
        )
    names = tuple(_behind(setting, terms, positions, row) for row in parts)
    return replace(fit, specification=Specification(estimates, names))


class _Regression:
    """Least squares on columns (k, n), less the fit that those after the first few make alone."""

    def __init__(self, columns: FloatArray, n_first: int, mass: FloatArray) -> None:
        self._mass, self._mean = mass, (columns @ mass)[:, None]
        spread = np.sqrt((columns - self._mean) ** 2 @ mass)[:, None]
        self._scale = np.where(spread > 1e-7, spread, np.inf)
        self.columns = self.centred(columns)
        gram = (self.columns * mass) @ self.columns.T
        self._inverse = np.linalg.pinv(gram, 1e-9, hermitian=True)
        rest = gram[n_first:, n_first:]
        self._inverse[n_first:, n_first:] -= np.linalg.pinv(rest, 1e-9, hermitian=True)

    def centred(self, columns: FloatArray) -> FloatArray:
        return (columns - self._mean) / self._scale

    def coefficients(self, responses: FloatArray) -> FloatArray:
        return (responses * self._mass) @ self.columns.T @ self._inverse

    def fit(self, coef: FloatArray) -> FloatArray:
        return coef @ self.columns

    def influence(self, combinations: FloatArray) -> FloatArray:
        """Each row's weight in some combinations of the coefficients."""
        return combinations @ self._inverse @ self.columns


def _search(
    setting: Setting, positions: IntArray, arms: IntArray | None, residual: FloatArray
) -> tuple[list[Term], IntArray]:
    """The terms, and the positions of the controls that they use, to which their columns refer."""
    if not positions.size:
        return [], positions
    features, n, rows = setting.features, residual.size, None
    fitted = setting.least_squares
    kept = fitted.n_spare / n
    residuals = Residuals(residual, features.weights, features.clusters, fitted.take_out, kept)
    if n > _SEARCHED_ROWS:
        # Fixed effects cannot be taken out of a sample of rows, which only costs the search power.
        count = max(_SEARCHED_ROWS, int(_SEARCHED_SHARE * n))
        rows = np.sort(np.random.default_rng(0).choice(n, count, replace=False))
        clusters = [codes[rows] for codes in features.clusters]
        residuals = Residuals(residual[rows], features.weights[rows], clusters, np.asarray, kept)
        arms = None if arms is None else arms[rows]
    controls = control_values(setting, positions, rows)
    terms = search_terms(Inputs(controls, arms), Knots(controls, _EFFORT.knots), residuals, _EFFORT)
    terms = terms[:_MOST_TERMS]
    used = sorted({factor.column for term in terms for factor in term if factor.kind != ARM})
    return [
        tuple(f if f.kind == ARM else f._replace(column=used.index(f.column)) for f in term)
        for term in terms
    ], positions[used]


def _behind(
    setting: Setting, terms: list[Term], positions: IntArray, parts: FloatArray
) -> tuple[str, ...]:
    """The controls in the terms that contribute most to a shift."""
    totals = np.zeros(positions.size)
    for term, part in zip(terms, parts, strict=False):
        totals[list({factor.column for factor in term if factor.kind != ARM})] += part
    order = np.argsort(-np.abs(totals), kind="stable")[:_NAMED]
    large = order[np.abs(totals[order]) > np.abs(totals).max(initial=0.0) / 5]
    return tuple(setting.control_names[positions[j]] for j in large)
