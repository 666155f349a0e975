"""Bias, error and coverage from the draws of a run."""

import numpy as np
import pandas as pd

from dcalreg.simulate.runner import CELL_COLUMNS

FIT_COLUMNS = [*CELL_COLUMNS, "fit"]


def summarize(draws: pd.DataFrame) -> pd.DataFrame:
    """Summarise a run, with one row for each cell, fit and estimand.

    Parameters
    ----------
    draws
        What `run` returned.

    Returns
    -------
    pandas.DataFrame
        ``bias``, ``rmse``, ``mean_se``, and the ``coverage`` and mean ``length`` of the 95%
        intervals, all over the fits that succeeded. ``draws`` counts every fit, ``failures`` those
        that raised or gave no finite estimate, and ``warned`` those that issued a warning.
    """
    rows = []
    for key, fit in draws.groupby(FIT_COLUMNS, sort=False, dropna=False):
        failed = fit["error"] != ""
        counts = {
            "draws": fit["draw"].nunique(),
            "failures": int(failed.sum()),
            "warned": fit.loc[fit["warnings"] != "", "draw"].nunique(),
        }
        # A fit that always failed keeps its row, with the counts and no figures.
        scored = fit if failed.all() else fit[~failed]
        for estimand, scores in scored.groupby("estimand", sort=False):
            error = scores["estimate"] - scores["truth"]
            figures = {
                "estimand": estimand,
                "bias": error.mean(),
                "rmse": np.sqrt((error**2).mean()),
                "mean_se": scores["se"].mean(),
                "coverage": scores["covered"].mean(),
                "length": scores["length"].mean(),
            }
            rows.append(dict(zip(FIT_COLUMNS, key, strict=True)) | figures | counts)
    figure_columns = ["bias", "rmse", "mean_se", "coverage", "length"]
    columns = [*FIT_COLUMNS, "estimand", *figure_columns, "draws", "failures", "warned"]
    return pd.DataFrame(rows, columns=columns).astype({"s": "Int64"})


def problems(draws: pd.DataFrame) -> pd.DataFrame:
    """Count the fits with each class of error or warning, and quote one message of each."""
    rows = []
    for row in draws.drop_duplicates([*FIT_COLUMNS, "draw"]).to_dict("records"):
        messages = [row["error"], *row["warnings"].splitlines()]
        by_class = dict(message.split(": ", 1) for message in messages if message)
        rows += [(row["fit"], kind, message) for kind, message in by_class.items()]
    found = pd.DataFrame(rows, columns=["fit", "class", "message"])
    grouped = found.groupby(["fit", "class"], sort=False)["message"]
    return grouped.agg(fits="size", example="first").reset_index()
