"""Options and data that no fit can honour get an error or a warning that says why."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import LinearSVC

import dcalreg
from dcalreg import DataError, DCal, DCalATE, OptionError, Tuning
from dcalreg.calibration import operator
from dcalreg.solvers import elastic_net, newton

N = 480


@pytest.mark.parametrize(
    ("formula", "options", "model"),
    [
        ("y ~ t | x0", {}, "DCalATE"),
        ("y ~ level | x0", {}, "DCalATE"),
        ("y ~ d | x0", {}, "DCalPLM"),
        ("y ~ t + d | x0", {}, "DCalPLM"),
        ("y ~ t | x0", {"absorb": "firm"}, "DCalPLM"),
        ("y ~ [t ~ z] | x0", {}, "DCalLATE"),
        ("y ~ t | x0 | z", {}, "DCalLATE"),
        ("y ~ [d ~ z] | x0", {}, "DCalPLIV"),
        ("y ~ [t ~ q1] | x0", {}, "DCalPLIV"),
        ("y ~ [t ~ z] | x0", {"absorb": "firm"}, "DCalPLIV"),
    ],
)
def test_the_data_choose_the_model(frame, formula, options, model):
    assert type(DCal.from_formula(formula, frame, **options)) is getattr(dcalreg, model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "AIPW"}, "Did you mean 'aipw'"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": "plugin", "l1_ratio": 0.5}, "no elastic-net form"),
        ({"l1_ratio": 0}, "l1_ratio must be"),
        ({"n_folds": 2.5}, "n_folds must be"),
        ({"n_rep": 0}, "n_rep must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"random_state": "seed"}, "random_state must be"),
        ({"tuning": {"trim": 0.1}}, "dcalreg.Tuning"),
        ({"tuning": Tuning(imbalance_price=2), "method": "aipw"}, "imbalance_price has no part"),
        ({"solver": "cvxpy", "method": "aipw"}, "no calibration program"),
        ({"cov_type": "HC4"}, "cov_type must be"),
        ({"cov_type": "cluster"}, "cluster"),
        ({"cov_type": "nonrobust"}, "only for DCalPLM"),
        ({"cov_kwds": {"maxlags": 2}}, "takes only"),
        ({"folds": 5}, "use n_folds"),
        ({"n_rep": 10**9}, "at most 10,000"),
        ({"tuning": Tuning(outcome_splits=10**9)}, "at most 10,000"),
        ({"cov_type": "HAC"}, "only for DCalPLM"),
        ({"folds": np.zeros(N)}, "single fold"),
        ({"folds": np.arange(N) % 2, "n_rep": 3}, "column for each repeat"),
        ({"folds": np.arange(N) % 2, "n_folds": 2}, "Leave out n_folds"),
        ({"instrument_learner": Ridge()}, "has no instrument"),
        ({"outcome_learner": Ridge}, "Pass an instance"),
        ({"outcome_learner": "forest"}, "scikit-learn estimator"),
        ({"outcome_learner": LogisticRegression()}, "Pass a regressor"),
        ({"treatment_learner": LinearSVC()}, "no predict_proba"),
        ({"outcome_learner": np.zeros(N)}, "needs 2, in this order: t=0, t=1"),
        (
            {"outcome_learner": Ridge(), "treatment_learner": Ridge(), "penalty": "sqrt"},
            "leave out penalty",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_option_is_named(frame, options, message):
    with pytest.raises(OptionError, match=message):
        DCal.from_formula("y ~ t | x0 + x1", frame).fit(**options)


def test_an_unknown_option_is_an_error(frame):
    with pytest.raises(TypeError, match="Did you mean 'cluster'"):
        DCal.from_formula("y ~ t | x0", frame, clusters="firm")
    with pytest.raises(TypeError, match="n_fold"):
        DCal.from_formula("y ~ t | x0", frame).fit(n_fold=3)


def test_options_that_conflict_with_the_models_roles(frame):
    model = DCal.from_formula("y ~ t | x0", frame, cluster="firm", weights="w")
    with pytest.raises(OptionError, match="splits some clusters of 'firm'"):
        model.fit(folds=np.arange(N) % 5)
    with pytest.raises(OptionError, match="takes no sample_weight"):
        model.fit(outcome_learner=KNeighborsRegressor())
    with pytest.raises(OptionError, match="cluster"):
        model.fit(cov_type="HC1")


def test_clusters_given_to_fit_equal_the_models_own(frame):
    own = DCal.from_formula("y ~ t | x0 + x1", frame, cluster="firm").fit()
    given = DCal.from_formula("y ~ t | x0 + x1", frame).fit(
        cov_type="cluster", cov_kwds={"groups": frame.firm}
    )
    assert given.summary_frame().equals(own.summary_frame())
    assert own.df_resid == 59


@pytest.mark.parametrize(
    ("formula", "options", "fit", "message"),
    [
        ("y ~ I(x0 > 2.6) | x1", {}, {}, "too few rows where"),
        ("y ~ I(firm < 3) | x1", {"cluster": "firm"}, {}, "too few clusters of 'firm'"),
        ("y ~ t | x1", {"by": "firm"}, {}, "group"),
        ("y ~ odd | x1 + C(firm)", {}, {}, "The controls determine"),
        ("y ~ I(x0 + x1) | x0 + x1", {}, {}, "reproduced from the controls"),
        ("y ~ I(x0 + x1) | x0 + x1", {"always": "."}, {}, "reproduced from the controls"),
        ("y ~ d + d2 + I(d + d2) | x0", {}, {}, "one another"),
        ("y ~ odd | x0", {"absorb": "firm"}, {}, "within the fixed effects"),
        ("y ~ t | C(firm):x0 + C(firm):x1 + C(firm):x2 + C(firm):x3", {}, {"penalty": 0}, "only"),
        ("y ~ t | x0", {"family": "poisson"}, {}, "negative in"),
        ("y ~ t | x0", {"family": "binomial"}, {}, "outside 0 to 1"),
        ("y ~ [d + d2 ~ q1] | x0", {}, {}, "instrument"),
        ("y ~ t | x0", {}, {"treatment_learner": np.full(N, 1.2)}, "must hold chances"),
        ("y ~ t | x0", {}, {"treatment_learner": np.arange(N) % 2}, "class labels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore::dcalreg.DCalWarning")
def test_data_that_cannot_support_the_fit(frame, formula, options, fit, message):
    with pytest.raises(DataError, match=message):
        DCal.from_formula(formula, frame.assign(odd=frame.firm % 2), **options).fit(**fit)


def test_poor_overlap_gives_the_range_and_the_effective_size():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    model = DCalATE(x + rng.normal(size=600), 4 * x > rng.logistic(size=600), x)
    with pytest.warns(
        dcalreg.OverlapWarning, match="ranges from .* effective sample size of"
    ) as seen:
        model.fit()
    assert seen[0].filename == __file__


def test_a_control_without_overlap_is_named_and_does_not_loosen_the_rest(frame):
    data = frame.assign(closed=(frame.t == 0) & (frame.x7 > -0.2))
    with pytest.warns(dcalreg.OverlapWarning) as seen:
        results = DCal.from_formula("y ~ t | x0 + x1 + closed", data).fit(
            tuning=Tuning(outcome_tolerance=9, curvature_price=0)
        )
    assert any("'closed'" in str(warning.message) for warning in seen)
    assert results.balance_table()["after"].abs()[["x0", "x1"]].max() < 0.01


def test_an_outcome_that_the_controls_reproduce_is_flagged(frame):
    with pytest.warns(dcalreg.DataWarning, match="reproduce total"):
        DCal.from_formula("total ~ t | x0 + x1", frame.assign(total=frame.x0 + frame.x1)).fit()


@pytest.mark.parametrize(
    ("module", "warning"),
    [(operator, dcalreg.CalibrationWarning), (elastic_net, dcalreg.ConvergenceWarning)],
)
def test_a_solver_that_stops_short_says_so(frame, monkeypatch, module, warning):
    def hurried(*arguments, **options):
        return newton.minimise_penalised(*arguments, **options, max_steps=0)

    monkeypatch.setattr(module, "minimise_penalised", hurried)
    with pytest.warns(warning, match="converge"):
        results = DCal.from_formula("y ~ t | x0 + x1", frame).fit()
    assert "converge" in str(results.summary())


@pytest.mark.filterwarnings("ignore:The controls reproduce y")
def test_fits_without_cross_fitting_say_so(frame):
    model = DCal.from_formula("y ~ t | x0 + x1", frame)
    assert "Nothing was cross-fitted" in str(model.fit(n_folds=1).summary())
    with pytest.warns(dcalreg.DCalWarning, match="predict the rows they were fitted to"):
        model.fit(n_folds=1, outcome_learner=KNeighborsRegressor(1))
