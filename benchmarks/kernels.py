"""Our solvers against other libraries' on the same problems. There is no target.

Paths: a 5-fold cross-validated lasso or L1 logit, on the same standardised columns and folds. Ours
finds its own grid and where to stop, then solves each fold to 1e-8 at the chosen penalty. A peer is
handed a grid of our spacing that ends just past our choice, starts warm where it can, and keeps
its default tolerance. Copying the folds' rows and compiling are not timed; "first" is the first
call, on a tiny problem. "loss" is the best held-out loss, as a share of ours.
DAQP: the weights program of a real fit as a dense QP, whose construction is not timed.
"""

from dataclasses import replace

import numpy as np

from benchmarks import data
from benchmarks.data import PENSION, QUICK_SIZE, Case
from benchmarks.measure import Cost, isolated, measure
from benchmarks.peer_solvers import PATHS, daqp_solver
from benchmarks.programs import capture_programs, disagreement, size_of, time_program
from benchmarks.report import Report
from dcalreg._typing import FloatArray, IntArray
from dcalreg.calibration.operator import Program
from dcalreg.nuisance.features import Features
from dcalreg.nuisance.folds import Folds
from dcalreg.nuisance.lasso import fit_folds
from dcalreg.solvers.elastic_net import ElasticNet
from dcalreg.solvers.losses import logit_loss, squared_loss

_FOLDS = 5
Problem = tuple[FloatArray, FloatArray, IntArray]


def run(report: Report) -> None:
    report.section("kernels", __doc__)
    sizes = [QUICK_SIZE] if report.quick else [(200, 400), (800, 1000), (20_000, 100)]
    cases = [Case("ate", "sparse_ps", *size) for size in sizes]
    cases += [Case("ate", PENSION)] if not report.quick and report.has("wooldridge") else []
    for logit in (False, True):
        report.case(f"{'logit' if logit else 'lasso'} paths", _compare_paths, cases, logit)
    if report.has("daqp"):
        for n, p in [QUICK_SIZE] if report.quick else [(200, 400), (800, 1000), (8000, 100)]:
            report.case(f"weights program n={n} p={p}", _compare_programs, n, p)


def _compare_paths(report: Report, cases: list[Case], logit: bool) -> None:
    # One process a library, since some take longer to compile than to solve every case.
    ours = isolated(_time_ours, cases, logit)
    levels = [cost.value[0] for cost in ours]
    peers = {n: isolated(_time_peer, n, cases, logit, levels) for n in PATHS if report.has(n)}
    report.note(", ".join(f"{name} first {first.cpu:.2f} s" for name, (first, _) in peers.items()))
    for index, (case, our) in enumerate(zip(cases, ours, strict=True)):
        report.note(case.label)
        report.cost("  dcalreg", our)
        for name, (_, costs) in peers.items():
            their = costs[index]
            remark = f"{their.cpu / our.cpu:5.1f} times ours, loss {their.value / our.value[1]:.4f}"
            report.cost(f"  {name}", their, remark)


def _problem(case: Case, logit: bool) -> Problem:
    sample = case.sample()
    labels = np.random.default_rng(0).permutation(sample.y.size) % _FOLDS
    return data.standardised(sample.X), sample.t if logit else data.standardised(sample.y), labels


def _summed_loss(index: FloatArray, response: FloatArray, logit: bool) -> FloatArray:
    rows = np.logaddexp(0, index) - index * response if logit else (index - response) ** 2 / 2
    return rows.sum(axis=-1)


def _time_ours(cases: list[Case], logit: bool) -> list[Cost]:
    data.warm_up()
    return [_our_path(_problem(case, logit), logit) for case in cases]


def _our_path(problem: Problem, logit: bool) -> Cost:
    X, response, labels = problem
    features = Features.standardise(X, np.zeros(X.shape[1], bool), None)
    loss, folds = logit_loss if logit else squared_loss, Folds(labels, ~np.eye(_FOLDS, dtype=bool))
    net = ElasticNet(features.matrix, response, loss, 1.0 - features.free)
    cost = measure(lambda: fit_folds(net, features.weights, folds, "cv"))
    index = features.matrix.times(cost.value.coef)[labels, np.arange(labels.size)]
    return replace(cost, value=(cost.value.level, float(_summed_loss(index, response, logit))))


def _time_peer(
    name: str, cases: list[Case], logit: bool, levels: list[float]
) -> tuple[Cost, list[Cost]]:
    __import__(name)
    tiny = _problem(Case("ate", "sparse_ps", *QUICK_SIZE), logit)
    first = _peer_path(name, tiny, logit, 0.05, runs=1)
    return first, [
        _peer_path(name, _problem(case, logit), logit, level, runs=3)
        for case, level in zip(cases, levels, strict=True)
    ]


def _peer_path(name: str, problem: Problem, logit: bool, chosen: float, runs: int) -> Cost:
    X, response, labels = problem
    n, p = X.shape
    ratio = 0.64 if n >= 20 * p else 0.8
    emptiest = np.abs((response - response.mean()) @ X).max() / n
    steps = max(int(np.log(chosen / emptiest) / np.log(ratio)), 0) + 2
    grid = emptiest * ratio ** np.arange(steps + 1)
    folds = [
        (np.asfortranarray(X[~test]), response[~test], X[test], response[test])
        for test in labels == np.arange(_FOLDS)[:, None]
    ]

    def cross_validate() -> float:
        losses = np.zeros(grid.size)
        for train_X, train_y, test_X, test_y in folds:
            coef, intercept = PATHS[name](train_X, train_y, grid, logit)
            losses += _summed_loss(coef @ test_X.T + intercept[:, None], test_y, logit)
        return float(losses.min())

    return measure(cross_validate, runs, enough=1.0)


def _compare_programs(report: Report, n: int, p: int) -> None:
    program = isolated(capture_programs, n, p, ("weights",))["weights"]
    ours, theirs = isolated(time_program, program), isolated(_time_daqp, program)
    report.cost("dcalreg", ours, size_of(program))
    gap = disagreement(program, ours.value, theirs.value)
    report.cost("DAQP", theirs, f"{theirs.cpu / ours.cpu:5.1f} times ours, {gap}")


def _time_daqp(program: Program) -> Cost:
    return measure(daqp_solver(program))
