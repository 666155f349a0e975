"""Everything that a result holds. `save` writes exactly this, field by field."""

from dataclasses import dataclass, replace

import pandas as pd

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design.record import Factor
from dcalreg.errors import OptionError
from dcalreg.estimators.output import (
    Balance,
    BiasScale,
    EffectiveSize,
    Estimates,
    FitReport,
    ProgramReport,
    ReducedForm,
    Specification,
)
from dcalreg.inference.distribution import Distribution
from dcalreg.inference.first_stage import InstrumentEffects
from dcalreg.results.description import Description
from dcalreg.results.did.record import CellRows, Staggered


class UnavailableError(OptionError, AttributeError):
    """This result does not have the member asked for. `hasattr` sees it as missing."""


@dataclass(frozen=True)
class Scores:
    """What it takes to work out other standard errors, and to see which rows carry them.

    Attributes
    ----------
    reduced_forms
        None if they were too large to keep.
    pulls
        Shape (n, k): each effect is about the mean of its column times the outcome.
    folds
        Shape (n, repeats): each row's fold, for cross-fitting or else for choosing the penalty.
    notes
        The summary's notes, but for those that depend on the covariance type.
    """

    effects: Estimates
    reduced_forms: tuple[ReducedForm, ...] | None
    bias_scale: BiasScale | None
    outcome: FloatArray
    residuals: FloatArray
    pulls: FloatArray
    clusters: tuple[Factor, ...]
    absorbed: tuple[IntArray, ...]
    groups: Factor | None
    folds: IntArray
    notes: tuple[str, ...]
    specification: Specification | None


@dataclass(frozen=True)
class Rows:
    """The values with one entry for each row of the data, which `remove_data` drops."""

    index: pd.Index
    influence: FloatArray
    nuisance: dict[str, FloatArray]
    weights: dict[str, FloatArray]
    propensity: dict[str, FloatArray]
    arms: Factor | None
    scores: Scores | None = None
    cells: dict[str, CellRows] | None = None


@dataclass(frozen=True)
class Record:
    """A finished fit. Its covariances are worked out, so no inference needs ``rows``.

    Attributes
    ----------
    bias_scales
        Each effect's joint distribution with the scale of its omitted-variable bias.
    no_sensitivity
        Why ``bias_scales`` is empty, if it is.
    specification
        The shift that a flexible fit would bring to each effect, if that was checked.
    did
        The cells and averages of a difference in differences.
    """

    description: Description
    nobs: int
    cov_type: str
    effects: Distribution
    instrument_effects: tuple[InstrumentEffects, ...]
    bias_scales: tuple[Distribution, ...]
    no_sensitivity: str | None
    programs: tuple[ProgramReport, ...]
    fits: tuple[FitReport, ...]
    balance: tuple[Balance, ...]
    sizes: tuple[EffectiveSize, ...]
    rows: Rows | None
    specification: Distribution | None = None
    did: Staggered | None = None

    def require_rows(self, member: str) -> Rows:
        """The values by row, or an error that names the member which needed them."""
        if self.rows is None and self.did is not None and self.did.shown != "overall":
            raise UnavailableError(
                f"{member} needs the values by row, which aggregate() does not keep. Use the "
                "result of fit()."
            )
        if self.rows is None:
            raise UnavailableError(
                f"{member} needs the values by row, which remove_data() dropped. Fit again."
            )
        return self.rows

    def require_scores(self, member: str) -> Scores:
        scores = self.require_rows(member).scores
        if scores is None:
            raise UnavailableError(
                f"{member} needs values that dcalreg 0.1 did not save with its results. Fit again."
            )
        return scores

    def of_cell(self, name: str) -> "Record":
        """With the values by row of one cell of a difference in differences."""
        rows = self.require_rows("")
        cell = (rows.cells or {})[name]
        columns = cell.nuisance, cell.weights, cell.propensity
        own = Rows(rows.index[cell.rows], rows.influence[cell.rows], *columns, cell.arms)
        return replace(self, rows=own)

    def lacks(self, what: str) -> UnavailableError:
        """The error for something that this model and method do not produce."""
        described = self.description
        return UnavailableError(
            f"This {described.model} fit with method={described.method!r} has no {what}."
        )


@dataclass(frozen=True)
class ModelNames:
    """Stands in for the model once the data are gone, with the names that tables ask for."""

    endog_names: str
    effects: tuple[str, ...]
    formula: str | None = None

    @property
    def exog_names(self) -> list[str]:
        """The names of the effects."""
        return list(self.effects)
