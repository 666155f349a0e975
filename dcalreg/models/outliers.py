"""Warns when a few rows or clusters carry an estimate, or one wild value spoils a control."""

from collections.abc import Iterator

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design import Design, Factor
from dcalreg.errors import InfluenceWarning
from dcalreg.estimators.options import LEVERAGE_ADJUSTED
from dcalreg.estimators.output import Fit
from dcalreg.estimators.setting import Caution
from dcalreg.inference.influential import Units, find_concentration
from dcalreg.nuisance.features import Features
from dcalreg.solvers.matrix import DenseMatrix

_CAUSE = "a few rows or clusters carry the estimate"
# A value is wild if it is this many times further from the median than the rest. At the smaller
# gap, the rest must also show that the control no longer does its job.
_WILD = 30.0
_SUSPECT = 10.0
_CLEAR = 4.0
_FAR = 5.0
_FEWEST_OTHERS = 20


def outlier_cautions(
    design: Design,
    rows: IntArray,
    features: Features,
    clusters: tuple[Factor, ...],
    fit: Fit,
    cov_type: str,
) -> list[Caution]:
    """``features`` and ``fit`` are for ``rows`` of the design, before anything was absorbed."""
    assert fit.representers is not None and fit.residuals is not None

    def row_label(row: int) -> str:
        return f"row {design.index[[rows[row]]].tolist()[0]!r}"

    for control, wild in _wild_values(features, fit.residuals):
        value = features.raw(wild[:1])[:, [control]].sum()
        where = row_label(wild[0]) + f" and {wild.size - 1} more" * (wild.size > 1)
        message = (
            f"The control {design.control_names[control]!r} is {value:.6g} in {where}, far from "
            "all its other values, so it is hardly controlled for among them. If that is an error or a "
            "code for missing, replace it with NaN; otherwise transform the column."
        )
        return [Caution(message, InfluenceWarning, _CAUSE)]

    all_units = [_cluster_units(factor, rows) for factor in clusters]
    adjusted = cov_type in (*LEVERAGE_ADJUSTED, "nonrobust")
    effects, outcome = fit.effects, design.outcome[rows]
    for name, representer, influence in zip(
        effects.names, fit.representers.T, effects.influence.T, strict=True
    ):
        for units in all_units or [Units(np.arange(rows.size), "rows", row_label)]:
            pulls = representer * features.weights
            found = find_concentration(units, pulls, influence, fit.residuals, outcome, adjusted)
            if found is not None:
                remedy = "CR3" if clusters else "HC3"
                advice = "" if adjusted or len(clusters) > 1 else f", and try cov_type={remedy!r}"
                message = (
                    f"The estimate of {name!r} {found.finding}. "
                    f"{_extreme_column(design, rows, features, found.rows)}Its standard error is "
                    f"unreliable, and often too small. See most_influential(){advice}."
                )
                return [Caution(message, InfluenceWarning, _CAUSE)]
    return []


def _cluster_units(factor: Factor, rows: IntArray) -> Units:
    return Units(
        factor.codes[rows], "clusters", lambda code: f"{factor.name}={factor.levels[code]}"
    )


def _extreme_column(design: Design, rows: IntArray, features: Features, among: IntArray) -> str:
    """A sentence on the variable that is furthest from its mean in some rows, if any is far."""
    if not among.size:
        return ""
    named = {design.outcome_name: design.outcome[rows]}
    for columns in filter(None, (design.treatments, design.instruments)):
        named |= dict(zip(columns.names, columns.values[rows].T, strict=True))
    distances = {
        name: np.abs(values[among] - values.mean()).max() / values.std()
        for name, values in named.items()
        if np.unique(values).size > 2
    }
    name = max(distances, key=distances.__getitem__, default="")
    if distances.get(name, 0.0) < _FAR:
        return ""
    return f"There {name!r} is {distances[name]:.0f} standard deviations from its mean. "


def _wild_values(features: Features, residuals: FloatArray) -> Iterator[tuple[int, IntArray]]:
    """Each control that has a wild value, with the rows that share it."""
    matrix, n = features.matrix, features.n_rows
    if isinstance(matrix, DenseMatrix):
        suspect = np.maximum(matrix.by_column.max(axis=1), -matrix.by_column.min(axis=1)) > _FAR
    else:
        stored = matrix.stored
        suspect = abs(stored).max(axis=0).toarray().ravel() > _FAR
        suspect &= np.diff(stored.indptr) > _FEWEST_OTHERS
        # Dummies, of which there may be thousands, have one stored value.
        total, squares = stored.sum(axis=0), stored.power(2).sum(axis=0)
        suspect &= squares * np.diff(stored.indptr) > total**2 * (1 + 1e-9)
    for column in np.flatnonzero(suspect):
        values = matrix.take_columns(np.array([column])).to_array()[:, 0]
        distance = np.abs(values - np.median(values[:: max(n // 1000, 1)]))
        wild = distance > distance.max() / _SUSPECT
        if wild.sum() > max(n / 100, 1) or np.count_nonzero(distance[~wild]) < _FEWEST_OTHERS:
            continue
        gap = distance[wild].min() / distance[~wild].max()
        terms = (values[~wild] - values[~wild].mean()) * residuals[~wild]
        if gap > _WILD or (gap > _SUSPECT and abs(terms.sum()) > _CLEAR * np.linalg.norm(terms)):
            yield int(features.control[column]), np.flatnonzero(wild)
