"""The 2016 causal inference competition: ``python -m benchmarks.competition FOLDER``.

The data are from Dorie, Hill, Shalit, Scott and Cervone (2019, arXiv:1707.02641) and their R
package aciccomp2016. FOLDER holds ``controls.csv.gz``; ``instances.csv.gz`` (instance, z, y);
``truth.csv`` (instance, satt, sd_y); and the official ``entries.csv.gz`` (instance, method,
estimate, lower, upper).
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from dcalreg import DCal, DCalWarning, SpecificationWarning

N_TIMED = 3


def our_entries(folder: Path) -> pd.DataFrame:
    controls, rows = pd.read_csv(folder / "controls.csv.gz"), []
    fits = {"auto": {"learner": "auto"}, "lasso": {}, "unchecked": {"check_specification": False}}
    for instance, part in pd.read_csv(folder / "instances.csv.gz").groupby("instance"):
        data = controls.assign(y=part.y.to_numpy(), z=part.z.to_numpy())
        model = DCal.from_formula("y ~ z | .", data, estimand="att")
        for name, options in fits.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", DCalWarning)
                start = time.process_time()
                results = model.fit(target="sample", **options)
                seconds = time.process_time() - start
            warned = any(each.category is SpecificationWarning for each in caught)
            estimate, limits = results.params.iloc[0], results.conf_int().iloc[0]
            rows.append((instance, name, estimate, *limits, results.bse.iloc[0], seconds, warned))
    columns = ["instance", "method", "estimate", "lower", "upper", "se", "seconds", "warned"]
    return pd.DataFrame(rows, columns=columns)


def doubleml_seconds(folder: Path) -> float:
    import doubleml
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    X = pd.get_dummies(pd.read_csv(folder / "controls.csv.gz"), drop_first=True).to_numpy(float)
    parts = list(pd.read_csv(folder / "instances.csv.gz").groupby("instance"))[:N_TIMED]
    start = time.process_time()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for _, part in parts:
            data = doubleml.DoubleMLData.from_arrays(X, part.y.to_numpy(), part.z.to_numpy())
            learners = HistGradientBoostingRegressor(), HistGradientBoostingClassifier()
            doubleml.DoubleMLIRM(data, *learners, score="ATTE").fit()
    return (time.process_time() - start) / N_TIMED


def scores(entries: pd.DataFrame) -> pd.DataFrame:
    figures = {
        "RMSE": ((entries.estimate - entries.satt) / entries.sd_y) ** 2,
        "coverage": entries.satt.between(entries.lower, entries.upper),
        "length": (entries.upper - entries.lower) / entries.sd_y,
    }
    table = pd.DataFrame(figures).groupby(entries.method).mean()
    return table.assign(RMSE=np.sqrt(table.RMSE)).sort_values("RMSE").round(4)


def main() -> None:
    folder = Path(sys.argv[1])
    truth = pd.read_csv(folder / "truth.csv").rename_axis("row").reset_index()
    ours = our_entries(folder).merge(truth)
    official = pd.read_csv(folder / "entries.csv.gz").merge(truth)
    print(scores(pd.concat([ours, official], ignore_index=True)))
    print("\nOn every second instance, which played no part in any choice:")
    print(scores(ours[ours.row % 2 == 1]))
    lasso = ours[ours.method == "lasso"]
    far = (lasso.estimate - lasso.satt).abs() > 3 * lasso.se
    print(f"\nThe check warns in {lasso.warned[far].sum()} of {far.sum()} fits over 3 errors off.")
    print("\nCPU seconds a fit:", ours.groupby("method").seconds.mean().round(3).to_dict())
    print(f"DoubleML's IRM with stock boosters: {doubleml_seconds(folder):.2f}")


if __name__ == "__main__":
    main()
