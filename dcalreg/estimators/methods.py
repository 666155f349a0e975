"""Which code serves each ``method`` and ``calibration``."""

from dcalreg.estimators.calibrated_mean import calibrated_means
from dcalreg.estimators.experiment import ArmMethod, Experiment, ExperimentFit, fit_experiment
from dcalreg.estimators.linear import LinearFit, LinearSystem, fit_linear
from dcalreg.estimators.rotated import rotated_experiment, rotated_linear
from dcalreg.estimators.setting import Setting

_ARM_METHODS: dict[str, ArmMethod] = {
    "dcal": calibrated_means,
    "scal": calibrated_means,
    "aipw": calibrated_means,
}


def estimate_means(setting: Setting, experiment: Experiment) -> ExperimentFit:
    if setting.recipe.calibration == "coef":
        return rotated_experiment(setting, experiment)
    return fit_experiment(setting, experiment, _ARM_METHODS[setting.recipe.method])


def estimate_linear(setting: Setting, system: LinearSystem) -> LinearFit:
    if setting.recipe.calibration == "coef":
        return rotated_linear(setting, system)
    return fit_linear(setting, system)
