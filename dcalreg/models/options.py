"""The options of ``fit``, checked one by one."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from dcalreg.calibration.operator import Solver
from dcalreg.calibration.tuning import Tuning
from dcalreg.errors import OptionError
from dcalreg.estimators.options import Calibration, FitOptions, Target

Method = Literal[
    "dcal", "scal", "aipw", "dml", "ipw", "gformula", "tmle", "arb", "rcal", "hdcbps", "pds"
]
IVMethod = Literal["2sls", "liml", "jive", "lasso"]
CovType = Literal["HC0", "HC1", "HC2", "HC3", "cluster", "CR3", "HAC", "nonrobust"]
Learner = Literal["lasso", "auto"]
Estimand = Literal["ate", "att", "atu", "means"]
Family = Literal["auto", "gaussian", "binomial", "poisson"]
Missing = Literal["drop", "raise"]
MOST_REPEATS = 10_000


def check_options(options: FitOptions) -> None:
    check_choice("method", options.method, get_args(Method))
    check_choice("calibration", options.calibration, get_args(Calibration))
    check_choice("iv_method", options.iv_method, get_args(IVMethod))
    check_choice("target", options.target, get_args(Target))
    check_choice("solver", options.solver, get_args(Solver))
    if isinstance(options.penalty, str):
        check_choice("penalty", options.penalty, ("cv", "cv1se", "plugin", "sqrt"))
    elif not _is_number(options.penalty) or not 0 <= options.penalty < math.inf:
        raise OptionError(
            "penalty must be 'cv', 'cv1se', 'plugin', 'sqrt' or a number from 0 up, not "
            f"{options.penalty!r}."
        )
    if not _is_number(options.l1_ratio) or not 0 < options.l1_ratio <= 1:
        raise OptionError(f"l1_ratio must be above 0 and at most 1, not {options.l1_ratio!r}.")
    if options.penalty in ("plugin", "sqrt", 0) and options.l1_ratio != 1:
        raise OptionError(
            f"penalty={options.penalty!r} has no elastic-net form. Leave out l1_ratio, or use "
            "penalty='cv'."
        )
    for name, value in (("n_folds", options.n_folds), ("n_rep", options.n_rep)):
        if value is not None and not (_is_integer(value) and value >= 1):
            raise OptionError(f"{name} must be a positive integer, not {value!r}.")
    if (options.n_rep or 1) * options.tuning.outcome_splits > MOST_REPEATS:
        raise OptionError(
            f"n_rep, times Tuning's outcome_splits, can be at most {MOST_REPEATS:,}. The noise "
            "from splitting is gone after a few dozen repeats."
        )
    for name in ("check_specification", "named_columns", "post_lasso"):
        if not isinstance(getattr(options, name), bool | np.bool_):
            raise OptionError(f"{name} must be True or False, not {getattr(options, name)!r}.")
    if options.named_columns and not options.trains_learners:
        raise OptionError("named_columns is for scikit-learn learners, and there are none.")
    if options.flexible and options.penalty == 0:
        raise OptionError('"auto" fits a lasso to the terms that it finds. Leave out penalty=0.')
    if options.folds is not None and options.n_folds is not None:
        raise OptionError("folds already says how many folds there are. Leave out n_folds.")


def check_choice(option: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        near = difflib.get_close_matches(str(value).lower(), choices, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        listed = ", ".join(map(repr, choices))
        raise OptionError(f"{option} must be one of {listed}, not {value!r}.{hint}")


def as_tuning(tuning: Any) -> Tuning:
    if tuning is None:
        return Tuning()
    if not isinstance(tuning, Tuning):
        raise OptionError(
            f"tuning must be a dcalreg.Tuning, such as Tuning.authors(), not {tuning!r}."
        )
    return tuning


def as_seed(random_state: Any) -> int:
    """One integer, which the results record, from any of the usual ways to give a seed."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if not _is_integer(random_state) or random_state < 0:
        raise OptionError(
            f"random_state must be an integer from 0 up, a NumPy generator or None, not "
            f"{random_state!r}."
        )
    return int(random_state)


def check_workers(n_jobs: Any, progress: Any) -> None:
    if n_jobs is not None and not (_is_integer(n_jobs) and n_jobs != 0):
        raise OptionError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    if not isinstance(progress, bool | np.bool_):
        raise OptionError(f"progress must be True or False, not {progress!r}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_keywords(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            near = difflib.get_close_matches(name, known, n=1)
            hint = (
                f"Did you mean {near[0]!r}?" if near else "How to estimate is an option of fit()."
            )
            raise TypeError(f"Unknown model option {name!r}. {hint}")
