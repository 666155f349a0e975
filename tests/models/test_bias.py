"""Small simulations in which a missing step would show."""

import numpy as np
import pytest

from dcalreg import DCalATE, DCalPLM
from dcalreg.simulate import draw

pytestmark = pytest.mark.filterwarnings("ignore::dcalreg.OverlapWarning")


def test_calibration_removes_the_bias_that_aipw_leaves():
    errors = []
    for seed in range(25):
        data = draw("ate_sparse_outcome", 1500, 40, random_state=seed)
        model = DCalATE(data.y, data.t, data.X)
        fits = [model.fit(method=method, penalty="plugin") for method in ("aipw", "dcal")]
        errors.append([(fit.params["t"] - data.truth["ate"]) / fit.bse["t"] for fit in fits])
    aipw, calibrated = np.mean(errors, axis=0)
    assert aipw > 1.2
    assert abs(calibrated) < 0.5


@pytest.mark.parametrize(
    ("design", "model", "truth"),
    [
        ("plm_binary_sparse_treatment", DCalPLM, "coefficient"),
        ("ate_sparse_treatment", DCalATE, "ate"),
    ],
)
def test_a_right_logit_is_enough_when_the_outcome_model_is_wrong(design, model, truth):
    errors = []
    for seed in range(25):
        data = draw(design, 4000, 30, random_state=seed)
        results = model(data.y, data.t, data.X).fit()
        errors.append((results.params["t"] - data.truth[truth]) / results.bse["t"])
    assert abs(np.mean(errors)) < 0.6
    assert 0.6 < np.std(errors) < 1.4


def test_informative_sampling_weights_leave_no_overfitting_bias():
    gaps = []
    for seed in range(8):
        sample = draw("weighted", 600, 50, random_state=seed)
        model = DCalATE(sample.y, sample.t, sample.X, weights=sample.weights)
        default, held_out = (
            model.fit(check_specification=False, **options) for options in ({}, {"n_folds": 5})
        )
        gaps.append((default.params - held_out.params).item() / held_out.bse.item())
    # A fit on all rows lies about 0.3 standard errors above.
    assert abs(np.mean(gaps)) < 0.2
