"""One view of our results and of other libraries', for tables and coefficient plots."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcalreg.errors import OptionError
from dcalreg.results.results import DCalResults
from dcalreg.results.summary import method_names

_INTERCEPTS = frozenset({"Intercept", "const"})
_COV_TYPES = {
    "nonrobust": "classical",
    "unadjusted": "classical",
    "iid": "classical",
    "hetero": "HC1",
    "cluster": "clustered",
    "CRV1": "clustered",
}


@dataclass(frozen=True)
class Column:
    """One fitted model.

    ``estimates`` has the columns coef, error and pvalue. ``n_controls`` is None for another
    library's result, whose controls are among its estimates. ``clusters`` holds the counts.
    """

    outcome: str
    method: str
    estimand: str
    estimates: pd.DataFrame
    interval: Callable[[float], Any]
    nobs: int
    n_controls: int | None
    cov_type: str
    clusters: tuple[int, ...]
    fixed_effects: tuple[str, ...]

    @property
    def slopes(self) -> list[str]:
        """The names of the estimates, less any intercept."""
        ours = self.n_controls is not None
        return [name for name in self.estimates.index if ours or name not in _INTERCEPTS]


def read_columns(results: Any, names: Sequence[str] | None) -> tuple[list[Column], list[str]]:
    """Read a result, a list of them or a dict by name. The names are empty if none were given."""
    if isinstance(results, Mapping):
        if names is not None:
            raise OptionError("Give either a dict of results or names, not both.")
        names, results = list(results), results.values()
    several = isinstance(results, Iterable) and not isinstance(results, str)
    columns = [_read(result) for result in (results if several else [results])]
    if not columns:
        raise OptionError("There are no results to show.")
    if names is not None and (isinstance(names, str) or len(names) != len(columns)):
        raise OptionError(f"names must be a list of {len(columns)}, one for each result.")
    return columns, [] if names is None else [str(name) for name in names]


def choose_rows(columns: Sequence[Column], keep: str | Sequence[str] | None) -> list[str]:
    """The estimates to show: by default our effects, which other libraries' controls would bury."""
    known = list(dict.fromkeys(name for column in columns for name in column.estimates.index))
    if keep is not None:
        wanted = list(dict.fromkeys([keep] if isinstance(keep, str) else keep))
        if unknown := [name for name in wanted if name not in known]:
            raise OptionError(f"No result has {unknown[0]!r}. They have: {', '.join(known[:20])}.")
        if not wanted:
            raise OptionError("keep is empty. Name at least one estimate, or leave it out.")
        return wanted
    ours = [name for column in columns if column.n_controls is not None for name in column.slopes]
    # A result that shares no name with ours shows all its own, rather than an empty column.
    strangers = [column for column in columns if not set(ours) & set(column.slopes)]
    theirs = [name for column in strangers for name in column.slopes or column.estimates.index]
    return list(dict.fromkeys(ours + theirs))


def _read(result: Any) -> Column:
    if isinstance(result, DCalResults):
        return _from_dcalreg(result)
    readers = {
        "statsmodels": _from_statsmodels,
        "linearmodels": _from_linearmodels,
        "pyfixest": _from_pyfixest,
    }
    refusal = OptionError(
        f"Cannot read a {type(result).__name__}. Give fitted single-equation results of dcalreg, "
        "statsmodels, linearmodels or pyfixest; for a model, call its fit() first."
    )
    reader = readers.get(type(result).__module__.partition(".")[0])
    if reader is None:
        raise refusal
    try:
        return reader(result)
    except AttributeError as error:
        raise refusal from error


def _estimates(names: Iterable[Any], coef: Any, error: Any, pvalue: Any) -> pd.DataFrame:
    if np.ndim(coef) != 1:
        raise AttributeError("several equations")
    values = np.column_stack([coef, error, pvalue])
    return pd.DataFrame(values, [str(name) for name in names], ["coef", "error", "pvalue"])


