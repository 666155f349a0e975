"""Write a study's tables and figure."""

from pathlib import Path

import pandas as pd

from dcalreg._version import __version__
from dcalreg.simulate.plots import error_box_plots
from dcalreg.simulate.studies import STUDIES
from dcalreg.simulate.summary import FIT_COLUMNS, problems, summarize
from dcalreg.simulate.tables import markdown


def write_report(name: str, draws: pd.DataFrame, seed: int, folder: Path, *, plot: bool) -> str:
    """Write ``name.md``, a CSV file for each table and ``name.png``; return the Markdown."""
    study = STUDIES[name]
    sections = [f"# {study.title}", f"dcalreg {__version__}, seed {seed}."]
    tables = study.tabulate(summarize(draws))
    tables["problems"] = ("Errors and warnings", problems(draws))
    for suffix, (title, table) in tables.items():
        table.to_csv(folder / f"{name}-{suffix}.csv", index=False)
        sections += [f"## {title}", "None." if table.empty else markdown(table)]
    text = "\n\n".join(sections) + "\n"
    (folder / f"{name}.md").write_text(text, encoding="utf-8")

    picture = folder / f"{name}.png"
    picture.unlink(missing_ok=True)  # An older figure would no longer match the tables.
    succeeded = draws[draws["error"] == ""]
    if plot and not succeeded.empty:
        if study.plotted is None:
            shown = succeeded.drop_duplicates([*FIT_COLUMNS, "draw"])
        else:
            shown = succeeded[succeeded["estimand"] == study.plotted]
        error_box_plots(shown).savefig(picture, dpi=130)
    return text
