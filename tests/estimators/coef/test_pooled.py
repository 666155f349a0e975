"""The default of ``calibration="coef"`` for arms: one program 9, on all rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

from dcalreg import DCalATE, DCalLATE, Tuning
from dcalreg.simulate import draw

pytestmark = pytest.mark.filterwarnings(
    "ignore::dcalreg.OverlapWarning", "ignore::dcalreg.InfluenceWarning"
)
QUICK = {"calibration": "coef", "n_rep": 1}


@pytest.fixture(scope="module")
def sample():
    return draw("ate_confounded_sparse_outcome", 200, 220, random_state=0)


@pytest.fixture(scope="module")
def results(sample):
    return DCalATE(sample.y, sample.t, sample.X).fit(**QUICK)


@pytest.mark.parametrize("arm", [0, 1])
def test_the_weights_meet_program_9_with_an_exact_intercept_and_fit(sample, results, arm):
    gap = results.weights.to_numpy() * (sample.t == arm) - 1
    assert_allclose([gap.mean(), np.mean(gap * results.nuisance[f"E[y | t={arm}]"])], 0, atol=1e-5)
    report = results.calibration.set_index(["program", "subject"]).loc["coef", f"t={arm}"]
    standard = (sample.X - sample.X.mean(axis=0)) / sample.X.std(axis=0)
    assert np.abs(gap @ standard / 200).max() <= report["tolerance"] + 1e-6
    assert report["status"] in ("optimal", "feasible")


@pytest.mark.filterwarnings("ignore:Orthogonal matching pursuit ended")
def test_the_weights_come_from_moving_a_few_coefficients(sample, results):
    from sklearn.linear_model import OrthogonalMatchingPursuit

    treated = sample.t == 1
    move = logit(1 / results.weights[treated]) - logit(results.nuisance["P(t=1)"][treated])
    assert (
        OrthogonalMatchingPursuit(n_nonzero_coefs=50)
        .fit(sample.X[treated], move)
        .score(sample.X[treated], move)
        > 0.99
    )


def test_it_has_less_bias_than_three_samples(sample, results):
    thirds = DCalATE(sample.y, sample.t, sample.X).fit(n_folds=3, **QUICK)
    assert abs(results.params.iloc[0] - 1) < 2 * results.bse.iloc[0] < thirds.params.iloc[0] - 1


def test_units_do_not_matter_and_the_tolerance_does(sample, results):
    model = DCalATE(100 * sample.y + 7, sample.t, 3 - 0.01 * sample.X)
    assert_allclose(
        model.fit(**QUICK).params / 100, results.params, atol=0.02 * results.bse.iloc[0]
    )
    looser = model.fit(tuning=Tuning(balance_tolerance=1.5), **QUICK).calibration
    assert looser["tolerance"].iloc[-1] > 1.4 * results.calibration["tolerance"].iloc[-1]


def test_a_late_with_clusters_and_weights():
    data = draw("late_one_sided_sparse_outcome", 400, 10, random_state=1)
    roles = {"cluster": np.arange(400) // 4, "weights": 1 + np.arange(400) % 3}
    results = DCalLATE(data.y, data.t, data.X, data.z, **roles).fit(**QUICK)
    assert abs(results.params.iloc[0] - data.truth["late"]) < 2.5 * results.bse.iloc[0]
