"""What a result remembers of its model and options, without the data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Description:
    """The facts that summaries and tables print.

    Attributes
    ----------
    model
        The class name, such as "DCalATE".
    estimand
        "ate", "att", "atu", "means", "late" or "coefficient".
    levels
        The treatment's levels, baseline first; empty for a numeric treatment.
    calibration, link, penalty
        None where the fit did not use them.
    n_folds
        1 if nothing was cross-fitted.
    clusters, absorbed
        Each variable's name and number of levels.
    learner
        "auto" if any initial fit was a flexible stack.
    iv_method
        How `DCalPLIV` combined its instruments.
    notes
        Sentences to print under the summary, every warning of the fit among them.
    """

    model: str
    estimand: str
    target: str
    formula: str | None
    outcome: str
    treatments: tuple[str, ...]
    levels: tuple[str, ...]
    instruments: tuple[str, ...]
    controls: tuple[str, ...]
    n_always: int
    n_dropped: int
    method: str
    calibration: str | None
    family: str
    link: str | None
    penalty: str | None
    n_folds: int
    n_rep: int
    random_state: int
    clusters: tuple[tuple[str, int], ...]
    absorbed: tuple[tuple[str, int], ...]
    weights: str | None
    by: str | None
    notes: tuple[str, ...]
    learner: str = "lasso"
    iv_method: str | None = None
