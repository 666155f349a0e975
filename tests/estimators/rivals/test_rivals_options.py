"""The rival methods' invariances, and the options that they take or refuse."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression

from dcalreg import DCalATE, DCalLATE, DCalPLM, Tuning
from dcalreg.errors import OptionError

pytestmark = [
    pytest.mark.filterwarnings("ignore::dcalreg.OverlapWarning"),
    pytest.mark.filterwarnings("ignore::dcalreg.InfluenceWarning"),
    pytest.mark.filterwarnings("ignore:.*tests and intervals are not valid"),
]

RIVALS = ["ipw", "gformula", "tmle", "arb", "rcal", "hdcbps"]
N = 240
rng = np.random.default_rng(5)
X = rng.normal(size=(N, 8)) * (rng.random((N, 8)) < 0.7)
Z = (0.6 * X[:, 0] > rng.logistic(size=N)).astype(int)
T = (2 * Z - 1 + X[:, 1] > rng.logistic(size=N)).astype(int)
LEVEL = T + Z
Y = T + X[:, 0] + X[:, 1] + rng.normal(size=N)


def numbers(model, method, **options):
    results = model.fit(method=method, **({"n_rep": 1} | options))
    return np.r_[results.params, results.bse]


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("method", RIVALS)
def test_units_origins_and_storage_do_not_matter_and_swapping_arms_negates(method, estimand):
    expected = pytest.approx(numbers(DCalATE(Y, T, X, estimand=estimand), method), rel=1e-5)
    moved = DCalATE(500 - 1e3 * Y, T, X * np.logspace(-4, 4, 8) + 7, estimand=estimand)
    assert numbers(moved, method) / [-1e3, 1e3] == expected
    assert numbers(DCalATE(Y, T, sparse.csr_array(X), estimand=estimand), method) == expected
    swapped = DCalATE(Y, 1 - T, X, estimand={"att": "atu"}.get(estimand, estimand))
    assert numbers(swapped, method) * [-1, 1] == expected


@pytest.mark.parametrize("method", RIVALS)
def test_sampling_weights_act_as_copies_of_rows(method):
    counts = np.random.default_rng(0).integers(1, 4, N)
    rows = np.repeat(np.arange(N), counts)
    # ARB trades imbalance against the effective number of rows, unless all balance is exact.
    always = "." if method == "arb" else [2]
    options = {"n_folds": 1} | ({} if method == "arb" else {"penalty": 0.05})
    weighted = numbers(DCalATE(Y, T, X, weights=counts, always=always), method, **options)
    copied = numbers(
        DCalATE(Y[rows], T[rows], X[rows], cluster=rows, always=always), method, **options
    )
    assert weighted[0] == pytest.approx(copied[0], rel=1e-5)
    assert weighted[1] == pytest.approx(copied[1], rel=0.03)


@pytest.mark.parametrize("method", RIVALS)
def test_each_group_is_fitted_alone(method):
    group, options = np.arange(N) % 2, {"penalty": 0.1, "n_folds": 1, "cov_type": "HC0"}
    together = numbers(DCalATE(Y, T, X, by=group), method, **options)
    alone = numbers(DCalATE(Y[1::2], T[1::2], X[1::2]), method, **options)
    assert together[1::2] == pytest.approx(alone)


@pytest.mark.parametrize("method", RIVALS)
def test_without_controls_it_is_the_difference_in_means(method):
    error = np.sqrt(sum(Y[code == T].var() / np.sum(code == T) for code in (0, 1)))
    expected = [Y[T == 1].mean() - Y[T == 0].mean(), error]
    assert numbers(DCalATE(Y, T), method, cov_type="HC0") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("method", "model", "options"),
    [
        *((m, {}, {"penalty": p}) for m in RIVALS for p in ("cv1se", "plugin", "sqrt")),
        *((m, {}, {"target": "sample", "l1_ratio": 0.5}) for m in RIVALS[2:]),
        *((m, {"t": LEVEL, "estimand": "att"}, {}) for m in RIVALS[:4]),
        *((m, {"y": Y > 0.5}, {}) for m in ("ipw", "gformula", "tmle", "rcal")),
        *((m, {"y": np.round(Y**2), "family": "poisson"}, {}) for m in ("tmle", "rcal")),
        ("tmle", {"link": "probit"}, {"outcome_learner": LinearRegression()}),
        ("ipw", {}, {"treatment_learner": LogisticRegression()}),
        ("gformula", {}, {"outcome_learner": LinearRegression()}),
    ],
)
def test_an_option_gives_an_estimate_near_aipws(method, model, options):
    model = DCalATE(**({"y": Y, "t": T, "X": X} | model))
    estimates, errors = np.split(numbers(model, "aipw", penalty=0), 2)
    # Heavy penalties leave the two singly robust methods with much of the raw confounding.
    allowed = 6 if method in ("ipw", "gformula") and "penalty" in options else 2.5
    ours, _ = np.split(numbers(model, method, **options), 2)
    assert (np.abs(ours - estimates) < allowed * errors).all()


@pytest.mark.parametrize(
    ("method", "fits"),
    [
        ("ipw", ["t=1"]),
        ("gformula", ["y | t=0", "y | t=1"]),
        ("arb", ["y | t=0", "y | t=1"]),
        ("rcal", ["t=0", "t=1", "y | t=0", "y | t=1"]),
    ],
)
def test_diagnostics_list_only_the_fits_that_were_used(method, fits):
    results = DCalATE(Y, T, X).fit(method=method, n_rep=1)
    assert list(results.selected) == list(results.nuisance_loss.index) == fits


@pytest.mark.parametrize(
    ("method", "model", "options", "reason"),
    [
        *((m, DCalPLM(Y, X[:, 0], X[:, 1:]), {}, "not defined for DCalPLM") for m in RIVALS),
        *((m, DCalLATE(Y, T, X, Z), {}, "not defined for DCalLATE") for m in RIVALS[3:]),
        *((m, DCalATE(Y, LEVEL, X), {}, "two treatment levels") for m in RIVALS[4:]),
        *((m, DCalATE(Y, T, X, link="probit"), {}, "out link") for m in ["gformula", *RIVALS[3:]]),
        *((m, DCalATE(Y > 0, T, X), {}, "family='gaussian'") for m in ("arb", "hdcbps")),
        ("ipw", DCalATE(Y**2, T, X, family="poisson"), {}, "leave out family"),
        *((m, None, {"target": "sample"}, "Leave out target") for m in RIVALS[:2]),
        *((m, None, {"outcome_learner": LinearRegression()}, "takes no") for m in RIVALS[3:]),
        ("ipw", None, {"outcome_learner": LinearRegression()}, "only treatment_learner"),
        ("gformula", None, {"treatment_learner": LogisticRegression()}, "only outcome_learner"),
        ("ipw", DCalLATE(Y, T, X, Z), {"treatment_learner": LogisticRegression()}, "only instr"),
        ("ipw", None, {"treatment_learner": LogisticRegression(), "penalty": 1}, "out penalty"),
        ("ipw", None, {"treatment_learner": np.full(N, 0.5), "n_folds": 3}, "out n_folds"),
        *((m, None, {"tuning": Tuning(trim=0.1)}, "trim has no part") for m in ("gformula", "arb")),
        ("arb", None, {"tuning": Tuning(max_weight=9)}, "max_weight has no part"),
        ("hdcbps", None, {"solver": "cvxpy"}, "leave out solver"),
        ("tmle", None, {"calibration": "coef"}, "does not go with method"),
    ],
)
def test_a_refusal_gives_its_reason(method, model, options, reason):
    with pytest.raises(OptionError, match=reason):
        (model or DCalATE(Y, T, X)).fit(method=method, **options)
