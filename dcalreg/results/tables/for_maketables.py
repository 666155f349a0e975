"""A result as ``maketables.ETable`` reads it.

maketables passes anything with ``params``, ``bse`` and ``pvalues`` to its statsmodels reader and
then ignores the plug-in hooks, so the hooks live on this separate object.
"""

import pandas as pd

from dcalreg.results import frames
from dcalreg.results.record import Record
from dcalreg.results.summary import method_names
from dcalreg.results.summary.escaping import to_latex


class ETableColumn:
    """maketables' plug-in hooks for one result."""

    def __init__(self, record: Record, latex: bool) -> None:
        described = record.description
        # maketables writes names as they are, so that labels can hold LaTeX.
        text = to_latex if latex else str
        table = frames.coefficients(record, 0.05).set_axis(
            ["b", "se", "t", "p", "ci95l", "ci95u"], axis=1
        )
        table[["ci90l", "ci90u"]] = frames.coefficients(record, 0.1).to_numpy()[:, -2:]
        self.__maketables_coef_table__: pd.DataFrame = table
        self.__maketables_depvar__ = described.outcome
        absorbed = [name for name, _ in described.absorbed]
        self.__maketables_fixef_string__ = "+".join(absorbed) or None
        parts = [part for name in record.effects.names for part in name.split(":")]
        names = (described.outcome, *parts, *absorbed)
        self.__maketables_var_labels__ = {name: text(name) for name in names if text(name) != name}
        self.__maketables_default_stat_keys__ = ["N", "n_controls", "se_type"]
        self.__maketables_stat_labels__ = {
            "n_controls": "Controls",
            "n_clusters": "Clusters",
            "method": "Method",
            "estimand": "Estimand",
        }
        clustered_by = "+".join(text(name) for name, _ in described.clusters)
        self._statistics = {
            "N": record.nobs,
            "se_type": f"by: {clustered_by}" if clustered_by else record.cov_type,
            "n_controls": len(described.controls),
            "n_clusters": " and ".join(str(levels) for _, levels in described.clusters) or None,
            "method": method_names.method_name(described),
            "estimand": method_names.estimand_name(described),
        }

    def __maketables_stat__(self, key: str) -> object:
        return self._statistics.get(key)
