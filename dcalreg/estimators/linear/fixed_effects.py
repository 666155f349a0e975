"""Takes the fixed effects out of a linear system and its controls (Frisch, Waugh and Lovell)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray
from dcalreg.errors import DataError
from dcalreg.estimators.linear.regression import LinearSystem
from dcalreg.estimators.setting import Setting, Variable
from dcalreg.solvers.matrix import DenseMatrix
from dcalreg.solvers.within import Within

# Less than this share of a column's standard deviation, after absorbing, is rounding.
_NOTHING_LEFT = 1e-7
_LARGEST_DENSE_COPY = 2**28


def check_absorbable(controls: FloatArray | sparse.csc_array) -> None:
    n, p = controls.shape
    if sparse.issparse(controls) and n * p > _LARGEST_DENSE_COPY:
        raise DataError(
            f"Absorbing fixed effects would turn these {p:,} sparse controls into a dense "
            f"{8 * n * p / 2**30:.1f} GiB. Absorb the large factors among the controls too."
        )


def absorbed_system(
    setting: Setting, system: LinearSystem, factors: Sequence[IntArray]
) -> tuple[Setting, LinearSystem]:
    """The same problem within the fixed effects. With none, it only checks that variables vary."""
    features = setting.features
    codes = [np.unique(factor, return_inverse=True)[1] for factor in factors]
    within = Within(codes, features.weights) if codes else None

    def absorbed(variable: Variable) -> Variable:
        if np.ptp(variable.values) == 0:
            raise DataError(f"{variable.name!r} takes only one value. Use rows where it varies.")
        if within is None:
            return variable
        centred = variable.values - features.mass @ variable.values
        values = within(centred[None])[0]
        if np.linalg.norm(values) <= _NOTHING_LEFT * np.linalg.norm(centred):
            raise DataError(
                f"{variable.name!r} does not vary within the fixed effects, so absorbing them "
                "leaves nothing to estimate from. Absorb fewer."
            )
        return replace(variable, values=values)

    system = LinearSystem(
        tuple(map(absorbed, system.outcomes)), tuple(map(absorbed, system.regressors)), within
    )
    if within is None:
        return setting, system
    by_column = np.ascontiguousarray(within(features.matrix.to_array().T))
    spread = np.sqrt(DenseMatrix(by_column).squares(features.mass))
    by_column /= np.where(spread > _NOTHING_LEFT, spread, np.inf)[:, None]
    by_column[0] = 1.0
    features = replace(features, matrix=DenseMatrix(by_column))
    return replace(setting, features=features), system
