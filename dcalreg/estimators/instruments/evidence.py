"""The reduced form of a least-squares first stage, in as much detail as its size allows."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray
from dcalreg.design.limits import check_size
from dcalreg.estimators.instruments.projection import Controls, Projection, Stored
from dcalreg.estimators.options import LEVERAGE_ADJUSTED
from dcalreg.estimators.output import Estimates, ReducedForm, Totals
from dcalreg.estimators.plm import linear_estimates
from dcalreg.estimators.setting import Setting
from dcalreg.solvers.basis import summing

# Up to so many instruments have influence values, and up to so many a coefficient each.
MOST_BY_ROW = 50
MOST_LISTED = 500
_SMALL = 2**20
# A robust Wald test of m instruments keeps its size with this many times m ** 1.5 equal units.
UNITS_FOR_WALD = 30


class Partialled:
    """The instruments less their fit on the controls, as a sum of products that stay sparse."""

    def __init__(self, controls: Controls, instruments: Stored) -> None:
        self._terms = [(instruments, sparse.eye_array(instruments.shape[1], format="csr"))]
        if not isinstance(instruments, np.ndarray):
            bases = controls.basis.thin, controls.basis.dense
            self._terms += [(basis, -(instruments.T @ basis).T) for basis in bases]

    def rows(self, combination: sparse.sparray) -> FloatArray:
        """A sparse matrix times these instruments."""
        return sum(_dense(combination @ matrix @ change) for matrix, change in self._terms)  # type: ignore[return-value]

    def moments(self, columns: FloatArray) -> FloatArray:
        """With columns that the controls have left."""
        return self._terms[0][0].T @ columns

    def products(self, first: sparse.sparray, second: sparse.sparray) -> FloatArray:
        """The cross-products of `rows` for two matrices."""
        if first.shape[0] * self._terms[0][0].shape[1] <= _SMALL:
            return self.rows(first).T @ self.rows(second)
        sides = (
            [(each @ matrix, change) for matrix, change in self._terms] for each in (first, second)
        )
        return sum(_dense(a.T @ (x.T @ y) @ b) for (x, a), (y, b) in product(*sides))  # type: ignore[return-value]


def has_units(setting: Setting) -> bool:
    """Whether the rows or clusters are independent of one another, as a jackknife needs."""
    return len(setting.features.clusters) < 2 and setting.options.cov_type != "HAC"


def needs_rows(controls: Controls, count: int) -> bool:
    """Whether the reduced form must have influence values."""
    setting = controls.setting
    is_plain = has_units(setting) and setting.options.cov_type not in LEVERAGE_ADJUSTED
    return count <= MOST_BY_ROW or not (is_plain and controls.whole)


def reduced_form(
    projection: Projection,
    form: ReducedForm,
    instruments: tuple[Partialled, FloatArray] | None,
    variables: FloatArray,
    effects: FloatArray,
) -> ReducedForm:
    """Fill in a form that has only its names.

    ``instruments`` come with their cross-products, unless they are too many to list. ``variables``
    are the outcome and the endogenous treatments, which have these ``effects``.
    """
    controls, m = projection.controls, projection.count
    setting, root, (n, q) = controls.setting, controls.root, variables.shape
    fitted = projection.joint.project(variables)
    residuals = variables - fitted
    covariance = residuals.T @ residuals
    count = setting.features.n_free + controls.n_added + m
    count += setting.least_squares.cost(setting.features, (fitted[:, 1:] / root).T)
    roles = ("outcome", *form.treatments)
    if instruments is not None:
        partialled, inverse = instruments[0], np.linalg.inv(instruments[1])
        coefficients = (inverse @ partialled.moments(variables)).T.ravel()
        names = tuple(f"{v} on {z}" for v in roles for z in form.instruments)
        if needs_rows(controls, m):
            check_size("The first stage's influence values", n, 3 * (q + 1) * m)
            multipliers = inverse @ (partialled.rows(sparse.eye_array(n, format="csr")) / root).T
            estimates = linear_estimates(
                setting, names, coefficients, multipliers, (residuals / root).T
            )
            errors = (variables @ np.r_[1.0, -effects])[None] / root.T
            return replace(
                form,
                estimates=replace(estimates, n_coefficients=count),
                restrictions=restrictions(setting, form, multipliers, errors),
            )
        sums = [summing(projection.units, column) for column in residuals.T]
        blocks = {
            (a, b): inverse @ partialled.products(sums[a], sums[b]) @ inverse
            for a in range(q)
            for b in range(a + 1)
        }
        products = np.block(
            [[blocks[a, b] if b <= a else blocks[b, a].T for b in range(q)] for a in range(q)]
        )
        classical = np.kron(covariance, inverse) / n
        estimates = Estimates(
            names, coefficients, np.empty((0, q * m)), count, classical, None, products
        )
        form = replace(form, estimates=estimates)
    own = projection.own_products(residuals)
    noise = Estimates(roles, np.zeros(q), np.empty((0, q)), count, covariance * m / n, None, own)
    alone = projection.leverage @ residuals**2
    return replace(form, totals=Totals(m, fitted.T @ fitted, noise, alone))


def restrictions(
    setting: Setting, form: ReducedForm, multipliers: FloatArray, errors: FloatArray
) -> Estimates | None:
    """The instruments' effects on the structural errors, shape (1, n), if any are to spare."""
    if len(form.instruments) <= len(form.treatments):
        return None
    mass, scores = setting.features.mass, multipliers * errors * setting.features.weights
    classical = (errors[0] ** 2 @ mass) * (multipliers * mass) @ multipliers.T / mass.size
    return Estimates(form.instruments, scores.mean(axis=1), scores.T, 0, classical)


def _dense(matrix: Stored) -> FloatArray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
