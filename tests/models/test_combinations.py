"""Every model with every pair of options: it works, or is refused before anything is fitted."""

from itertools import combinations

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from dcalreg import DCal, OptionError, Tuning
from dcalreg._parallel import Workers

pytestmark = pytest.mark.filterwarnings("ignore::dcalreg.DCalWarning")

MODELS = {"ate": "t", "plm": "d", "late": "[t ~ z]", "pliv": "[d ~ q1]"}
SEVERAL = {"ate": "level", "plm": "d + d2", "pliv": "[d + d2 ~ q1 + q2 + z]"}
MODEL_OPTIONS = {
    "cluster": {"cluster": "firm"},
    "two_way": {"cluster": ["firm", "year"]},
    "weights": {"weights": "w"},
    "absorb": {"absorb": "year"},
    "always": {"always": "x0 + x5"},
    "by": {"by": "g"},
    "att": {"estimand": "att"},
    "means": {"estimand": "means"},
    "probit": {"link": "probit"},
    "poisson": {"family": "poisson"},
    "several": {},
}
FIT_OPTIONS = {
    "learner": {"outcome_learner": Ridge()},
    "scal": {"method": "scal"},
    "coef": {"calibration": "coef"},
    "sample": {"target": "sample"},
    "plugin": {"penalty": "plugin"},
    "tuning": {"tuning": Tuning(outcome_tolerance=0.2)},
}
OPTIONS = MODEL_OPTIONS | FIT_OPTIONS
NOT_LINEAR = {"att", "means", "probit", "poisson", "sample"}
REFUSED = {
    "ate": {"absorb"},
    "late": {"absorb", "att", "means"},
    "plm": NOT_LINEAR,
    "pliv": NOT_LINEAR | {"coef"},
}
REFUSED_PAIRS = [{"absorb", "learner"}] + [
    {"coef", other} for other in ("two_way", "absorb", "att", "several", "learner", "scal")
]


def fit(frame, model, chosen):
    outcome = "visits" if "poisson" in chosen else "y"
    terms = (SEVERAL if "several" in chosen else MODELS)[model]
    options = [
        {key: value for name in chosen if name in table for key, value in table[name].items()}
        for table in (MODEL_OPTIONS, FIT_OPTIONS)
    ]
    built = DCal.from_formula(
        f"{outcome} ~ {terms} | x0 + x1 + x2", frame, model=model, **options[0]
    )
    return built.fit(n_rep=1, n_folds=3, **options[1])


def pairs(model):
    names = [name for name in OPTIONS if name != "several" or model in SEVERAL]
    return [
        set(pair)
        for pair in combinations(names, 2)
        if not OPTIONS[pair[0]].keys() & OPTIONS[pair[1]]
    ]


@pytest.mark.parametrize(
    ("model", "chosen"),
    [
        pytest.param(m, pair, id=f"{m}-{'-'.join(sorted(pair))}")
        for m in MODELS
        for pair in pairs(m)
    ],
)
def test_each_pair_works_or_is_refused_at_once(frame, monkeypatch, model, chosen):
    if chosen & REFUSED[model] or chosen in REFUSED_PAIRS:
        monkeypatch.setattr(Workers, "map", lambda *_: pytest.fail("Fitting began."))
        with pytest.raises(OptionError):
            fit(frame, model, chosen)
        return
    results = fit(frame, model, chosen)
    assert np.isfinite(results.params).all()
    assert ((results.bse > 0) & (results.bse < 3)).all()
    assert results.model.exog_names == list(results.params.index) == list(results.influence)
    assert np.abs(results.influence.mean()).max() < 1e-8
    assert len(results.balance_table()) >= 3


@pytest.mark.parametrize("model", MODELS)
def test_no_option_is_ignored(frame, model):
    def numbers(chosen):
        results = fit(frame, model, chosen)
        return [*results.params, *results.bse]

    plain = numbers(set())
    for name in OPTIONS.keys() - REFUSED[model] - {"several"}:
        assert numbers({name}) != pytest.approx(plain, rel=1e-7), name


@pytest.mark.parametrize("model", MODELS)
def test_each_group_gets_what_it_would_get_alone(frame, model):
    together = fit(frame, model, {"by", "weights"})
    alone = fit(frame[frame.g == "south"], model, {"weights"})
    name = alone.params.index[0]
    assert together.params[f"{name}:g[south]"] == pytest.approx(alone.params[name], rel=1e-6)
    assert together.bse[f"{name}:g[south]"] == pytest.approx(alone.bse[name], rel=1e-3)
    gap = together.params.diff().iloc[1] ** 2 / (together.bse**2).sum()
    test = together.wald_test(f"{name}:g[north] = {name}:g[south]")
    assert float(np.squeeze(test.statistic)) == pytest.approx(gap)


@pytest.mark.parametrize("model", MODELS)
def test_always_controls_are_balanced_exactly_and_never_dropped(frame, model):
    results = fit(frame, model, {"always", "weights"})
    after = results.balance_table()["after"].abs()
    assert after[["x0", "x5"]].max() < 1e-7 < after[["x1", "x2"]].max()
    assert (results.selected.loc["x5"] == 1).all()


def test_contrasts_of_several_levels_do_not_depend_on_the_baseline(frame):
    def effects(**options):
        return DCal.from_formula("y ~ level | x0 + x1 + x2", frame, **options).fit().params

    from_a, from_c, means = effects(), effects(baseline="c"), effects(estimand="means")
    assert from_c["level[T.a]"] == pytest.approx(-from_a["level[T.c]"], rel=1e-6)
    assert from_a["level[T.b]"] == pytest.approx(means["level[b]"] - means["level[a]"])


def test_the_instrumental_estimate_is_the_centre_of_its_weak_instrument_set(frame):
    for model in ("late", "pliv"):
        results = fit(frame, model, {"cluster"})
        [(low, high)] = results.weak_iv_conf_set(alpha=0.999)
        assert low < results.params.iloc[0] < high < low + 0.01 * results.bse.iloc[0]
