"""Programs 6 and 9 with cross-fitted initial fits, and one program 9 on all rows."""

from dataclasses import replace

import numpy as np

from dcalreg.calibration.coef.program import attainable_tightening, calibrate_propensity
from dcalreg.calibration.coef.sample import MainSample
from dcalreg.estimators.arms.arm import Arm, ArmMeans, augmented_means
from dcalreg.estimators.arms.calibrated_mean import outcome_corrections
from dcalreg.estimators.coef.rotated import moment_factors
from dcalreg.estimators.options import FitOptions
from dcalreg.estimators.setting import report_program
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Splits

# What balance is worth, as in the convex weights' `imbalance_price`.
_PRICE = 0.02
# Below this share of the paper's tolerance, balance is already far finer than sampling noise.
_TIGHTEST = 0.5
# The controls' products with the fits outnumber the coefficients that can move, and at the paper's
# tolerance they force spiky weights.
_EASING = 2.0
# A logit's coefficients cannot reach all that free weights can, so these multiples are tried.
# Synthetic covariates are slow and add only noise, so they come last.
_LOOSENINGS = (1.0, 1.5, 2.5)
# Later steps would shorten the move by a few per cent, and leave the estimate as it is.
_PATIENCE = 6


def pooled_means(features: Features, arm: Arm, options: FitOptions, splits: Splits) -> ArmMeans:
    """One arm's means. The intercept and the outcome's fit are balanced exactly."""
    corrections, programs = outcome_corrections(features, arm, options, splits)
    everywhere = np.ones(features.n_rows, dtype=bool)
    sample = MainSample.of(
        features,
        everywhere,
        moment_factors(features, arm),
        corrections,
        splits.blocks,
        options.seed,
    )
    sample = replace(sample, exact=features.free, fits=[arm.outcomes[0].mean], easing=_EASING)
    share = float(features.mass @ arm.members)
    least, others = (options.tuning.least_chance(each) for each in (share, 1 - share))
    chance, cap = np.minimum(arm.chance, 1 - others), options.tuning.max_weight or 1 / least
    attainable = attainable_tightening(sample, arm.members, 1 / chance, cap, _PRICE)
    sample = replace(sample, tightening=1.0 if attainable is None else max(attainable, _TIGHTEST))
    for loosening in _LOOSENINGS:
        solved = calibrate_propensity(
            replace(sample, pads=loosening == _LOOSENINGS[-1]),
            arm.members,
            arm.link.index(chance),
            arm.link,
            tolerance=options.tuning.balance_tolerance * loosening,
            max_weight=cap,
            trimmed=chance,
            patience=_PATIENCE,
            weights_exist=attainable is not None and options.tuning.balance_tolerance >= 1,
        )
        if solved.status != "infeasible":
            break
    weights = np.zeros(features.n_rows)
    weights[arm.members] = solved.values
    reports = (*programs, report_program("coef", arm.subject, solved))
    fitted = arm.fitted + corrections
    return augmented_means(features, arm, fitted, weights, options.sample_target, reports)
