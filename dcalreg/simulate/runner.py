"""The Monte Carlo loop."""

import copy
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from dcalreg._parallel import Workers
from dcalreg.errors import DataWarning, OptionError, warn
from dcalreg.models.options import check_workers
from dcalreg.simulate.cell import Cell, draw_cell, label
from dcalreg.simulate.designs.sample import Sample
from dcalreg.simulate.fingerprint import source_fingerprint
from dcalreg.simulate.scoring import Estimator, FunctionFit, ModelFit, Score, Scores
from dcalreg.simulate.store import Record, Store

CELL_COLUMNS = ["design", "n", "p", "s"]
COLUMNS = [*CELL_COLUMNS, "fit", "draw", "estimand", *Score._fields, "error", "warnings", "seconds"]

# Warning filters belong to the process, so its threads must take turns.
_PROCESS_STATE = threading.RLock()


@dataclass(frozen=True)
class Experiment:
    """A cell, the estimators that share its data sets, and how many of those to draw."""

    cell: Cell
    estimators: Mapping[str, Estimator]
    draws: int


def run(
    cells: Cell | Iterable[Cell],
    fits: Mapping[str, Mapping[str, Any] | Callable[[Sample], Any]] | None = None,
    *,
    draws: int = 200,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Apply every fit to the same simulated data sets, in every cell.

    Parameters
    ----------
    cells
        The designs and sizes.
    fits
        By label, either a dict of options for the ``fit`` of the model that suits the design (it
        may also hold the model's ``estimand``, ``family``, ``link`` and ``always``), or a function
        from a `Sample` to ``{name of a truth: (estimate, standard error)}``. By default, one
        default fit.
    draws
        Data sets a cell.
    seed
        A data set depends on this, its cell and its number, and on nothing else.
    out
        A folder that keeps each draw as it finishes. A later call with the same settings makes
        only the draws that are missing.
    n_jobs
        joblib workers. None follows `joblib.parallel_config`.
    progress
        Whether a long run shows a progress bar in a terminal or notebook.

    Returns
    -------
    pandas.DataFrame
        One row for each cell, fit, draw and estimand; see `summarize`. A fit that raised has one
        row, with the message under ``error``.
    """
    cells = [cells] if isinstance(cells, Cell) else list(cells)
    if not cells or not all(isinstance(cell, Cell) for cell in cells):
        raise OptionError("cells must hold one or more of Cell(design, n, p).")
    labels = [label(cell) for cell in cells]
    if repeated := sorted({text for text in labels if labels.count(text) > 1}):
        raise OptionError(f"Cells repeat: {'; '.join(repeated)}. Give each its own `name`.")
    if fits is None:
        fits = {"dcal": {}}
    if not isinstance(fits, Mapping) or not fits:
        raise OptionError("fits must map labels to fits, as in {'aipw': {'method': 'aipw'}}.")
    estimators = {name: _as_estimator(name, fit) for name, fit in fits.items()}
    experiments = [Experiment(cell, estimators, draws) for cell in cells]
    folder = None if out is None else Path(out)
    return run_experiments(experiments, seed, folder, n_jobs=n_jobs, progress=progress)


def run_experiments(
    experiments: Sequence[Experiment],
    seed: int,
    folder: Path | None,
    *,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Make the draws that ``folder`` lacks, and return all that were asked for."""
    check_workers(n_jobs, progress)
    _check_count("seed", seed, 0)
    for experiment in experiments:
        _check_count("draws", experiment.draws, 1)
    stores = _open_stores(experiments, seed, folder)
    source = source_fingerprint()
    # Draw by draw, not cell by cell, so that an interrupted run has some of every cell.
    tasks = []
    for number in range(max(experiment.draws for experiment in experiments)):
        for position, experiment in enumerate(experiments):
            missing = {
                name: estimator
                for name, estimator in experiment.estimators.items()
                if number < experiment.draws and number not in stores[position][name].records
            }
            if missing:
                tasks.append((position, experiment.cell, missing, number))
    with Workers(n_jobs, progress) as workers:
        for _, (position, records) in workers.as_finished(_run_draw, seed, tasks, "Draws"):
            for name, record in records.items():
                stores[position][name].add(record | {"source": source})
    return _frame(experiments, stores, source)


def load_experiments(experiments: Sequence[Experiment], seed: int, folder: Path) -> pd.DataFrame:
    """Return those of the draws asked for that ``folder`` holds."""
    return _frame(experiments, _open_stores(experiments, seed, folder), source_fingerprint())


def _as_estimator(name: str, fit: object) -> Estimator:
    if isinstance(fit, Mapping):
        return ModelFit(dict(fit))
    if callable(fit):
        return FunctionFit(fit)
    raise OptionError(
        f"fits[{name!r}] must be a dict of options or a function, not {fit!r}. "
        "Options go under a label, as in {'aipw': {'method': 'aipw'}}."
    )


def _check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name} must be an integer of at least {least}, not {value!r}.")


def _open_stores(
    experiments: Sequence[Experiment], seed: int, folder: Path | None
) -> list[dict[str, Store]]:
    return [
        {name: Store(folder, e.cell, estimator, seed) for name, estimator in e.estimators.items()}
        for e in experiments
    ]


def _run_draw(
    seed: int, position: int, cell: Cell, estimators: Mapping[str, Estimator], number: int
) -> tuple[int, dict[str, Record]]:
    with _PROCESS_STATE:
        sample = draw_cell(cell, seed, number)
        # Copies, so that an estimator that writes to its arguments cannot affect the next.
        return position, {
            name: {"draw": number} | _attempt(estimator, copy.deepcopy(sample))
            for name, estimator in estimators.items()
        }


def _attempt(estimator: Estimator, sample: Sample) -> Record:
    scores: Scores = {}
    error = ""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            scores = estimator(sample)
        except Exception as failure:
            error = f"{type(failure).__name__}: {failure}"
    messages = (f"{w.category.__name__}: {' '.join(str(w.message).split())}" for w in caught)
    return {
        "scores": {name: score._asdict() for name, score in scores.items()},
        "error": error,
        "warnings": "\n".join(dict.fromkeys(messages)),
        "seconds": round(time.perf_counter() - start, 4),
    }


def _frame(
    experiments: Sequence[Experiment], stores: list[dict[str, Store]], source: str
) -> pd.DataFrame:
    rows = []
    n_stale = 0
    for experiment, by_fit in zip(experiments, stores, strict=True):
        cell = experiment.cell
        sizes = {"design": cell.name, "n": cell.n, "p": cell.p, "s": cell.s}
        for fit, store in by_fit.items():
            for number in sorted(k for k in store.records if k < experiment.draws):
                record = store.records[number]
                n_stale += record["source"] != source
                for estimand, score in (record["scores"] or {"": {}}).items():
                    rows.append(sizes | record | {"fit": fit, "estimand": estimand} | score)
    if n_stale:
        warn(
            f"{n_stale} stored fits predate a change to dcalreg's source. If the change affects "
            "estimates, start again in an empty folder.",
            DataWarning,
        )
    types = dict.fromkeys(Score._fields, "float64") | {"s": "Int64"}
    return pd.DataFrame(rows, columns=COLUMNS).astype(types)
