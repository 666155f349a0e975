"""The automatic basis: the controls, with the curves and interactions that a fit missed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.estimators.arms.sharing import lasso_fits
from dcalreg.estimators.flexible.responses import (
    Response,
    control_values,
    promising_controls,
    responses,
)
from dcalreg.estimators.least_squares import NOTHING_LEFT
from dcalreg.estimators.setting import Learnt, Setting
from dcalreg.nuisance.crossfit import Regression
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.flexible.search import Effort, Residuals, search_terms
from dcalreg.nuisance.flexible.terms import ARM, HINGE, LINE, Factor, Inputs, Knots, Term
from dcalreg.nuisance.weak_directions import with_weak_directions

_EFFORT = Effort(rounds=20, knots=48, parents=12, candidates=18)
# A control that is curved anywhere gets hinges at these quantiles, for what the search left.
_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_ROWS_PER_COLUMN = 10
_LEAST_SLOPE = 0.05


def with_learnt_basis(setting: Setting, regressions: Sequence[Regression]) -> Setting:
    """Fit the formula's lassos, and add the terms that their residuals call for to the features."""
    if not setting.options.flexible:
        return setting
    fits = lasso_fits(setting, regressions)
    wanted = responses(setting, fits)
    positions = promising_controls(
        setting,
        [fit.selected for response in wanted for fit in response.fits],
        [(each.observed - each.fitted) * (each.weights > 0) for each in wanted],
    )
    controls = control_values(setting, positions)
    learnt = Learnt({fit.regression.name: fit for fit in fits}, controls)
    if not positions.size:
        return replace(setting, learnt=learnt)
    tasks = [(each.arms, _residuals(setting, each)) for each in wanted]
    searched = setting.workers.map(_search, controls, tasks, "Basis")
    # Each arm has its own coefficients, so a term's arm adds nothing.
    terms = [tuple(f for f in term if f.kind != ARM) for found in searched for term in found]
    terms = [t for t in dict.fromkeys(terms) if len(t) > 1 or (t and _is_curve(t[0], controls))]
    curved = sorted({f.column for term in terms for f in term if _is_curve(f, controls)})
    for quantile in sorted(_QUANTILES, key=lambda each: abs(each - 0.5)):
        terms += [(Factor(HINGE, j, float(np.quantile(controls[j], quantile))),) for j in curved]
    terms = list(dict.fromkeys(terms))[: controls.shape[1] // _ROWS_PER_COLUMN]
    if not terms:
        return replace(setting, learnt=learnt)
    features = _extended(
        setting, Inputs(controls).values(terms), positions[[t[0].column for t in terms]]
    )
    return replace(
        setting,
        features=features,
        least_squares=setting.least_squares.spanning(features),
        learnt=replace(learnt, n_terms=len(terms)),
    )


def _search(controls: FloatArray, arms: IntArray | None, residuals: Residuals) -> list[Term]:
    return search_terms(Inputs(controls, arms), Knots(controls, _EFFORT.knots), residuals, _EFFORT)


def _is_curve(factor: Factor, controls: FloatArray) -> bool:
    values = controls[factor.column]
    return factor.kind != LINE and bool(((values > values.min()) & (values < values.max())).any())


def _residuals(setting: Setting, response: Response) -> Residuals:
    """On the scale of the link's index, where the lasso will add the terms."""
    link = response.link
    slope = link.slope_at(response.fitted)
    slope = np.maximum(slope, _LEAST_SLOPE * np.average(slope, weights=response.weights))
    return Residuals(
        (response.observed - response.fitted) / slope,
        response.weights * slope,
        setting.features.clusters,
        setting.least_squares.take_out,
        setting.least_squares.n_spare / slope.size,
    )


def _extended(setting: Setting, columns: FloatArray, controls: IntArray) -> Features:
    features, mass = setting.features, setting.features.mass
    columns -= (columns @ mass)[:, None]
    before = np.sqrt(columns**2 @ mass)
    columns = setting.least_squares.take_out(columns)
    spread = np.sqrt(columns**2 @ mass)
    varies = spread > NOTHING_LEFT * before
    own = features.take_columns(np.flatnonzero(~features.derived | (features.control < 0)))
    standardised = columns[varies] / spread[varies, None]
    return with_weak_directions(own.extended(standardised, controls[varies], free=False))
