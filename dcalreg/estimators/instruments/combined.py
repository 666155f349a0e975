"""The course of a fit that first combines its instruments, and then calibrates the result."""

from dataclasses import replace
from functools import partial

import numpy as np

from dcalreg.design.messages import listing
from dcalreg.design.record import Instruments
from dcalreg.errors import WeakInstrumentWarning
from dcalreg.estimators.instruments.learnt import learn_instrument
from dcalreg.estimators.instruments.two_stage import FirstStage
from dcalreg.estimators.linear.system import LinearSystem, absorbed_system, fit_independent
from dcalreg.estimators.output import Fit
from dcalreg.estimators.pliv import instrumented_linear
from dcalreg.estimators.setting import Setting, Variable
from dcalreg.nuisance.links import IDENTITY

# Beyond this many values of the instruments, their fits by row would outweigh all else.
_MOST_ENTRIES_BY_ROW = 2**24


def fit_combined(
    setting: Setting, observed: LinearSystem, given: Instruments, treatments: tuple[str, ...]
) -> Fit:
    """``observed`` has the outcome and endogenous treatments, and any exogenous regressors."""
    system, options = absorbed_system(setting, observed, treatments)[0], setting.options
    learner = options.learners.get("instrument_learner")

    def fit_with(values: list, n_terms: float | None) -> Fit:
        instruments = tuple(
            Variable(
                f"{v.name} (first stage)", np.array(each), IDENTITY, learner, "instrument_learner"
            )
            for v, each in zip(observed.outcomes[1:], values, strict=True)
        )
        combined = replace(observed, regressors=instruments + observed.regressors)
        estimator = partial(instrumented_linear, treatments=treatments, n_terms=n_terms)
        return fit_independent(setting, combined, treatments, estimator)

    if options.iv_method == "lasso":
        learnt = [learn_instrument(setting, system, each, given) for each in system.outcomes[1:]]
        kept = {name for each in learnt for name in each.report.mostly_kept}
        if len(kept) < len(learnt) and all(each.report.mostly_kept for each in learnt):
            setting.caution(
                f"The first stages of {len(learnt)} treatments kept only {listing(sorted(kept))} "
                "among them, so the effects may not be identified. Drop a treatment.",
                WeakInstrumentWarning,
                "fewer instruments than treatments were kept",
            )
        fit = fit_with([each.values for each in learnt], max(each.n_terms for each in learnt))
        return replace(fit, fits=(*(each.report for each in learnt), *fit.fits))
    stage = FirstStage.of(setting, system, given)
    fit = stage.completed(fit_with(list(stage.instruments()), None))
    is_small = setting.features.n_rows * len(given.names) <= _MOST_ENTRIES_BY_ROW
    return _with_own_fits(fit, stage, given) if options.iv_method == "2sls" and is_small else fit


def _with_own_fits(fit: Fit, stage: FirstStage, given: Instruments) -> Fit:
    """Each instrument's fit and residual by row, under the names that a few instruments get."""
    controls, values = stage.projection.controls, given.dense().values.T
    residuals = dict(zip(given.names, (controls.leave(values) / controls.root).T, strict=True))
    if (within := controls.setting.least_squares.within) is not None:
        values = within(values)
    means = {name: each - residuals[name] for name, each in zip(given.names, values, strict=True)}
    nuisance = {f"E[{name}]{end}": means[name] for name in means for end in ("", " calibrated")}
    return replace(
        fit,
        nuisance={**fit.nuisance, **nuisance},
        weights={**dict(zip(fit.propensity, fit.weights.values(), strict=True)), **residuals},
        propensity={**fit.propensity, **means},
    )
