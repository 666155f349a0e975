"""The tables of each kind of study, some of them beside the paper's published figures."""

from importlib.resources import files

import numpy as np
import pandas as pd

from dcalreg.simulate.runner import CELL_COLUMNS

# By file name: a title and the table.
Tables = dict[str, tuple[str, pd.DataFrame]]

PAPER_ESTIMAND = "sample_mean1"
COUNTS = ["draws", "failures", "warned"]
RIVAL_TOLERANCE = 0.25


def published() -> pd.DataFrame:
    """Return the paper's figures, with one row for each of 48 cells and eight methods."""
    with files("dcalreg.simulate").joinpath("published.csv").open() as file:
        return pd.read_csv(file, comment="#", dtype={"s": "Int64"})


def coverage_tables(summary: pd.DataFrame) -> Tables:
    """Tabulate a study that has nothing published to compare with."""
    return {"coverage": ("Error, and coverage of 95% confidence sets", summary)}


def ordinary_tables(summary: pd.DataFrame) -> Tables:
    """Set the default beside least squares, which has normal intervals even with clusters."""
    ours, ols = (summary[summary["fit"] == fit].set_index(CELL_COLUMNS) for fit in ("dcal", "ols"))
    cells = ours[["bias", "rmse", "mean_se", "coverage", *COUNTS]].assign(
        ols_rmse=ols["rmse"], rmse_ratio=ours["rmse"] / ols["rmse"], ols_coverage=ols["coverage"]
    )
    return {"coverage": ("Error and coverage beside OLS or 2SLS", cells.reset_index())}


def paper_tables(summary: pd.DataFrame) -> Tables:
    """Set the default fit beside the paper's DCal and the best of its methods in each cell."""
    paper = published()
    dcal = paper[paper["method"] == "dcal"].set_index(CELL_COLUMNS)
    best = paper.loc[paper.groupby(CELL_COLUMNS)["rmse"].idxmin()].set_index(CELL_COLUMNS)
    theirs = dcal[["rmse", "coverage", "length"]].add_prefix("paper_")
    theirs = theirs.assign(best_method=best["method"], best_rmse=best["rmse"]).reset_index()
    cells = _estimand(summary, PAPER_ESTIMAND).merge(theirs, on=CELL_COLUMNS)
    cells["rmse_ratio"] = cells["rmse"] / cells["paper_rmse"]
    cells["best_ratio"] = cells["rmse"] / cells["best_rmse"]
    cells["length_ratio"] = cells["length"] / cells["paper_length"]
    columns = [
        *CELL_COLUMNS,
        *("bias", "rmse", "paper_rmse", "rmse_ratio", "best_method", "best_rmse", "best_ratio"),
        *("mean_se", "coverage", "paper_coverage", "length", "paper_length", "length_ratio"),
        *COUNTS,
    ]
    contrast = _estimand(summary, "sample_ate").drop(columns=["fit", "estimand"])
    return {
        "headline": ("Headline figures", _headline(cells, contrast, len(theirs))),
        "mean": ("The sample mean of E[Y(1) | X]", cells[columns]),
        "contrast": ("The sample ATE, from the same fits", contrast),
    }


def rival_tables(summary: pd.DataFrame) -> Tables:
    """Set each method beside the paper's figures for that method."""
    theirs = published().set_index([*CELL_COLUMNS, "method"]).add_prefix("paper_").reset_index()
    ours = _estimand(summary, PAPER_ESTIMAND).rename(columns={"fit": "method"})
    cells = ours.merge(theirs, on=[*CELL_COLUMNS, "method"])
    cells["rmse_ratio"] = cells["rmse"] / cells["paper_rmse"]
    by_method = cells.groupby("method", sort=False).agg(
        cells=("rmse_ratio", "count"),
        within_25_percent=("rmse_ratio", lambda ratio: (abs(ratio - 1) <= RIVAL_TOLERANCE).sum()),
        min_ratio=("rmse_ratio", "min"),
        geometric_mean_ratio=("rmse_ratio", _geometric_mean),
        max_ratio=("rmse_ratio", "max"),
        failures=("failures", "sum"),
        warned=("warned", "sum"),
    )
    columns = [
        *CELL_COLUMNS,
        *("method", "bias", "rmse", "paper_rmse", "rmse_ratio", "mean_se", "paper_mean_se"),
        *("coverage", "paper_coverage", "length", "paper_length"),
        *COUNTS,
    ]
    return {
        "headline": ("RMSE over the paper's, by method", by_method.reset_index()),
        "mean": ("The sample mean of E[Y(1) | X]", cells[columns]),
    }


def markdown(table: pd.DataFrame) -> str:
    """Render a table in Markdown, with aligned columns so that it also reads in a terminal."""
    columns = []
    for name, values in table.items():
        texts = [_text(value) for value in (name, *values)]
        width = max(3, *map(len, texts))
        numeric = pd.api.types.is_numeric_dtype(values)
        padded = [text.rjust(width) if numeric else text.ljust(width) for text in texts]
        columns.append([padded[0], "-" * (width - 1) + (":" if numeric else "-"), *padded[1:]])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))


def _text(value: object) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return f"{value:.3f}"
    return " ".join(str(value).split()).replace("|", r"\|")


def _estimand(summary: pd.DataFrame, name: str) -> pd.DataFrame:
    # A fit that always failed has no estimand, and must still be seen.
    return summary[summary["estimand"].isin([name, ""])]


def _geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def _headline(cells: pd.DataFrame, contrast: pd.DataFrame, n_published: int) -> pd.DataFrame:
    scored = cells[cells["rmse"].notna()]
    figures = {
        f"Cells with estimates, of {n_published}": len(scored),
        "Fewest draws in a cell": cells["draws"].min(),
        "Fits that failed": cells["failures"].sum(),
        "Fits that warned": cells["warned"].sum(),
        "Coverage, lowest": scored["coverage"].min(),
        "Coverage, mean": scored["coverage"].mean(),
        "Coverage of the paper's DCal, lowest": scored["paper_coverage"].min(),
        "Coverage of the paper's DCal, mean": scored["paper_coverage"].mean(),
        "Interval length, mean": scored["length"].mean(),
        "Interval length of the paper's DCal, mean": scored["paper_length"].mean(),
        "Interval length, ratio of those means": (
            scored["length"].mean() / scored["paper_length"].mean()
        ),
        "Interval length, mean of the cells' ratios": scored["length_ratio"].mean(),
        "RMSE over the paper's DCal, geometric mean": _geometric_mean(scored["rmse_ratio"]),
        "RMSE over the paper's DCal, highest": scored["rmse_ratio"].max(),
        "RMSE over the paper's best method, geometric mean": _geometric_mean(scored["best_ratio"]),
        "RMSE over the paper's best method, highest": scored["best_ratio"].max(),
        "Coverage of the sample ATE, lowest": contrast["coverage"].min(),
        "Coverage of the sample ATE, mean": contrast["coverage"].mean(),
    }
    values = pd.Series(list(figures.values()), dtype=object)
    return pd.DataFrame({"figure": list(figures), "value": values})
