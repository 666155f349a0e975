"""The initial fits: lassos and outside learners, or with "auto" a stack of flexible fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.estimators.arms.sharing import lasso_fits
from dcalreg.estimators.flexible.responses import Response, responses
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.crossfit import Prediction, Regression
from dcalreg.nuisance.flexible.boosting import boost
from dcalreg.nuisance.flexible.stack import stack_shares
from dcalreg.nuisance.folds import Folds
from dcalreg.nuisance.links import LOGIT

_MOST_BOOSTED_FOLDS = 5


def initial_predictions(setting: Setting, regressions: Sequence[Regression]) -> list[Prediction]:
    """With "auto", the setting must be one that `with_learnt_basis` made for these regressions."""
    learnt = setting.learnt
    if learnt is None:
        return lasso_fits(setting, regressions)
    plain = [learnt.fits[regression.name] for regression in regressions]
    wanted = [each for each in regressions if each.option in setting.options.flexible]
    rich = [learnt.fits[regression.name] for regression in wanted]
    if learnt.n_terms:
        rich = lasso_fits(setting, wanted, share=True)
    # Trees cannot see through fixed effects.
    boosted = [] if setting.least_squares.factors else _boosted(setting, responses(setting, rich))
    others = [*(("basis lasso", fit) for fit in rich), *(("boosting", fit) for fit in boosted)]
    stacks = []
    for fit in plain:
        candidates = {fit.learner: fit}
        candidates |= {kind: f for kind, f in others if f.regression.name == fit.regression.name}
        is_stacked = len(candidates) > 1 and fit.learner != "constant"
        stacks.append(_stacked(setting, candidates) if is_stacked else fit)
    return stacks


def _boosted(setting: Setting, wanted: list[Response]) -> list[Prediction]:
    assert setting.learnt is not None
    if not setting.learnt.controls.size:
        return []
    options, repeats = setting.options, setting.splits.repeats
    # The lassos' default repeats would only make the trees slower.
    repeats = repeats if options.n_rep or options.folds is not None else repeats[:1]
    all_folds = [
        split.folds if split.validation is None else _few(split.validation) for split in repeats
    ]
    tasks = [(response, folds) for response in wanted for folds in all_folds]
    done = iter(setting.workers.map(_boost, setting.learnt.controls, tasks, "Boosting"))
    fits = []
    for response in wanted:
        means = np.mean([next(done) for _ in all_folds], axis=0)
        fits += [replace(fit, mean=mean) for fit, mean in zip(response.fits, means, strict=True)]
    return fits


def _few(folds: Folds) -> Folds:
    """Merge the folds that left out one cluster each. A grid stays as it is."""
    is_grid = np.count_nonzero(~folds.trains_on) > folds.count
    return folds if is_grid else Folds.from_labels(folds.labels % _MOST_BOOSTED_FOLDS)


def _boost(controls: FloatArray, response: Response, folds: Folds) -> FloatArray:
    """Each arm's fitted mean, once trees with the arm as an input have improved on it."""
    link, table = response.link, controls.T
    if link.name == "probit":
        link = replace(LOGIT, origin=link.origin, unit=link.unit)
    scenarios = [table]
    if response.arms is not None:
        dummies = np.eye(len(response.fits))[:, 1:]
        scenarios = [np.hstack([table, np.tile(row, (len(table), 1))]) for row in dummies]
        table = np.hstack([table, dummies[response.arms]])
    observed, start, unit = link.rescaled(response.observed), link.index(response.fitted), 1.0
    if link.name == "identity":
        # The library holds labels in single precision, which must not be spent on origin or units.
        unit = float(np.abs(observed - start).max()) or 1.0
        observed, start = (observed - start) / unit, np.zeros_like(start)
    added = unit * boost(table, observed, start, response.weights, link.name, folds, scenarios)
    means = np.array([fit.mean for fit in response.fits])
    return np.where(added == 0, means, link.mean(link.index(means) + added))


def _stacked(setting: Setting, candidates: dict[str, Prediction]) -> Prediction:
    fits = list(candidates.values())
    regression = fits[0].regression
    weights = setting.features.weights * (True if regression.rows is None else regression.rows)
    held_out = np.array([fit.held_out(fit.total) for fit in fits])
    shares = stack_shares(regression.response - held_out, weights)

    def mixed(field: str) -> FloatArray:
        values = np.broadcast_arrays(*(getattr(fit, field) for fit in fits))
        return np.tensordot(shares, values, 1)

    return replace(
        fits[1],
        learner="stack",
        mean=mixed("mean"),
        beside=mixed("beside"),
        drift=mixed("drift"),
        selected=mixed("selected"),
        converged=all(fit.converged for fit in fits),
        candidates=tuple(zip(candidates, fits, shares.tolist(), strict=True)),
    )
