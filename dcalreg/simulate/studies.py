"""The ready-made studies: which cells, which fits, and how many draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_args

import pandas as pd

import dcalreg
from dcalreg.models.options import IVMethod
from dcalreg.simulate import scoring, tables
from dcalreg.simulate.cell import Cell
from dcalreg.simulate.designs.instruments import INSTRUMENTS, ManyInstruments
from dcalreg.simulate.designs.ordinary import ORDINARY
from dcalreg.simulate.did import did_experiments
from dcalreg.simulate.least_squares import least_squares
from dcalreg.simulate.runner import Experiment
from dcalreg.simulate.scoring import ModelFit

DRAWS = 200
FEWER_DRAWS = 100
WIDE_DRAWS = 500
WIDE = (300, 400)
TALL = (4000, 30)
PAPER_DESIGNS = ("sparse_ps", "sparse_ps_supp", "sparse_or", "sparse_or_supp")
PAPER_SIZES = ((200, 400), (400, 800), (800, 1000), (1600, 1000))
PAPER_SPARSITIES = (10, 20, 50)
PAPER_METHODS = ("gformula", "ipw", "aipw", "tmle", "arb", "hdcbps", "rcal", "dcal")
_AIPW = {"method": "aipw", "check_specification": False}


@dataclass(frozen=True)
class Study:
    """A set of experiments and its report.

    Attributes
    ----------
    experiments
        Built on demand, since one study needs scikit-learn.
    plotted
        The estimand of the box plots. None plots each fit's first.
    """

    title: str
    experiments: Callable[[], list[Experiment]]
    tabulate: Callable[[pd.DataFrame], tables.Tables] = tables.coverage_tables
    plotted: str | None = None


def _paper_cells() -> list[Cell]:
    return [
        Cell(design, n, p, s)
        for design in PAPER_DESIGNS
        for s in PAPER_SPARSITIES
        for n, p in PAPER_SIZES
    ]


def _paper() -> list[Experiment]:
    fits = {"dcal": ModelFit({"estimand": "means", "target": "sample"})}
    return [Experiment(c, fits, DRAWS if c.n <= 400 else FEWER_DRAWS) for c in _paper_cells()]


def _rivals() -> list[Experiment]:
    settings = {
        "estimand": "means",
        "tuning": dcalreg.Tuning.authors(),
        "penalty": "cv1se",
        "l1_ratio": 0.9,
        "n_folds": 1,
        "target": "population",
    }
    # The paper leaves RCAL to its own package: a lasso at the cross-validated minimum.
    own = {"rcal": {"penalty": "cv", "l1_ratio": 1.0}}
    fits = {
        method: ModelFit(
            settings | {"method": method} | own.get(method, {}), scoring.score_sample_means
        )
        for method in PAPER_METHODS
    }
    return [Experiment(cell, fits, FEWER_DRAWS) for cell in _paper_cells() if cell.n == 200]


def _both_cases(stem: str, *sizes: tuple[int, int]) -> list[Cell]:
    """Return the cells in which only the outcome model is sparse, and only the other one is."""
    other = "instrument" if stem.startswith("late") else "treatment"
    return [Cell(f"{stem}_{case}", n, p) for case in ("outcome", other) for n, p in sizes]


def _beside_aipw(cells: list[Cell], **options: Any) -> list[Experiment]:
    fits = {"dcal": ModelFit(options), "aipw": ModelFit(options | _AIPW)}
    return [Experiment(cell, fits, WIDE_DRAWS if cell.p > cell.n else DRAWS) for cell in cells]


def _ate() -> list[Experiment]:
    return [
        *_beside_aipw(_both_cases("ate_sparse", WIDE, TALL)),
        *_beside_aipw(_both_cases("ate_approx", WIDE)),
        *_beside_aipw(_both_cases("ate_binary_sparse", WIDE), family="binomial"),
        *_beside_aipw(_both_cases("ate_count_sparse", TALL), family="poisson"),
    ]


def _plm() -> list[Experiment]:
    return _beside_aipw(
        _both_cases("plm_sparse", WIDE, TALL) + _both_cases("plm_binary_sparse", TALL)
    )


def _late() -> list[Experiment]:
    return _beside_aipw(
        _both_cases("late_sparse", WIDE, TALL) + _both_cases("late_one_sided_sparse", TALL)
    )


def _coef() -> list[Experiment]:
    fits = {"coef": ModelFit({"calibration": "coef"}), "aipw": ModelFit(_AIPW)}
    cells = [
        cell
        for model in ("ate", "plm", "late")
        for cell in _both_cases(f"{model}_sparse", (240, 300), (600, 30))
    ]
    cells.append(Cell("ate_confounded_sparse_outcome", 240, 300))
    return [Experiment(cell, fits, DRAWS) for cell in cells]


def _ordinary() -> list[Experiment]:
    fits: dict[str, scoring.Estimator] = {
        "dcal": ModelFit(),
        "ols": scoring.FunctionFit(least_squares),
    }
    return [
        Experiment(Cell(design, n, p, name=name), fits, DRAWS)
        for name, (design, n, p) in ORDINARY.items()
    ]


def _auto() -> list[Experiment]:
    experiments = []
    for each in (*_ate(), *_plm(), *_late(), *_ordinary()):
        default = each.estimators["dcal"]
        assert isinstance(default, ModelFit)
        auto = ModelFit({**default.options, "learner": "auto"})
        experiments.append(Experiment(each.cell, {"dcal": default, "auto": auto}, FEWER_DRAWS))
    return experiments


def _paper_auto() -> list[Experiment]:
    fits = {"auto": ModelFit({"estimand": "means", "target": "sample", "learner": "auto"})}
    return [Experiment(cell, fits, FEWER_DRAWS) for cell in _paper_cells() if cell.n <= 400]


def _instruments() -> list[Experiment]:
    experiments, every = [], get_args(IVMethod)
    for name, (n, numbers) in INSTRUMENTS.items():
        methods = {"few_strong": ["lasso"], "judges": ["2sls", "liml", "jive"]}.get(name, every)
        fits = {m: ModelFit({"iv_method": m}, scoring.score_weak_instrument) for m in methods}
        for clustered in (False, True):
            design, label = ManyInstruments(*numbers, clustered), name + "_clustered" * clustered
            experiments.append(Experiment(Cell(design, n, 20, name=label), fits, DRAWS))
    return experiments


def _features() -> list[Experiment]:
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    small = {"max_iter": 40, "learning_rate": 0.15, "max_depth": 3, "max_bins": 32}
    boosters = {
        "outcome_learner": HistGradientBoostingRegressor(**small, random_state=0),
        "treatment_learner": HistGradientBoostingClassifier(**small, random_state=0),
    }
    default = ModelFit()
    fits = {
        Cell("clustered", 1000, 50): {"dcal": default, "naive": ModelFit(ignore="cluster")},
        Cell("weighted", 1000, 50): {"dcal": default, "naive": ModelFit(ignore="weights")},
        Cell("fixed_effects", 1000, 50): {"dcal": default, "naive": ModelFit(ignore="absorb")},
        Cell("selection_on_gains", 1000, 50): {
            "dcal": ModelFit({"estimand": "att"}),
            "naive": ModelFit(score=scoring.score_as_att),
        },
        Cell("several_treatments", 1000, 50): {"dcal": ModelFit(score=scoring.score_jointly)},
        Cell("weak_instrument", 1000, 50): {"dcal": ModelFit(score=scoring.score_weak_instrument)},
        Cell("nonlinear", 1000, 10): {"dcal": ModelFit(boosters), "naive": default},
    }
    return [Experiment(cell, estimators, DRAWS) for cell, estimators in fits.items()]


STUDIES = {
    "paper": Study(
        "The default fit in the paper's 48 cells",
        _paper,
        tables.paper_tables,
        tables.PAPER_ESTIMAND,
    ),
    "rivals": Study(
        "The paper's eight methods at n = 200, with its nuisance settings",
        _rivals,
        tables.rival_tables,
        tables.PAPER_ESTIMAND,
    ),
    "ate": Study("The average treatment effect, beside AIPW", _ate),
    "plm": Study("The partially linear model, beside DML", _plm),
    "late": Study("The local average treatment effect, beside AIPW", _late),
    "coef": Study('calibration="coef" in the three models, beside AIPW', _coef),
    "ordinary": Study(
        "Surveys, panels and registers, beside OLS or 2SLS", _ordinary, tables.ordinary_tables
    ),
    "auto": Study('learner="auto" where the lasso is right, beside the default', _auto),
    "paper_auto": Study(
        'learner="auto" in the paper\'s cells up to n = 400',
        _paper_auto,
        tables.paper_tables,
        tables.PAPER_ESTIMAND,
    ),
    "did": Study("Difference in differences, in panels and cross-sections", did_experiments),
    "instruments": Study("Many instruments, under each iv_method", _instruments),
    "features": Study("Clusters, weights and other features, beside naive analyses", _features),
}
