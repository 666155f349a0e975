"""Other libraries' solvers behind one signature, each by its quickest public route."""

from collections.abc import Callable

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.calibration.operator import Program

# Coefficients (levels, p) and intercepts (levels,).
Path = tuple[FloatArray, FloatArray]


def _sklearn_path(X: FloatArray, y: FloatArray, levels: FloatArray, logit: bool) -> Path:
    from sklearn.linear_model import LogisticRegression, lasso_path

    if not logit:
        centre = X.mean(axis=0)
        coef = lasso_path(X - centre, y - y.mean(), alphas=levels)[1].T
        return coef, y.mean() - coef @ centre
    # liblinear cannot start warm, and still beats saga, which can.
    by_row = np.ascontiguousarray(X)
    fits = [
        LogisticRegression(
            C=1 / (level * y.size), l1_ratio=1, solver="liblinear", intercept_scaling=10.0
        ).fit(by_row, y)
        for level in levels
    ]
    return np.vstack([fit.coef_ for fit in fits]), np.hstack([fit.intercept_ for fit in fits])


def _glum_path(X: FloatArray, y: FloatArray, levels: FloatArray, logit: bool) -> Path:
    from glum import GeneralizedLinearRegressor

    # glum compares alpha with 0, which fails for an array.
    family, alphas = "binomial" if logit else "normal", levels.tolist()
    fit = GeneralizedLinearRegressor(family=family, l1_ratio=1, alpha=alphas, alpha_search=True)
    fit.fit(X, y)
    return fit.coef_path_, fit.intercept_path_


def _skglm_path(X: FloatArray, y: FloatArray, levels: FloatArray, logit: bool) -> Path:
    from skglm.datafits import Logistic, Quadratic
    from skglm.penalties import L1
    from skglm.solvers import AndersonCD, GramCD, ProxNewton

    n, p = X.shape
    if not logit and n > p:
        centre = X.mean(axis=0)
        centred, gram_solver, fits = X - centre, GramCD(fit_intercept=False), [np.zeros(p)]
        for level in levels:
            fits.append(
                gram_solver.solve(centred, y - y.mean(), None, L1(level), fits[-1].copy())[0]
            )
        return np.array(fits[1:]), y.mean() - np.array(fits[1:]) @ centre
    solver, datafit = (ProxNewton(), Logistic()) if logit else (AndersonCD(), Quadratic())
    response, fits = 2 * y - 1 if logit else y, [np.zeros(p + 1)]
    for level in levels:
        start = fits[-1].copy()
        index = X @ start[:p] + start[p]
        fits.append(solver.solve(X, response, datafit, L1(level), start, index)[0])
    path = np.array(fits[1:])
    return path[:, :p], path[:, p]


PATHS = {"sklearn": _sklearn_path, "glum": _glum_path, "skglm": _skglm_path}


def daqp_solver(program: Program) -> Callable[[], FloatArray]:
    """A function that solves the program, whose variables are x, eta and the slacks."""
    import daqp

    n, q = program.tests.shape
    moments = (program.tests.to_array() / program.scale).T * program.mass
    slacks = np.diag(program.give)[:, program.give > 0]
    target, extra = program.target / program.scale, 1 + slacks.shape[1]
    below = np.column_stack([moments, -program.share, -slacks])
    above = np.column_stack([moments, program.share, slacks])
    # A moment with no tolerance but its own slack is one equality, not two inequalities.
    equal = (program.share == 0) & (program.bound == 0)
    rows = np.vstack([below, above[~equal]])
    n_above, free = q - np.count_nonzero(equal), np.full(extra, np.inf)
    upper = np.r_[np.full(n, program.upper), free, target + program.bound, np.full(n_above, np.inf)]
    lower = np.r_[
        np.full(n, program.lower),
        -free,
        np.where(equal, target, -np.inf),
        (target - program.bound)[~equal],
    ]
    sense = np.r_[np.zeros(n + extra), 5 * equal, np.zeros(n_above)].astype(np.intc)
    curvature = np.r_[program.mass / program.gain, np.ones(extra)]
    hessian, linear = np.diag(curvature), -curvature * np.r_[program.centre, np.zeros(extra)]

    def solve() -> FloatArray:
        values, _, status, _ = daqp.solve(hessian, linear, rows, upper, lower, sense)
        if status != 1:
            raise RuntimeError(f"DAQP ended with status {status}.")
        return values[:n]

    return solve
