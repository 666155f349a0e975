"""One label for each kind of standard error, however a library spells it."""

_SPELLINGS = {
    "classical": (
        *("nonrobust", "unadjusted", "iid"),
        *("homo", "homoskedastic", "homoskedasticcovariance"),
    ),
    "robust": ("robust", "heteroskedastic", "heteroskedasticcovariance", "hccm", "hetero", "nid"),
    **{name: (name.lower(),) for name in ("HC0", "HC1", "HC2", "HC3")},
    "clustered": ("cluster", "clustered", "one-way", "onewayclusteredcovariance", "crv1"),
    "clustered (CR3)": ("cr3", "crv3", "cluster-crv3"),
    "clustered (jackknife)": ("cluster-jk",),
    "HAC": ("hac", "kernel", "kernelcovariance", "nw"),
    "panel HAC": ("hac-panel", "nw-panel", "autocorrelation rob. cov."),
    "Driscoll-Kraay": ("driscoll-kraay", "hac-groupsum", "nw-groupsum", "dk"),
    "Fama-MacBeth": ("fama-macbeth standard cov",),
    "Fama-MacBeth (HAC)": ("fama-macbeth kernel cov",),
}
_LABELS = {spelling: label for label, spellings in _SPELLINGS.items() for spelling in spellings}


def error_label(cov_type: str) -> str:
    """The label for a covariance type. An unknown one keeps its library's name."""
    return _LABELS.get(cov_type.lower(), cov_type)
