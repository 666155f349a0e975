"""A result as the stargazer package reads it."""

import sys
from typing import Any


def register(results_class: type) -> None:
    """Teach Stargazer to read our results, if the user has imported it."""
    readers = getattr(sys.modules.get("stargazer.stargazer"), "RESULTS_CLASSES", None)
    if readers is not None:
        readers.setdefault(results_class, _read)


def _read(results: Any) -> dict[str, Any]:
    limits, pvalues = results.conf_int(), results.pvalues
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": list(results.params.index),
        "cov_values": results.params,
        "cov_std_err": results.bse,
        # Stargazer gives NaN three stars, and None none.
        "p_values": pvalues.astype(object).where(pvalues.notna(), None),
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": results.nobs,
        # These describe one regression of the outcome, which a fit is not. None leaves a blank.
        "resid_std_err": None,
        "f_statistic": None,
    }
