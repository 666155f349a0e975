"""The command ``python -m dcalreg.simulate``."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from dcalreg.simulate.report import write_report
from dcalreg.simulate.runner import load_experiments, run_experiments
from dcalreg.simulate.studies import STUDIES


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the studies named on the command line. Return 1 if a fit failed or a study is empty."""
    options = _parse(arguments)
    folder = options.out / "draws"
    status = 0
    for name in options.studies:
        experiments = STUDIES[name].experiments()
        if options.draws or options.tables_only:
            experiments = [replace(e, draws=options.draws or sys.maxsize) for e in experiments]
        if options.tables_only:
            draws = load_experiments(experiments, options.seed, folder)
        else:
            draws = run_experiments(experiments, options.seed, folder, n_jobs=options.jobs)
        if draws.empty:
            print(f"{folder} has no draws of {name!r} with seed {options.seed}.", file=sys.stderr)
            status = 1
            continue
        report = write_report(name, draws, options.seed, options.out, plot=not options.no_plots)
        print(report, flush=True)
        if n_failed := (draws["error"] != "").sum():
            print(f"{n_failed} fits of {name!r} failed; see {name}-problems.csv.", file=sys.stderr)
            status = 1
    return status


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m dcalreg.simulate",
        description="Run simulation studies, or resume them, and write their tables and plots.",
        epilog="studies:\n" + "\n".join(f"  {k:12}{s.title}" for k, s in STUDIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help="default: all of them")
    add("--out", type=Path, default=Path("runs"), metavar="DIR", help="default: runs")
    add("--draws", type=int, metavar="N", help="draws a cell; default: the study's own")
    add("--jobs", type=int, default=-1, metavar="N", help="workers; default: one a core")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--tables-only", action="store_true", help="fit nothing; report the draws on disk")
    add("--no-plots", action="store_true", help="write tables but no box plots")
    options = parser.parse_args(arguments)
    options.studies = options.studies or list(STUDIES)

    # Checked here, so that nothing stops a run after an hour's work.
    if unknown := [name for name in options.studies if name not in STUDIES]:
        parser.error(f"unknown study {unknown[0]!r}; choose from {', '.join(STUDIES)}")
    if options.draws is not None and options.draws < 1:
        parser.error("--draws must be at least 1")
    if options.seed < 0:
        parser.error("--seed must not be negative")
    if options.jobs == 0:
        parser.error("--jobs must not be 0")
    if options.out.exists() and not options.out.is_dir():
        parser.error(f"--out must be a folder, but {options.out} is a file")
    if not options.no_plots and find_spec("matplotlib") is None:
        parser.error("the box plots need matplotlib: install it, or pass --no-plots")
    if "features" in options.studies and find_spec("sklearn") is None:
        parser.error("the study 'features' needs scikit-learn: install it, or name other studies")
    return options


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("Stopped. The same command resumes from the draws on disk.", file=sys.stderr)
        sys.exit(130)
