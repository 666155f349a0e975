"""Readers of other libraries' results. They import none of them.

A result's own ``cov_type`` is not always what was computed, so each reader checks it.
"""

from typing import Any

import numpy as np
import pandas as pd

from dcalreg.errors import OptionError
from dcalreg.results.tables.column import Column, estimates_frame
from dcalreg.results.tables.error_labels import error_label

# The label of the standard errors, and the numbers of clusters where they are known.
_Errors = tuple[str, tuple[int, ...]]

_DOUBLEML_MODELS = {
    "DoubleMLPLR": {"partialling out": "PLM", "IV-type": "PLM"},
    "DoubleMLPLIV": {"partialling out": "PLIV", "IV-type": "PLIV"},
    "DoubleMLIRM": {"ATE": "ATE", "ATTE": "ATT"},
    "DoubleMLIIVM": {"LATE": "LATE"},
}


def _from_statsmodels(result: Any) -> Column:
    model = result.model
    names = getattr(result.params, "index", None)
    if names is None:
        names = model.data.param_names
    # Variances, dispersions and thresholds come last; a zero-inflated model's extras do not.
    extra = 0 if hasattr(model, "k_inflate") else getattr(model, "k_extra", 0)
    regressors = getattr(model, "k_fe", len(names) - extra)
    errors, clusters = _statsmodels_errors(getattr(result, "_results", result))
    return Column(
        outcome=str(model.endog_names),
        method=type(model).__name__,
        estimand="",
        estimates=estimates_frame(names, result.params, result.bse, result.pvalues),
        interval=result.conf_int,
        nobs=int(result.nobs),
        n_controls=None,
        cov_type=errors,
        clusters=clusters,
        fixed_effects=(),
        ancillary=tuple(map(str, names[regressors:])),
    )


def _statsmodels_errors(result: Any) -> _Errors:
    kinds = {kind.__name__ for kind in type(result).__mro__}
    label = error_label(getattr(result, "cov_type", ""))
    if "QuantRegResults" in kinds and label == "classical":
        return _quantile_errors(result), ()
    if "RLMResults" in kinds:
        return f"Huber {result.fit_options['cov']}", ()
    if "MixedLMResults" in kinds or label == "naive":
        return "model-based", ()
    if "GEEResults" in kinds:
        reduced = " (bias-reduced)" * (label == "bias_reduced")
        return f"clustered{reduced}", (result.model.num_group,)
    if label.startswith("HC") and not hasattr(type(result), f"cov_{label}"):
        # Outside least squares, statsmodels computes HC0 whichever of the four was asked for.
        return "HC0", ()
    return label, _counts(result.cov_kwds["groups"]) if label.startswith("clustered") else ()


def _quantile_errors(result: Any) -> str:
    """QuantReg says "nonrobust" even of its default sandwich, so the matrix has to tell."""
    exog = result.model.exog
    if exog is None:
        return ""
    classical = result.sparsity**2 * result.q * (1 - result.q) * np.linalg.pinv(exog.T @ exog)
    same = np.allclose(np.diag(result.normalized_cov_params), np.diag(classical), 1e-9, 0)
    return "classical" if same else "robust"


def _from_linearmodels(result: Any) -> Column:
    model = result.model
    errors, clusters = _linearmodels_errors(result)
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
        estimates=estimates_frame(
            result.params.index, result.params, result.std_errors, result.pvalues
        ),
        interval=lambda alpha: result.conf_int(level=1 - alpha),
        nobs=int(result.nobs),
        n_controls=None,
        cov_type=errors,
        clusters=clusters,
        fixed_effects=tuple(map(str, effects)),
    )


def _linearmodels_errors(result: Any) -> _Errors:
    # Panel results keep the covariance's name and its clusters private.
    label = error_label(str(getattr(result, "cov_type", None) or result._cov_type))
    if label != "clustered":
        return label, ()
    estimator = getattr(getattr(result, "_deferred_cov", None), "__self__", None)
    groups = getattr(result, "cov_config", {}).get(
        "clusters", getattr(estimator, "_clusters", None)
    )
    clusters = () if groups is None else _counts(groups)
    # "clustered" without any clusters makes each row its own.
    return ("robust", ()) if clusters == (result.nobs,) else (label, clusters)


def _from_pyfixest(result: Any) -> Column:
    errors, clusters = _pyfixest_errors(result)
    return Column(
        outcome=str(result._depvar),
        method=str(result._method),
        estimand="",
        estimates=estimates_frame(result.coef().index, result.coef(), result.se(), result.pvalue()),
        interval=lambda alpha: result.confint(alpha=alpha),
        nobs=int(result._N),
        n_controls=None,
        cov_type=errors,
        clusters=clusters,
        fixed_effects=tuple(name.strip() for name in (result._fixef or "").split("+") if name),
    )


def _pyfixest_errors(result: Any) -> _Errors:
    cov_type, corrections = result._vcov_type_detail, result._ssc_dict
    label = error_label(cov_type)
    adjusted = corrections.get("k_adj", corrections.get("adj"))
    if cov_type in ("HC2", "HC3") and adjusted:
        # pyfixest multiplies these variances by n / (n - k), which statsmodels and Stata do not.
        return f"{label} (df-adjusted)", ()
    if cov_type in ("hetero", "HC1"):
        # The two are one estimator, which is HC1 only with the correction for the regressors.
        return "HC1" if adjusted else "robust", ()
    if label == "HAC" and getattr(result, "_panel_id", None):
        return "panel HAC", ()
    if not result._is_clustered:
        return label, ()
    if hasattr(result, "_cluster_df"):
        return label, _counts(result._cluster_df[result._clustervar])
    # A lean fit has only the counts for its correction: by default the smallest, repeated.
    ways = len(result._clustervar)
    known = ways == 1 or corrections.get("G_df") == "conventional"
    return label, tuple(map(int, result._G[:ways])) if known else ()


def _from_doubleml(result: Any) -> Column:
    kind = type(result).__name__
    if kind not in _DOUBLEML_MODELS:
        raise OptionError(f"Cannot read a {kind}. Of DoubleML, give {', '.join(_DOUBLEML_MODELS)}.")
    if result.framework is None:
        raise OptionError(f"This {kind} has no estimates yet. Call its fit() first.")
    data = result._dml_data
    clusters = _counts(data.cluster_vars) if result._is_cluster_data else ()
    estimand = _DOUBLEML_MODELS[kind].get(result.score, "")
    if kind == "DoubleMLIRM" and np.any(result.weights["weights"] != 1):
        estimand = f"weighted {estimand}"
    return Column(
        outcome=str(data.y_col),
        method="DoubleML",
        estimand=estimand,
        estimates=estimates_frame(data.d_cols, result.coef, result.se, result.pval),
        interval=lambda alpha: result.confint(level=1 - alpha),
        nobs=int(data.n_obs),
        n_controls=len(data.x_cols),
        cov_type="clustered" if clusters else "robust",
        clusters=clusters,
        fixed_effects=(),
    )


def _counts(groups: Any) -> tuple[int, ...]:
    return tuple(pd.DataFrame(np.asarray(groups)).nunique())


READERS = {
    "statsmodels": _from_statsmodels,
    "linearmodels": _from_linearmodels,
    "pyfixest": _from_pyfixest,
    "doubleml": _from_doubleml,
}
