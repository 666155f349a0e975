"""Which code serves each ``method`` and ``calibration``."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dcalreg.errors import DataError
from dcalreg.estimators.arms.calibrated_mean import calibrated_means
from dcalreg.estimators.arms.experiment import Experiment, ExperimentFit, fit_experiment
from dcalreg.estimators.coef.pooled import pooled_means
from dcalreg.estimators.coef.rotated import rotated_experiment, rotated_linear
from dcalreg.estimators.linear.regression import LinearFit, fit_linear
from dcalreg.estimators.linear.selection import double_selection
from dcalreg.estimators.linear.system import LinearSystem
from dcalreg.estimators.rank import dependencies
from dcalreg.estimators.rivals.arb import arb_experiment
from dcalreg.estimators.rivals.gformula import gformula_experiment
from dcalreg.estimators.rivals.hdcbps import hdcbps_means
from dcalreg.estimators.rivals.ipw import ipw_experiment
from dcalreg.estimators.rivals.rcal import rcal_experiment
from dcalreg.estimators.rivals.tmle import targeted_means
from dcalreg.estimators.setting import Setting

# A method that starts from the usual initial fits is an ArmMethod. The others make their own.
_METHODS: dict[str, Callable[[Setting, Experiment], ExperimentFit]] = {
    "dcal": partial(fit_experiment, method=calibrated_means),
    "scal": partial(fit_experiment, method=calibrated_means),
    "aipw": partial(fit_experiment, method=calibrated_means),
    "tmle": partial(fit_experiment, method=targeted_means),
    "hdcbps": partial(fit_experiment, method=hdcbps_means),
    "ipw": ipw_experiment,
    "gformula": gformula_experiment,
    "arb": arb_experiment,
    "rcal": rcal_experiment,
}


def estimate_means(setting: Setting, experiment: Experiment) -> ExperimentFit:
    arms = experiment.arms
    dummies = (arms.codes == np.arange(1, len(arms.levels))[:, None]).astype(float)
    if dependencies(setting, dummies, dummies):
        raise DataError(
            f"The controls determine who has each level of {arms.name!r}: it can be reproduced "
            "from the controls, so the arms have no counterparts. Remove those that define it."
        )
    if setting.options.rotates:
        return rotated_experiment(setting, experiment)
    if setting.options.calibration == "coef":
        return fit_experiment(setting, experiment, pooled_means)
    return _METHODS[setting.options.method](setting, experiment)


def estimate_linear(setting: Setting, system: LinearSystem) -> tuple[Setting, LinearFit]:
    """The fit, and the setting with the controls that were learnt or selected for it."""
    if setting.options.method == "pds":
        return double_selection(setting, system)
    if setting.options.calibration == "coef":
        return setting, rotated_linear(setting, system)
    return fit_linear(setting, system)