def _from_dcalreg(result: DCalResults) -> Column:
    described, effects = result._record.description, result._record.effects
    return Column(
        outcome=described.outcome,
        method=method_names.method_name(described),
        estimand=method_names.estimand_name(described),
        estimates=_estimates(effects.names, effects.params, effects.errors, effects.pvalues),
        interval=result.conf_int,
        nobs=result.nobs,
        n_controls=len(described.controls),
        cov_type=_COV_TYPES.get(result.cov_type, result.cov_type),
        clusters=tuple(levels for _, levels in described.clusters),
        fixed_effects=tuple(name for name, _ in described.absorbed),
    )


def _from_statsmodels(result: Any) -> Column:
    cov_type = getattr(result, "cov_type", "")
    names = getattr(result.params, "index", None)
    if names is None:
        names = result.model.data.param_names
    return Column(
        outcome=str(result.model.endog_names),
        method=type(result.model).__name__,
        estimand="",
        estimates=_estimates(names, result.params, result.bse, result.pvalues),
        interval=result.conf_int,
        nobs=int(result.nobs),
        n_controls=None,
        cov_type=_COV_TYPES.get(cov_type, cov_type),
        clusters=_counts(result.cov_kwds["groups"]) if cov_type == "cluster" else (),
        fixed_effects=(),
    )


def _from_linearmodels(result: Any) -> Column:
    model = result.model
    # Panel results keep the covariance's name private, and their clusters not at all.
    cov_type = str(getattr(result, "cov_type", None) or result._cov_type).lower()
    groups = getattr(result, "cov_config", {}).get("clusters")
    effects: list[str] = []
    if hasattr(model, "entity_effects"):
        used = (model.entity_effects, model.time_effects)
        effects += [name for name, on in zip(model.dependent.index.names, used, strict=True) if on]
        if model.other_effects:
            effects += list(model._other_effect_cats.vars)
    if type(model).__name__ == "AbsorbingLS":
        effects += list(model._absorb_inter.cat.columns)
    dependent = model.dependent
    return Column(
        outcome=str((dependent.vars if hasattr(dependent, "vars") else dependent.cols)[0]),
        method=type(model).__name__,
        estimand="",
        estimates=_estimates(result.params.index, result.params, result.std_errors, result.pvalues),
        interval=lambda alpha: result.conf_int(level=1 - alpha),
        nobs=int(result.nobs),
        n_controls=None,
        cov_type=_COV_TYPES.get(cov_type, cov_type),
        clusters=() if groups is None else _counts(groups),
        fixed_effects=tuple(map(str, effects)),
    )


def _from_pyfixest(result: Any) -> Column:
    cov_type = result._vcov_type_detail
    groups = result._cluster_df[result._clustervar] if result._is_clustered else None
    return Column(
        outcome=str(result._depvar),
        method=str(result._method),
        estimand="",
        estimates=_estimates(result.coef().index, result.coef(), result.se(), result.pvalue()),
        interval=lambda alpha: result.confint(alpha=alpha),
        nobs=int(result._N),
        n_controls=None,
        cov_type=_COV_TYPES.get(cov_type, cov_type),
        clusters=() if groups is None else _counts(groups),
        fixed_effects=tuple(name.strip() for name in (result._fixef or "").split("+") if name),
    )


def _counts(groups: Any) -> tuple[int, ...]:
    return tuple(pd.DataFrame(np.asarray(groups)).nunique())


def label_rows(
    columns: Sequence[Column], shown: Sequence[str], labels: Mapping[str, str]
) -> dict[str, list[str | None]]:
    """For each row's label, the estimate of each column that belongs there, if any."""
    rows: dict[str, list[str | None]] = {}
    for name in shown:
        label = str(labels.get(name, name))
        row = rows.setdefault(label, [None] * len(columns))
        for position, column in enumerate(columns):
            if name not in column.estimates.index:
                continue
            if row[position] is not None:
                raise OptionError(
                    f"{row[position]!r} and {name!r} are in the same result and both have the "
                    f"label {label!r}. Give them different labels."
                )
            row[position] = name
    return rows
