"""2SLS, LIML and the jackknife, each as one instrument for every endogenous treatment."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse, special

from dcalreg._typing import BoolArray, FloatArray, IntArray
from dcalreg.design.limits import check_size
from dcalreg.design.record import Instruments
from dcalreg.errors import DataError
from dcalreg.estimators.flexible.basis import with_learnt_basis
from dcalreg.estimators.flexible.stacking import initial_predictions
from dcalreg.estimators.instruments import evidence
from dcalreg.estimators.instruments.evidence import MOST_BY_ROW, MOST_LISTED, Partialled
from dcalreg.estimators.instruments.projection import Controls, Projection, Stored, crossed_levels
from dcalreg.estimators.linear.selection import select_controls
from dcalreg.estimators.linear.system import LinearSystem, note_spare
from dcalreg.estimators.output import Estimates, Fit, ReducedForm
from dcalreg.estimators.rank import dependent_columns, rounding_shares
from dcalreg.estimators.setting import Setting
from dcalreg.nuisance.crossfit import Regression
from dcalreg.solvers.matrix import squared_totals

# The share of the rows, or clusters, that the first stage may spend on penalised controls.
_AFFORDABLE = 0.2
# The share of an instrument's spread that must survive the controls and the other instruments.
_LEAST_LEFT = 1e-5
_ROUNDS = 4
# The jackknife needs this share of the first stage to be one that several units have in common.
_LEAST_SHARED = 0.05


@dataclass(frozen=True)
class FirstStage:
    """``variables`` has what the controls leave of the outcome and the endogenous treatments."""

    projection: Projection
    form: ReducedForm
    listed: tuple[Partialled, FloatArray] | None
    variables: FloatArray

    @classmethod
    def of(cls, setting: Setting, system: LinearSystem, given: Instruments) -> "FirstStage":
        """The system has the outcome and endogenous treatments, and any exogenous regressors."""
        n, m = given.values.shape
        values, is_dense = given.values, isinstance(given.values, np.ndarray)
        # Many dummies are cheaper to fit together with the fixed effects than to absorb one by one.
        together = not is_dense and m > min(max(crossed_levels(setting), MOST_BY_ROW), MOST_LISTED)
        controls = _controls(
            setting, system, values, together or setting.options.iv_method == "jive"
        )
        mass, treatments = setting.features.mass, tuple(v.name for v in system.outcomes[1:])
        if is_dense or not controls.whole:
            check_size("Working copies of the instruments", n, 4 * m)
            observed = given.dense().values.T
            instruments: Stored = controls.leave(observed)
            spread = np.sqrt((observed - (observed @ mass)[:, None]) ** 2 @ mass)
            within = np.sqrt(np.einsum("nm,nm->m", instruments, instruments))
            spread[np.ptp(observed, axis=1) == 0] = np.inf
            noise = rounding_shares(observed, spread, within).clip(_LEAST_LEFT)
            instruments[:, within <= noise * spread] = 0.0
        else:
            instruments = sparse.csc_array(values.multiply(controls.root))  # type: ignore[union-attr]
            spread = np.sqrt(instruments.power(2).sum(axis=0))
            spread, noise = np.where(spread > 0, spread, np.inf), np.full(m, _LEAST_LEFT)
        names, listed = given.names, None
        if m <= MOST_LISTED or evidence.needs_rows(controls, m):
            check_size("The instruments' cross-products", 8 * m, m)
            identity = sparse.eye_array(n, format="csr")
            gram = Partialled(controls, instruments).products(identity, identity)
            spare = [
                found[-1] for found in dependent_columns(gram / spread / spread[:, None], noise)
            ]
            kept: IntArray = np.setdiff1d(np.arange(m), spare)
            instruments = instruments[:, kept] if spare else instruments
            listed = Partialled(controls, instruments), gram[np.ix_(kept, kept)]
            names = tuple(names[j] for j in kept)
            note_spare(setting, [given.names[j] for j in spare])
        projection = controls.with_instruments(instruments)
        if listed is None and projection.count < m:
            setting.notes.append(
                f"{m - projection.count:,} of the {m:,} instruments add nothing to the others, the "
                "controls and the fixed effects, and are not counted."
            )
        if projection.count < len(treatments):
            raise DataError(
                f"The controls and fixed effects leave {projection.count} independent "
                f"instrument(s) for {len(treatments)} endogenous treatment(s). Add instruments, or "
                "remove the controls that reproduce them."
            )
        if projection.joint.rank >= (n if controls.whole else setting.least_squares.n_spare):
            raise DataError(
                f"The {m:,} instruments, with the controls and fixed effects, fit all {n:,} rows "
                "exactly. Use iv_method='lasso', which selects among them."
            )
        form = ReducedForm(None, names, treatments, None)
        return cls(projection, form, listed, controls.leave(system.outcome_values))

    def instruments(self) -> FloatArray:
        """One for each endogenous treatment, shape (k, n), with which plain IV is the method."""
        projection, variables = self.projection, self.variables
        method, treatments = projection.controls.setting.options.iv_method, variables[:, 1:]
        if method == "jive":
            combined, fitted = projection.left_out(treatments), projection.joint.project(treatments)
            shared = (projection.predictable(fitted) ** 2).sum(axis=0) / (fitted**2).sum(axis=0)
            if shared.min() < _LEAST_SHARED:
                raise DataError(
                    "iv_method='jive' fits each cluster's first stage from the other clusters, and "
                    "they say nothing about it: each instrument varies in one cluster or row only, "
                    "as when the clusters are the judges. Cluster at the level at which cases are "
                    "assigned, or not at all if each is assigned on its own."
                )
        elif method == "liml":
            fitted = projection.joint.project(variables)
            moments = variables.T @ variables
            try:
                shares, directions = linalg.eigh(fitted.T @ fitted, moments)
            except linalg.LinAlgError:
                raise DataError(
                    "The treatments and controls reproduce the outcome, so LIML does not exist. "
                    "Check that none of them is a copy or a part of it."
                ) from None
            # Without the treatments' part in the errors, the usual variance is Bekker's.
            purged = np.eye(len(moments)) - np.outer(directions[:, 0], directions[:, 0] @ moments)
            combined = (fitted - shares[0] * variables) @ purged[:, 1:]
        else:
            combined = projection.joint.project(treatments)
        return (combined / projection.controls.root).T

    def completed(self, fit: Fit) -> Fit:
        """Put the given instruments' reduced form in place of the combined ones'."""
        projection, variables = self.projection, self.variables
        setting, m = projection.controls.setting, projection.count
        positions = [fit.effects.names.index(name) for name in self.form.treatments]
        effects = fit.effects.params[positions]
        form = evidence.reduced_form(projection, self.form, self.listed, variables, effects)
        if evidence.has_units(setting) and projection.controls.whole:
            shares = np.bincount(projection.units, projection.leverage)
            is_many = m > MOST_BY_ROW or evidence.UNITS_FOR_WALD * shares @ shares > np.sqrt(m)
            is_jive = setting.options.iv_method == "jive"
            if is_many or is_jive:
                jackknife, covariances = projection.jackknife(variables)
                form = replace(form, jackknife=jackknife if is_many else None)
            if is_jive:
                fit = replace(fit, effects=self._jackknife_errors(fit, effects, covariances))
        return replace(fit, reduced_forms=(form,))

    def _jackknife_errors(
        self, fit: Fit, effects: FloatArray, covariances: FloatArray
    ) -> Estimates:
        """Add each row's influence through the other rows' instruments.

        That allows for many instruments, and for effects that differ among them. But it counts
        each pair of rows twice, so the values are then scaled to count it once.
        """
        assert fit.representers is not None and fit.effects.classical is not None
        projection, variables, k = self.projection, self.variables, len(effects)
        root, combination = projection.controls.root, np.r_[1.0, -effects]
        n, errors = len(root), variables @ combination
        calibrated = np.column_stack(list(fit.weights.values()))
        unit = np.abs(calibrated).max(axis=0)
        bread = np.linalg.lstsq(calibrated / unit * root, fit.representers * root)[0]
        bread = (bread / unit[:, None])[:k]
        through = projection.left_out_transposed(errors[:, None]) * variables[:, 1:]
        influence = fit.effects.influence + n * through @ bread
        totals = evidence.summing(projection.units, np.full(n, 1 / n)) @ influence
        twice = np.einsum("a,abcd,c->bd", combination, covariances, combination)[1:, 1:]
        shares, axes = linalg.eigh(bread.T @ twice @ bread, totals.T @ totals)
        scale = axes * np.sqrt(1 - shares.clip(0, 0.5)) @ np.linalg.inv(axes)
        shared = (errors @ variables[:, 1:]) @ bread
        pairs = (
            projection.count / (n - projection.joint.rank) * (n - projection.controls.basis.rank)
        )
        classical = fit.effects.classical + np.outer(shared, shared) * pairs / n**2
        return replace(fit.effects, influence=influence @ scale, classical=classical)


def _controls(setting: Setting, system: LinearSystem, instruments: Stored, whole: bool) -> Controls:
    """All the controls if they are few, else those selected; with the fits of any learners."""
    features, options = setting.features, setting.options
    kept, others = np.ones_like(features.free), [v.values for v in system.regressors]
    if options.penalises(features) and (
        options.method == "pds" or _costs(setting).sum() > _AFFORDABLE
    ):
        kept = select_controls(setting, system.outcomes + system.regressors)[0]
        kept = _with_predictors(setting, kept, instruments)
    learnt = [
        Regression(v.name, v.values, v.link, None, v.learner, v.option)
        for v in system.outcomes
        if v.learner is not None or v.option in options.flexible
    ]
    if learnt:
        others += [
            fit.mean for fit in initial_predictions(with_learnt_basis(setting, learnt), learnt)
        ]
    return Controls.of(setting, kept, np.reshape(others, (-1, features.n_rows)), whole)


def _costs(setting: Setting) -> FloatArray:
    """The share of the rows that each control takes up, or of the clusters if it varies by them."""
    features = setting.features
    costs = np.full(features.free.size, 1 / setting.least_squares.n_spare)
    for codes in features.clusters:
        totals = np.bincount(codes, features.mass)
        between = squared_totals(features.matrix, features.mass / np.sqrt(totals[codes]), codes)
        costs = np.maximum(costs, between / totals.size)
    return costs * ~(features.free | features.local | features.derived)


def _with_predictors(setting: Setting, kept: BoolArray, instruments: Stored) -> BoolArray:
    """Add the controls that the instruments are correlated with, in place of a lasso for each.

    The outcome has no say in this, so a control too many costs only its degree of freedom.
    """
    features, kept = setting.features, kept.copy()
    mass, m = features.mass, instruments.shape[1]
    room, costs = _AFFORDABLE, _costs(setting)
    by_chance = special.chdtri(m, 1 / kept.size) / features.effective_rows
    for rounds_left in range(_ROUNDS if isinstance(instruments, np.ndarray) else 1, 0, -1):
        if isinstance(instruments, np.ndarray):
            left = features.span_of(kept).residuals(instruments.T - (mass @ instruments)[:, None])
            left = setting.least_squares.take_out(left)
            left /= np.sqrt(left**2 @ mass).clip(1e-300)[:, None]
            squares = (features.matrix.transpose_times(left * mass) ** 2).sum(axis=0)
        else:
            scale = 1 / np.sqrt(mass @ instruments.power(2)).clip(1e-150)
            sums = instruments.T.multiply(mass).multiply(scale[:, None]).tocsr()
            squares = features.matrix.combine_rows(sums).squares(np.ones(m))
        found = np.flatnonzero((squares > by_chance) & ~kept)
        found = found[np.argsort(-squares[found], kind="stable")]
        found = found[np.cumsum(costs[found]) <= room / rounds_left]
        if not found.size:
            break
        kept[found], room = True, room - costs[found].sum()
    return kept
