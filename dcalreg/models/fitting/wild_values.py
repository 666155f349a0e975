"""Warns of a control with a wild value, such as a code for missing, among ordinary ones."""

from collections.abc import Iterator

import numpy as np

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design import Design
from dcalreg.errors import InfluenceWarning
from dcalreg.estimators.setting import Caution
from dcalreg.nuisance.features import Features
from dcalreg.solvers.matrix import DenseMatrix

# A value is wild if it is this many times further from the median than the rest. At the smaller
# gap, the residuals must also show, by this many errors, that the control no longer does its job.
_WILD = 25.0
_SUSPECT = 10.0
_CLEAR = 3.0
# No standardised column is searched that stays within this.
_FAR = 5.0
_FEWEST_OTHERS = 20


def wild_value_cautions(
    design: Design, rows: IntArray, features: Features, residuals: FloatArray
) -> list[Caution]:
    """``features`` and ``residuals`` are for ``rows`` of the design, with nothing absorbed."""
    for control, wild in _wild_values(features, residuals):
        value = features.raw(wild[:1])[:, [control]].sum()
        where = f"row {design.index[rows[wild[:1]]].tolist()[0]!r}"
        where += f" and {wild.size - 1} more" * (wild.size > 1)
        message = (
            f"The control {design.control_names[control]!r} is {value:.6g} in {where}, far from "
            "all its other values, so it is hardly controlled for among them. If that is an error "
            "or a code for missing, replace it with NaN; otherwise transform the column."
        )
        return [Caution(message, InfluenceWarning, "a wild value")]
    return []


def _wild_values(features: Features, residuals: FloatArray) -> Iterator[tuple[int, IntArray]]:
    """Each control that has a wild value, with the rows that share it."""
    matrix, n = features.matrix, features.n_rows
    if isinstance(matrix, DenseMatrix):
        by_column, largest = matrix.by_column, matrix.reaches()
        suspect = largest > _FAR
        # Among many rows an ordinary value is that far too, as a few of the rows can show.
        for column in np.flatnonzero(suspect):
            top = by_column[column, : n // 20]
            centre = np.median(by_column[column, :: max(n // 1000, 1)])
            near = (largest[column] + abs(centre)) / _SUSPECT
            suspect[column] = np.count_nonzero(np.abs(top - centre) > near) <= max(n / 100, 1)
    else:
        stored, counts = matrix.stored, np.diff(matrix.stored.indptr)
        largest = abs(stored).max(axis=0).toarray().ravel()
        # Among thousands of sparse columns, only those whose own entries differ so much can be.
        typical = (abs(stored).sum(axis=0) - largest * np.maximum(counts // 100, 1)) / counts.clip(
            1
        )
        suspect = (largest > np.maximum(_FAR, _SUSPECT * typical)) & (counts > _FEWEST_OTHERS)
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
