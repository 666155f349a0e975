"""The part of the controls that is fitted by least squares on all rows, and not out of fold."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dcalreg._typing import FloatArray, IntArray
from dcalreg.errors import DataError, OptionError
from dcalreg.nuisance.features import Features
from dcalreg.solvers.leverage import Hat
from dcalreg.solvers.matrix import DenseMatrix, Matrix
from dcalreg.solvers.span import Span
from dcalreg.solvers.within import Within

# Less than this share of a column's standard deviation, after absorbing, is rounding.
NOTHING_LEFT = 1e-7
# How exactly an iterative solver absorbs.
_ABSORBED_TO = 1e-9
LARGEST_DENSE_COPY = 2**28
_PROBES = 64
_PROBED_ENTRIES = 2**20
_MOST_REMOVED = 0.9


@dataclass(frozen=True)
class LeastSquares:
    """What is fitted on all rows.

    Attributes
    ----------
    n_spare
        The rows, less the fixed effects and local columns.
    factors, within, local
        In the linear models, the fixed effects with their projection, and the local columns.
        Every variable loses both.
    span
        The columns of the features whose coefficients saw all rows: the local and the unpenalised
        ones or, if there are few, all. None if only cross-fitting was used.
    spans_all
        Whether the controls are so few that the span has them all.
    pools
        Whether the arms share their outcome fits, and least squares on the controls that they keep.
    n_removed, n_charged
        How many local coefficients have left the features; and how many those and the span have,
        besides the unpenalised ones.
    n_absorbed
        The fixed effects that the small-sample correction counts by itself.
    n_selected
        The controls that post-double-selection kept, which count as the unpenalised ones do.
    """

    n_spare: int
    factors: tuple[IntArray, ...] = ()
    within: Within | None = None
    local: Span | None = None
    span: Span | None = None
    spans_all: bool = False
    pools: bool = False
    n_removed: int = 0
    n_charged: int = 0
    n_absorbed: int = 0
    n_selected: int | None = None

    def spanning(self, features: Features) -> "LeastSquares":
        """With the span of these features, if any of them are fitted on all rows."""
        if not (self.spans_all or features.local.any()):
            return replace(self, n_charged=self.n_removed)
        span = features.span_of(features.local | features.free | self.spans_all)
        return replace(self, span=span, n_charged=self.n_removed + span.rank - features.n_free)

    def take_out(self, vectors: FloatArray) -> FloatArray:
        """Remove the fixed effects and the local columns from k vectors, shape (k, n)."""
        vectors = vectors if self.within is None else self.within(vectors)
        return vectors if self.local is None else self.local.residuals(vectors)

    def cost(self, features: Features, representers: FloatArray) -> int:
        """The coefficients to charge for in the errors of estimates with these representers.

        In clusters a column can cost nothing, as a cluster's own dummy does, or many rows, as when
        rows repeat. So the charge is the share of the clustered variance that the fit removes
        (Young 2016), which random signs for the clusters measure.
        """
        if self.n_selected is not None:
            return self.n_selected
        if not features.clusters or (self.span is None and self.local is None):
            return self.n_charged
        n, mass, share = features.n_rows, features.mass, 0.0
        scaled = representers / np.sqrt(representers**2 @ mass)[:, None]
        # A fixed seed, as the probes stand in for a sum over the clusters.
        generator, count = np.random.default_rng(0), int(np.clip(_PROBED_ENTRIES // n, 2, _PROBES))
        for codes in features.clusters:
            total = int(codes.max()) + 1
            signs = generator.choice([-1.0, 1.0], (count, total))
            probes = signs[:, codes] * scaled[np.arange(count) % len(scaled)]
            left = self.take_out(probes)
            left = left if self.span is None else self.span.residuals(left)
            # The factor G / (G - 1) already makes up for one cluster's worth.
            share = max(share, 1 - np.mean(left**2 @ mass) * total / max(total - 1, 1))
        charged = round(n * min(share, _MOST_REMOVED)) - self.n_absorbed - features.n_free
        return max(charged, 0)

    def hat(self, features: Features, regressors: FloatArray, cov_type: str) -> Hat:
        """The projection on all of this, the unpenalised controls and the given regressors."""
        n = features.n_rows
        largest, *others = sorted(self.factors, key=np.max, reverse=True) or [np.zeros(n, int)]
        spans = (self.local, self.span or features.span_of(features.free))
        matrices = [span.matrix for span in spans if span is not None]
        width = sum(m.shape[1] for m in matrices) + sum(int(codes.max()) for codes in others)
        if n * width > LARGEST_DENSE_COPY or width > 5000:
            raise OptionError(
                f"cov_type={cov_type!r} needs the leverage of {n:,} rows on {width:,} columns, "
                "which is too large. The largest absorbed factor costs nothing, so absorb a "
                "single large one, or leave out cov_type."
            )
        dummies = [codes == np.arange(codes.max())[:, None] for codes in others]
        columns = np.vstack([regressors, *dummies, *(m.to_array().T for m in matrices)])
        return Hat(largest, columns, features.mass)


def check_absorbable(controls: FloatArray | sparse.csc_array) -> None:
    n, p = controls.shape
    if sparse.issparse(controls) and n * p > LARGEST_DENSE_COPY:
        raise DataError(
            f"Absorbing fixed effects would turn these {p:,} sparse controls into a dense "
            f"{8 * n * p / 2**30:.1f} GiB. Absorb the large factors among the controls too."
        )


def residual_features(features: Features, fitted: LeastSquares) -> Features:
    """What ``fitted`` leaves of the controls, standardised again (Frisch, Waugh and Lovell)."""
    by_column = np.ascontiguousarray(fitted.take_out(features.matrix.to_array().T))
    spread = np.sqrt(DenseMatrix(by_column).squares(features.mass))
    # A control that is a function of the fixed effects must not come back as its own rounding.
    spread[spread <= np.maximum(NOTHING_LEFT, features.rounding)] = np.inf
    by_column /= spread[:, None]
    by_column[0] = 1.0
    matrix: Matrix = DenseMatrix(by_column)
    return replace(features, matrix=matrix, rounding=(features.rounding + _ABSORBED_TO) / spread)
