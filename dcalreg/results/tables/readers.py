"""From the results that a user hands over to the columns of a table or plot."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dcalreg.errors import OptionError
from dcalreg.results.results import DCalResults
from dcalreg.results.summary import method_names
from dcalreg.results.tables.column import Column, estimates_frame
from dcalreg.results.tables.error_labels import error_label
from dcalreg.results.tables.other_libraries import READERS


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


def _read(result: Any) -> Column:
    if isinstance(result, DCalResults):
        return _from_dcalreg(result)
    refusal = OptionError(
        f"Cannot read a {type(result).__name__}. Give fitted single-equation results of dcalreg, "
        "statsmodels, linearmodels, pyfixest or DoubleML; for a model, call its fit() first."
    )
    reader = READERS.get(type(result).__module__.partition(".")[0])
    if reader is None:
        raise refusal
    try:
        return reader(result)
    except AttributeError as error:
        raise refusal from error


def _from_dcalreg(result: DCalResults) -> Column:
    described, effects = result._record.description, result._record.effects
    did = result._record.did
    # Differences remove the effects of units and periods, as absorbing them does.
    removed = (did.unit, did.time) if did else tuple(name for name, _ in described.absorbed)
    return Column(
        outcome=described.outcome,
        method=method_names.method_name(described),
        estimand=method_names.estimand_name(described) + (" (DiD)" if did else ""),
        estimates=estimates_frame(effects.names, effects.params, effects.errors, effects.pvalues),
        interval=result.conf_int,
        nobs=result.nobs,
        n_controls=len(described.controls),
        cov_type=error_label(result.cov_type),
        clusters=tuple(levels for _, levels in described.clusters),
        fixed_effects=tuple(filter(None, removed)),
    )
