"""Which code serves each ``method`` and ``calibration``."""

from collections.abc import Callable
from functools import partial

from dcalreg.estimators.arb import arb_experiment
from dcalreg.estimators.calibrated_mean import calibrated_means
from dcalreg.estimators.experiment import Experiment, ExperimentFit, fit_experiment
from dcalreg.estimators.gformula import gformula_experiment
from dcalreg.estimators.hdcbps import hdcbps_means
from dcalreg.estimators.ipw import ipw_experiment
from dcalreg.estimators.linear import LinearFit, LinearSystem, fit_linear
from dcalreg.estimators.rcal import rcal_experiment
from dcalreg.estimators.rotated import rotated_experiment, rotated_linear
from dcalreg.estimators.setting import Setting
from dcalreg.estimators.tmle import targeted_means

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
    if setting.recipe.calibration == "coef":
        return rotated_experiment(setting, experiment)
    return _METHODS[setting.recipe.method](setting, experiment)


def estimate_linear(setting: Setting, system: LinearSystem) -> LinearFit:
    if setting.recipe.calibration == "coef":
        return rotated_linear(setting, system)
    return fit_linear(setting, system)
