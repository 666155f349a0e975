"""Long fits with n_jobs=2 against the same on one core. This needs two idle cores.

Unlike the other sections, this one is judged on wall time. The first parallel fit of a process also
starts the workers, and the target is on that one. Its CPU seconds are those of the calling process
alone: the part of the work that is not spread.
"""

from collections.abc import Callable
from functools import partial

from benchmarks import data
from benchmarks.data import Case
from benchmarks.measure import Cost, isolated, measure
from benchmarks.report import Report
from dcalreg import DCalDiD

_LEAST = 1.5
_LONG = 10.0

Fit = Callable[..., tuple[float, float]]


def run(report: Report) -> None:
    report.section("parallel", __doc__)
    shrink = 10 if report.quick else 1
    cases = {"forests": _forests, "repeated lassos": _repeated_lassos, "DiD cells": _many_cells}
    for label, make in cases.items():
        report.case(label, _compare, make, shrink)


def _compare(report: Report, make: Callable[[int], Fit], shrink: int) -> None:
    alone, first, again = isolated(_time, make, shrink)
    for name, cost in (("one core", alone), ("n_jobs=2", first), ("n_jobs=2, again", again)):
        report.cost(name, cost, data.estimate_of(cost))
    report.judge("the same estimate and error", "to the last bit", alone.value == first.value)
    figure = f"{alone.wall / first.wall:.2f} times as fast, and {alone.wall / again.wall:.2f} again"
    if alone.wall < _LONG:
        report.note(f"{figure}; too short a fit to judge")
    else:
        report.judge(figure, f"at least {_LEAST}", alone.wall >= _LEAST * first.wall)


def _time(make: Callable[[int], Fit], shrink: int) -> list[Cost]:
    data.warm_up()
    fit = make(shrink)
    return [measure(partial(fit, n_jobs=n_jobs), runs=1) for n_jobs in (1, 2, 2)]


def _forests(shrink: int) -> Fit:
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    settings = {"n_estimators": 100 // shrink, "min_samples_leaf": 5}
    return partial(
        data.fit,
        "ate",
        Case("ate", "sparse_or", 5000 // shrink, 20).sample(),
        outcome_learner=RandomForestRegressor(**settings),
        treatment_learner=RandomForestClassifier(**settings),
    )


def _repeated_lassos(shrink: int) -> Fit:
    sample = Case("ate", "sparse_or", 3000 // shrink, 5000 // shrink).sample()
    return partial(data.fit, "ate", sample, n_rep=10)


def _many_cells(shrink: int) -> Fit:
    frame = data.panel(units=5000 // shrink, periods=60 // shrink, cohorts=6 if shrink == 1 else 2)
    model = DCalDiD.from_formula("y ~ cohort | .", frame, time="time", unit="unit")
    return lambda n_jobs: data.first_effect(model.fit(n_jobs=n_jobs))
