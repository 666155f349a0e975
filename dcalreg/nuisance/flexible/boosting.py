"""Gradient-boosted trees on what another fit leaves, stopped on the folds' summed held-out loss."""

from types import ModuleType

import numpy as np

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.errors import SolverError
from dcalreg.nuisance.folds import Folds

_MOST_ROUNDS = 1000
# Boosting stops once this many rounds, or a fifth of those so far, have brought no real gain.
_PATIENCE = 6
_REAL_GAIN = 1e-3
_SETTINGS = {
    "num_leaves": 6,
    "learning_rate": 0.1,
    "max_bin": 63,
    "min_data_in_leaf": 10,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}
OBJECTIVES = {"identity": "l2", "logit": "cross_entropy", "log": "poisson"}


def boost(
    table: FloatArray,
    response: FloatArray,
    start: FloatArray,
    weights: FloatArray,
    link: str,
    folds: Folds,
    scenarios: list[FloatArray],
) -> FloatArray:
    """What the trees add to the index ``start``, out of fold, for each of the scenarios.

    ``table`` and each scenario have shape (n, q). Rows of weight 0 are only predicted.
    """
    lightgbm = _library()
    settings = _SETTINGS | {"objective": OBJECTIVES[link], "metric": OBJECTIVES[link]}
    data = lightgbm.Dataset(table, response, weight=weights, params=settings, free_raw_data=False)

    def part(rows: BoolArray) -> object:
        positions = np.flatnonzero(rows & (weights > 0))
        return data.subset(positions).construct().set_init_score(start[positions])

    boosters, shares = [], []
    for train, test in zip(folds.train(), folds.test(), strict=True):
        boosters.append(lightgbm.Booster(settings, part(train)))
        shares.append(weights @ test)
        if shares[-1]:
            boosters[-1].add_valid(part(test), "held out")

    def held_out_loss() -> float:
        return sum(s * b.eval_valid()[0][2] for s, b in zip(shares, boosters, strict=True) if s)

    losses, last_gain = [held_out_loss()], 0
    for done in range(1, _MOST_ROUNDS + 1):
        for booster in boosters:
            booster.update()
        losses.append(held_out_loss())
        if losses[-1] < losses[last_gain] - _REAL_GAIN * abs(losses[last_gain]):
            last_gain = done
        if done - last_gain >= max(_PATIENCE, last_gain // 5):
            break
    best_round = int(np.argmin(losses))
    added = np.zeros((len(scenarios), response.size))
    for booster, test in zip(boosters if best_round else [], folds.test(), strict=False):
        for row, scenario in zip(added, scenarios, strict=True):
            if test.any():
                row[test] = booster.predict(
                    scenario[test], num_iteration=best_round, raw_score=True, num_threads=1
                )
    return added


def _library() -> ModuleType:
    try:
        import lightgbm
    except OSError as error:
        raise SolverError(
            'learner="auto" needs LightGBM, which could not load the system\'s OpenMP library. '
            "Install it with 'brew install libomp' on macOS, or 'apt install libgomp1' on Linux."
        ) from error
    return lightgbm
