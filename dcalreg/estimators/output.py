"""What an estimator hands to inference and to the results object.

Every array with a row for each observation covers all n rows of the design, in its order, and is
in the user's units. Influence values include the sampling weights, are zero outside a ``by``
group, and are scaled so that ``estimate - truth`` is close to their mean over the n rows.
"""

from dataclasses import dataclass, field

import numpy as np

from dcalreg._typing import FloatArray, IntArray


@dataclass(frozen=True)
class Estimates:
    """A vector of k estimates with influence values of shape (n, k).

    ``n_coefficients`` counts the unpenalised coefficients that the small-sample correction
    charges for: the intercept, the regressors of interest and the controls fitted on all rows,
    but no fixed effects. ``classical`` is the homoskedastic covariance without that correction,
    which only the linear models have. With ``by``, ``groups`` has each estimate's group, and
    ``n_coefficients`` a count for each estimate, of its own group's coefficients.
    Where the influence values would be too large they have no rows, and ``products`` has the
    covariance of the fit's own type, again without the correction.
    """

    names: tuple[str, ...]
    params: FloatArray
    influence: FloatArray
    n_coefficients: int | IntArray
    classical: FloatArray | None = None
    groups: IntArray | None = None
    products: FloatArray | None = None

    def take(self, positions: list[int]) -> "Estimates":
        counts, classical, products = self.n_coefficients, self.classical, self.products
        return Estimates(
            tuple(self.names[j] for j in positions),
            self.params[positions],
            self.influence[:, positions],
            np.broadcast_to(counts, len(self.names))[positions],
            None if classical is None else classical[np.ix_(positions, positions)],
            None if self.groups is None else self.groups[positions],
            None if products is None else products[np.ix_(positions, positions)],
        )


@dataclass(frozen=True)
class Jackknife:
    """Products x'Cy of the outcome and the endogenous treatments, after the controls.

    C projects on the instruments, but pairs no row or cluster with itself. ``forms`` has these
    products and ``moments`` the plain ones, (q, q). For a combination of the variables that the
    instruments do not move, ``covariances`` (q, q, q, q) gives the variance of its form.
    """

    forms: FloatArray
    covariances: FloatArray
    moments: FloatArray


@dataclass(frozen=True)
class Totals:
    """What ``count`` instruments explain of the outcome and the endogenous treatments, (q, q).

    The covariance of ``noise`` is what they would explain by chance, and ``unclustered`` has the
    diagonal that it would have without clusters.
    """

    count: int
    explained: FloatArray
    noise: Estimates
    unclustered: FloatArray


@dataclass(frozen=True)
class ReducedForm:
    """The effects of m instruments on the outcome and on k treatments, in one ``by`` group.

    ``estimates`` stacks 1 + k blocks of m: the outcome's first, then each treatment's. It is None
    if the instruments are too many to list. Where it has no influence values, ``totals`` stand in.
    ``restrictions`` are the m effects on the structural errors, if m is more than k. There is a
    ``jackknife`` where Wald tests of the instruments would not keep their size.
    """

    group: str | None
    instruments: tuple[str, ...]
    treatments: tuple[str, ...]
    estimates: Estimates | None
    restrictions: Estimates | None = None
    totals: Totals | None = None
    jackknife: Jackknife | None = None


@dataclass(frozen=True)
class BiasScale:
    """The two factors of the omitted-variable bound, for each effect, with influence values.

    ``residual`` is the variance of the outcome's residual and ``riesz`` the second moment of the
    Riesz representer. Their names and order are those of the effects.
    """

    residual: Estimates
    riesz: Estimates


@dataclass(frozen=True)
class ProgramReport:
    """How one calibration program went.

    ``program`` is "outcome", "weights" or "coef", and ``subject`` says what it calibrated, such
    as "t=1". ``status`` is "not needed" (the initial fit met the constraints), "optimal",
    "feasible" (constraints met, optimum not proved), "infeasible" or "not converged".
    ``initial`` is the largest standardised moment before calibration, ``tolerance`` the bound
    reached on it, and ``violation`` the most by which any constraint is still exceeded.
    """

    program: str
    subject: str
    needed: bool
    status: str
    initial: float
    tolerance: float
    violation: float


@dataclass(frozen=True)
class Specification:
    """How far curves and interactions that the formula lacks would move each effect.

    ``controls`` names, for each effect, those that are behind its shift: none if no such term
    stood out from the noise.
    """

    shifts: Estimates
    controls: tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Candidate:
    """One of the fits in a stack, with its out-of-fold loss and its share of the stack."""

    learner: str
    loss: float
    share: float


@dataclass(frozen=True)
class FitReport:
    """One initial fit, such as "outcome | t=1" or "treatment".

    ``loss`` is out of fold and ``metric`` names it. ``selected`` is the share of the folds that
    kept each control, shape (p,); it and ``penalty`` are None for an outside learner. A first
    stage has the same shares for the ``instruments`` that it ever kept.
    """

    name: str
    learner: str
    metric: str
    loss: float
    penalty: float | None
    selected: FloatArray | None
    candidates: tuple[Candidate, ...] = ()
    instruments: dict[str, float] | None = None

    @property
    def mostly_kept(self) -> list[str]:
        """The instruments that half of the folds or more kept."""
        return [name for name, share in (self.instruments or {}).items() if share >= 0.5]

    @property
    def kept_none(self) -> bool:
        """Whether this is a first stage that a lasso alone made, and left without instruments."""
        return self.instruments is not None and self.learner == "lasso" and not self.mostly_kept


@dataclass(frozen=True)
class Balance:
    """Imbalance of each control, shape (p,), for one contrast or one treatment.

    These are standardised differences in the ATE and LATE models and correlations with the
    treatment's (or instrument's) residual in the linear ones. ``before`` is for the raw data,
    ``initial`` for the initial fits, and ``after`` for the weights that the estimate uses.
    """

    subject: str
    before: FloatArray
    initial: FloatArray
    after: FloatArray


@dataclass(frozen=True)
class EffectiveSize:
    """The rows in one arm, and Kish's effective number of them under the final weights."""

    subject: str
    rows: int
    effective: float


@dataclass(frozen=True)
class Fit:
    """Everything that one call of an estimator found.

    Attributes
    ----------
    nuisance
        Columns of fits before and after calibration, each of shape (n,).
    weights
        Each row's calibrated weight in its own arm, or its calibrated residual in the linear
        models, without the sampling weight. There is more than one column only when effects
        need different weights, and none for a method that has no weights.
    propensity
        For overlap plots: the fitted chance of each arm but the baseline, or in the linear
        models the fitted value of each treatment or instrument.
    representers, residuals
        Shapes (n, k) and (n,). The noise in each effect is about the weighted mean of its
        representer times the residual.
    """

    effects: Estimates
    nuisance: dict[str, FloatArray] = field(default_factory=dict)
    weights: dict[str, FloatArray] = field(default_factory=dict)
    propensity: dict[str, FloatArray] = field(default_factory=dict)
    programs: tuple[ProgramReport, ...] = ()
    fits: tuple[FitReport, ...] = ()
    balance: tuple[Balance, ...] = ()
    sizes: tuple[EffectiveSize, ...] = ()
    reduced_forms: tuple[ReducedForm, ...] = ()
    bias_scale: BiasScale | None = None
    representers: FloatArray | None = None
    residuals: FloatArray | None = None
    specification: Specification | None = None
