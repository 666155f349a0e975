"""The three classic applications with many instruments, and 2SLS's time beside two libraries'.

    python -m benchmarks.instruments FOLDER [--no-peers]

FOLDER holds ak80.csv.gz, from the R package ManyIV, and eminent_domain.csv.gz and blp.csv.gz,
which are EminentDomain's logGDP and BLP from the R package hdm.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.measure import CaseFailed, Cost, isolated, measure
from dcalreg import DCal, DCalWarning

METHODS = ("2sls", "liml", "jive", "lasso")
QUARTERS = {
    30: ("C(qob):C(yob)", "C(yob)"),
    180: ("C(qob):C(yob) + C(qob):C(sob)", "C(yob) + C(sob)"),
}
TRAITS = ("hpwt", "mpd", "space", "trend")


def schooling(data: pd.DataFrame, count: int) -> Any:
    instruments, controls = QUARTERS[count]
    return DCal.from_formula(f"lwage ~ [education ~ {instruments}] | {controls}", data, always=".")


def timed(library: str, folder: Path) -> Cost:
    """From the frame to an estimate with robust errors, on 180 instruments."""
    data = pd.read_csv(folder / "ak80.csv.gz")
    if library in METHODS:
        return measure(lambda: schooling(data, 180).fit(iv_method=library).params.item())
    # The peers get independent dummies ready made, and that time is not counted.
    later = [f"Q{quarter}" for quarter in (2, 3, 4)]
    cells = [(q, "yob", v) for q in later for v in sorted(data.yob.unique())]
    cells += [(q, "sob", v) for q in later for v in sorted(data.sob.unique())[1:]]
    Z = pd.DataFrame(
        {f"z{j}": 1.0 * ((data.qob == q) & (data[c] == v)) for j, (q, c, v) in enumerate(cells)}
    )
    if library == "pyfixest":
        import pyfixest

        formula = f"lwage ~ 1 | yob + sob | education ~ {' + '.join(Z)}"
        fit = partial(pyfixest.feols, formula, data.join(Z), vcov="hetero")
        return measure(lambda: fit().coef().item(), runs=1)
    from linearmodels.iv import IV2SLS

    X = pd.get_dummies(data[["yob", "sob"]].astype(str), drop_first=True, dtype=float).assign(one=1)
    return measure(
        lambda: IV2SLS(data.lwage, X, data.education, Z).fit().params["education"], runs=1
    )


def models(folder: Path) -> dict[str, Any]:
    births = pd.read_csv(folder / "ak80.csv.gz")
    found = {f"Quarter of birth, {count}": schooling(births, count) for count in QUARTERS}
    takings = pd.read_csv(folder / "eminent_domain.csv.gz")
    common = takings.columns[takings.mean() > 0.05]
    x, z = (" + ".join(name for name in common if name[0] == letter) for letter in "xz")
    found["Eminent domain"] = DCal.from_formula(f"y ~ [d ~ {z}] | {x}", takings)
    cars = pd.read_csv(folder / "blp.csv.gz")
    powers = " + ".join(f"I({name}**{power})" for name in TRAITS for power in (2, 3))
    sets = {
        10: ("z", "hpwt + air + mpd + space"),
        48: ("az", f"(air + {' + '.join(TRAITS)})**2 + {powers}"),
    }
    for count, (stem, controls) in sets.items():
        z = " + ".join(f"{stem}{j + 1}" for j in range(count))
        for label, cluster in (("", None), (", by firm", "firm_id")):
            model = DCal.from_formula(f"y ~ [price ~ {z}] | {controls}", cars, cluster=cluster)
            found[f"Automobiles, {count}{label}"] = model
    return found


def entry(model: Any, method: str) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(iv_method=method)
    is_weak = any(each.category.__name__ == "WeakInstrumentWarning" for each in caught)
    return f"{results.params.item():.4f} ({results.bse.item():.4f}){'†' * is_weak}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no-peers", action="store_true", help="they need up to 10 GB")
    options = parser.parse_args()
    warnings.simplefilter("ignore", DCalWarning)
    print(f"| Data | {' | '.join(METHODS)} | Effective F | Overidentification, p |\n{'|---' * 7}|")
    for name, model in models(options.folder).items():
        plain = model.fit()
        tests = plain.first_stage["effective F"].iloc[0], plain.overid_test().pvalue
        entries = " | ".join(entry(model, method) for method in METHODS)
        print(f"| {name} | {entries} | {tests[0]:.1f} | {tests[1]:.2f} |", flush=True)
    print("\n† warns of its instruments.\n")
    print("| 180 instruments | Estimate | CPU seconds | Peak GB |\n|---|---|---|---|")
    for library in (*METHODS[:3], *(() if options.no_peers else ("pyfixest", "linearmodels"))):
        try:
            cost = isolated(timed, library, options.folder.resolve())
        except CaseFailed as error:
            print(f"| {library} | failed: {str(error).splitlines()[0]} | | |")
        else:
            print(
                f"| {library} | {cost.value:.4f} | {cost.cpu:.1f} | {cost.peak / 1e9:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    # By its importable name, so that a fresh process can find `timed`.
    from benchmarks import instruments

    instruments.main()
