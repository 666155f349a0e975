"""scikit-learn's contracts: seeds, weights, groups, sparse input and configuration."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import AdaBoostRegressor, StackingClassifier, StackingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.tree import ExtraTreeRegressor

from dcalreg import DataError, DCal, DCalATE, DCalPLM, DCalWarning, OptionError

QUICK = {"n_folds": 2, "method": "aipw"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["a", "b", "e"])
    frame["g"], frame["w"] = np.arange(300) // 6, rng.uniform(1, 4, 300)
    frame["p"] = np.where(frame.a > 0, 0.6, 0.4)
    frame["t"] = (rng.random(300) < frame.p) * 1
    frame["y"] = frame.eval("t + 0.3 * a + 0.3 * b + e")
    return frame


class Spy(RegressorMixin, BaseEstimator):
    """Least squares that records what it is given."""

    seen: ClassVar[list] = []

    def __init__(self, takes_sparse=False):
        self.takes_sparse = takes_sparse

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.takes_sparse
        return tags

    def fit(self, X, y, sample_weight=None):
        self.seen.append((X, sample_weight))
        self.model_ = LinearRegression().fit(X, y, sample_weight)
        return self

    def predict(self, X):
        return self.model_.predict(X) + 1000 * (sklearn.get_config()["working_memory"] == 7)


@pytest.fixture
def seen():
    Spy.seen.clear()
    return Spy.seen


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=ShuffleSplit(2), alphas=10),
        GridSearchCV(Ridge(), {"alpha": np.logspace(0, 2, 8)}, cv=KFold(2, shuffle=True)),
        GridSearchCV(
            make_pipeline(Ridge()), {"ridge": [ExtraTreeRegressor(min_samples_leaf=30)]}, cv=2
        ),
    ],
)
def test_the_seed_reaches_splitters_and_candidates(data, learner):
    model, before = DCal.from_formula("y ~ t | a + b", data), repr(learner)
    fits = [model.fit(outcome_learner=learner, **QUICK).nuisance for _ in range(3)]
    assert all(each.equals(fits[0]) for each in fits) and repr(learner) == before


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), PolynomialFeatures(1), Spy()),
        StackingRegressor([("a", make_pipeline(StandardScaler(), Spy()))], Spy(), cv=2),
        GridSearchCV(make_pipeline(Spy()), {"spy__takes_sparse": [True]}, cv=2),
        GridSearchCV(Spy(), {"takes_sparse": [True]}, cv=2, scoring="neg_mean_squared_error"),
        TransformedTargetRegressor(Spy()),
    ],
)
@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_every_step(data, seen, learner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        DCal.from_formula("y ~ t | a + b", data, weights="w").fit(outcome_learner=learner, **QUICK)
    assert seen and all(weights is not None and np.ptp(weights) > 0 for _, weights in seen)


def test_weighted_stacks_and_learners_without_routing(data):
    results = DCal.from_formula("y ~ t | a + b", data, weights="w").fit(
        treatment_learner=StackingClassifier([("logit", LogisticRegression())], cv=2),
        outcome_learner=make_pipeline(AdaBoostRegressor(n_estimators=3)),
        **QUICK,
    )
    assert abs(results.params.iloc[0] - 1) < 3 * results.bse.iloc[0]


@pytest.mark.filterwarnings("ignore:Since KNeighbors")
def test_a_step_that_weights_cannot_reach_is_named(data):
    learner = CalibratedClassifierCV(KNeighborsClassifier(20), cv=2)
    with pytest.warns(DCalWarning, match="cannot reach KNeighborsClassifier"):
        DCal.from_formula("y ~ t | a", data, weights="w").fit(treatment_learner=learner, **QUICK)


def plain_error(y, predicted):
    return np.abs(y - predicted).mean()


def plain_scorer(estimator, X, y):
    return -plain_error(y, estimator.predict(X))


class ScoresUnweighted(Ridge):
    def score(self, X, y):
        return plain_scorer(self, X, y)


def search(estimator, **options):
    return GridSearchCV(estimator, {}, cv=2, error_score="raise", **options)


@pytest.mark.parametrize(
    ("learner", "named"),
    [
        (search(Ridge(), scoring=plain_scorer), "the scorer of GridSearchCV"),
        (search(Ridge(), scoring=make_scorer(plain_error)), "the scorer of GridSearchCV"),
        (
            search(Ridge(), scoring=["r2", "neg_max_error"], refit="r2"),
            "the scorer of GridSearchCV",
        ),
        (search(ScoresUnweighted()), "the scorer of GridSearchCV"),
        (make_pipeline(PolynomialFeatures(1), PCA(), Ridge()), "PCA"),
        (make_pipeline(StandardScaler(), AdaBoostRegressor(n_estimators=2)), "StandardScaler"),
        (search(make_pipeline(AdaBoostRegressor(n_estimators=2))), "the scorer of GridSearchCV"),
    ],
)
def test_scorers_and_unsupervised_steps_without_weights_are_named(data, learner, named):
    options = {"outcome_learner": learner, **QUICK}
    DCal.from_formula("y ~ t | a + b", data).fit(**options)  # Without weights, nothing is said.
    with pytest.warns(DCalWarning, match=f"cannot reach {named} in outcome_learner"):
        DCal.from_formula("y ~ t | a + b", data, weights="w").fit(**options)


@pytest.mark.parametrize("several", [False, True])
def test_a_scorer_that_takes_weights_gets_them(data, several):
    given = []

    def error(y, predicted, sample_weight=None):
        given.append(sample_weight)
        return plain_error(y, predicted)

    scoring = {"own": make_scorer(error), "r2": "r2"} if several else make_scorer(error)
    learner = search(Ridge(), scoring=scoring, refit="own" if several else True)
    DCal.from_formula("y ~ t | a + b", data, weights="w").fit(outcome_learner=learner, **QUICK)
    assert given and all(weights is not None and np.ptp(weights) > 0 for weights in given)


def test_an_inner_search_keeps_clusters_whole(data, seen):
    search = GridSearchCV(Spy(), {"takes_sparse": [False]}, cv=GroupKFold(2))
    model = DCalPLM(data.y, data.a, data.g * 1.5 + 0.1, cluster=data.g.to_numpy())
    model.fit(outcome_learner=search, **QUICK)
    assert seen and all(set(np.unique(X, return_counts=True)[1]) == {6} for X, _ in seen)
    with pytest.raises(OptionError, match="needs groups"):
        DCalPLM(data.y, data.a, data.b).fit(outcome_learner=search)


@pytest.mark.parametrize("takes_sparse", [False, True])
def test_sparse_input_goes_only_where_it_is_accepted(data, seen, takes_sparse):
    model = DCalATE(data.y, data.t, sparse.csc_array(data[["a", "b"]].to_numpy()))
    model.fit(outcome_learner=Spy(takes_sparse), **QUICK)
    assert {sparse.issparse(X) for X, _ in seen} == {takes_sparse}


def test_the_configuration_reaches_other_threads(data):
    from joblib import parallel_config

    with parallel_config("threading"), sklearn.config_context(working_memory=7):
        results = DCalPLM(data.y, data.a, data.b).fit(outcome_learner=Spy(), n_jobs=2, **QUICK)
    assert results.nuisance["E[y]"].min() > 900


def test_columns_are_named_on_request(data, seen):
    model = DCal.from_formula("y ~ t | a + I(b**2)", data)
    model.fit(outcome_learner=Spy(), **QUICK)
    assert isinstance(seen[0][0], np.ndarray)
    by_name = make_pipeline(make_column_transformer(("passthrough", ["a"])), LinearRegression())
    named = model.fit(outcome_learner=by_name, named_columns=True, **QUICK).nuisance
    alone = DCal.from_formula("y ~ t | a", data).fit(outcome_learner=Spy(), **QUICK).nuisance
    assert_allclose(named["E[y | t=1]"], alone["E[y | t=1]"])
    with pytest.raises(OptionError, match="there are none"):
        model.fit(named_columns=True)


def test_a_frozen_step_is_warned_of(data):
    frozen = FrozenEstimator(Ridge().fit(data[["a"]].to_numpy(), data.y))
    with pytest.warns(DCalWarning, match="frozen"):
        DCalATE(data.y, data.t, data.a).fit(outcome_learner=make_pipeline(frozen), **QUICK)


def test_a_known_chance_is_a_number_or_a_column(data):
    frame = data.assign(a=data.a.mask(data.index == 3)).set_axis(data.index[::-1])
    model = DCal.from_formula("y ~ t | a + b", frame)
    assert model.fit(treatment_learner="p").params.equals(
        model.fit(treatment_learner=frame.p).params
    )
    assert (model.fit(treatment_learner=0.5).nuisance["P(t=1)"] == 0.5).all()
    late = DCal.from_formula("y ~ [d ~ t] | a", frame.assign(d=frame.t * (frame.b < 1)))
    assert_allclose(late.fit(instrument_learner="p").nuisance["P(t=1)"], frame.p.drop(296))
    with pytest.raises(DataError, match="must hold chances"):
        model.fit(treatment_learner=50)
    with pytest.raises(OptionError, match="name of one column"):
        model.fit(treatment_learner="chance")
    with pytest.raises(OptionError, match="scikit-learn estimator"):
        model.fit(outcome_learner=0.5)


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
def test_a_learner_does_not_leak_through_small_groups(store):
    rng = np.random.default_rng(0)
    unit, (x, t, noise) = np.arange(600) // 4, rng.normal(size=(3, 600))
    X = np.column_stack([x, unit[:, None] == np.arange(1, 150)])
    y = t + x + rng.normal(size=150)[unit] + 0.2 * noise
    results = DCalPLM(y, t, store(X)).fit(outcome_learner=Ridge())
    assert results.params.item() == pytest.approx(1, abs=0.03)


def test_predictions_beside_small_groups_warn_and_are_not_scaled_up():
    from sklearn.model_selection import KFold, cross_val_predict

    rng = np.random.default_rng(0)
    unit, (x, own, noise) = np.arange(600) // 4, rng.normal(size=(3, 600))
    X, level = np.column_stack([x, unit[:, None] == np.arange(1, 150)]), rng.normal(size=150)[unit]
    t = level + own
    y = t + x + level + 0.5 * noise
    predictions = cross_val_predict(Ridge(0.1), X, y, cv=KFold(5, shuffle=True, random_state=0))
    with pytest.warns(DCalWarning, match="149 controls vary in only a few rows"):
        results = DCalPLM(y, t, X).fit(outcome_learner=predictions)
    # Least squares on the groups would give about 4 / 3.
    assert results.params.item() == pytest.approx(1, abs=0.15)
