"""The rows or clusters that carry a result: its warning, and `DCalResults.most_influential`."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
import pandas as pd

from dcalreg._typing import FloatArray, IntArray
from dcalreg.design.record import Factor
from dcalreg.errors import OptionError
from dcalreg.estimators.options import LEVERAGE_ADJUSTED
from dcalreg.inference.influential import Units, find_concentration, leverage_shares
from dcalreg.results.record import Record, Scores

_FAR = 5.0


def concentration_note(
    scores: Scores, index: pd.Index, cov_type: str, variables: Mapping[str, FloatArray]
) -> str | None:
    """The warning for the first effect that a few rows carry. ``variables`` may explain why."""
    adjusted, effects = cov_type in (*LEVERAGE_ADJUSTED, "nonrobust"), scores.effects
    for j, name in enumerate(effects.names):
        rows = _rows_of(scores, j)
        values = scores.pulls[rows, j], effects.influence[rows, j], scores.residuals[rows]
        for factor in scores.clusters or [None]:
            units = _units(factor, index, rows)
            found = find_concentration(units, *values, scores.outcome[rows], adjusted)
            if found is not None:
                remedy = f", and try cov_type={'CR3' if factor else 'HC3'!r}"
                remedy *= not adjusted and len(scores.clusters) < 2 and found.rows.size > 0
                return (
                    f"The estimate of {name!r} {found.finding}. "
                    f"{_extreme_variable(variables, rows, found.rows)}Its standard error is "
                    f"unreliable, and often too small. See most_influential(){remedy}."
                )
    return None


def most_influential(record: Record, n: int, effect: str | None, by_row: bool) -> pd.DataFrame:
    scores, index = record.require_scores("most_influential()"), record.require_rows("").index
    names = record.effects.names
    if not isinstance(n, Integral) or isinstance(n, bool) or n < 1:
        raise OptionError(f"n must be a positive integer, not {n!r}.")
    if effect is not None and effect not in names:
        raise OptionError(f"effect must be one of {list(names)}, not {effect!r}.")
    frames = {}
    for name in names if effect is None else [effect]:
        j, parts = names.index(name), {}
        rows = _rows_of(scores, j)
        for factor in [None] if by_row else scores.clusters or [None]:
            codes = np.arange(rows.size) if factor is None else factor.codes[rows]
            totals = np.bincount(codes, scores.effects.influence[rows, j]) / record.nobs
            present = np.flatnonzero(np.bincount(codes))
            top = present[np.argsort(-np.abs(totals[present]), kind="stable")[:n]]
            with np.errstate(divide="ignore", invalid="ignore"):
                columns = {
                    "shift": -totals,
                    "shift / std err": -totals / record.effects.errors[j],
                    "variance share": totals**2 / (totals @ totals),
                    "leverage share": leverage_shares(
                        codes, scores.pulls[rows, j], scores.residuals[rows]
                    ),
                }
            labels = index[rows[top]]
            if factor is not None:
                labels = pd.Index(np.array(factor.levels, dtype=object)[top], name=factor.name)
            frame = pd.DataFrame({key: values[top] for key, values in columns.items()}, labels)
            parts[factor and factor.name] = frame
        frames[name] = _stacked(parts, "clustering")
    return _stacked(frames, "effect")


def _stacked(frames: dict, level: str) -> pd.DataFrame:
    return next(iter(frames.values())) if len(frames) == 1 else pd.concat(frames, names=[level])


def _rows_of(scores: Scores, effect: int) -> IntArray:
    if scores.groups is None or scores.effects.groups is None:
        return np.arange(scores.outcome.size)
    return np.flatnonzero(scores.groups.codes == scores.effects.groups[effect])


def _units(factor: Factor | None, index: pd.Index, rows: IntArray) -> Units:
    if factor is None:
        return Units(
            np.arange(rows.size), "rows", lambda code: f"row {index[[rows[code]]].tolist()[0]!r}"
        )
    name, levels = factor.name, factor.levels
    return Units(factor.codes[rows], "clusters", lambda code: f"{name}={levels[code]}")


def _extreme_variable(variables: Mapping[str, FloatArray], rows: IntArray, among: IntArray) -> str:
    """A sentence on the variable that is furthest from its mean in some rows, if any is far."""
    distances = {}
    for name, everywhere in variables.items():
        values = everywhere[rows]
        if among.size and ((values > values.min()) & (values < values.max())).any():
            distances[name] = np.abs(values[among] - values.mean()).max() / values.std()
    name = max(distances, key=distances.__getitem__, default="")
    if distances.get(name, 0.0) < _FAR:
        return ""
    return f"There {name!r} is {distances[name]:.0f} standard deviations from its mean. "
