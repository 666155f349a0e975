"""What summaries and tables call the models, estimands and methods."""

from dcalreg.results.description import Description

_METHODS = {
    "dcal": "DCal",
    "scal": "SCal",
    "aipw": "AIPW",
    "dml": "DML",
    "ipw": "IPW",
    "gformula": "G-formula",
    "tmle": "TMLE",
    "arb": "ARB",
    "rcal": "RCAL",
    "hdcbps": "hdCBPS",
    "pds": "PDS",
}
_IV_METHODS: dict[str | None, str] = {"liml": " (LIML)", "jive": " (JIVE)", "lasso": " (lasso IV)"}
_ESTIMANDS = {
    "ate": "average treatment effect",
    "att": "average effect on the treated",
    "atu": "average effect on the untreated",
    "means": "mean potential outcomes",
    "late": "local average treatment effect",
}


def method_name(description: Description) -> str:
    """The method, such as "DCal". Without propensities to weight by, AIPW is known as DML."""
    name = _METHODS.get(description.method, description.method)
    if description.method == "aipw" and description.estimand == "coefficient":
        name = "DML"
    return name + _IV_METHODS.get(description.iv_method, "")


def estimand_name(description: Description) -> str:
    """The estimand in a word, such as "ATT"."""
    if description.estimand == "coefficient":
        return "PLIV" if description.instruments else "PLM"
    return "Means" if description.estimand == "means" else description.estimand.upper()


def estimand_phrase(description: Description) -> str:
    """The estimand in full."""
    if description.estimand == "coefficient":
        return "partially linear IV model" if description.instruments else "partially linear model"
    return _ESTIMANDS.get(description.estimand, description.estimand)
