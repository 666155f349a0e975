import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcalreg import DCalATE, DCalLATE, DCalPLIV, DCalPLM
from dcalreg.simulate import draw

pytestmark = pytest.mark.filterwarnings("ignore::dcalreg.OverlapWarning")

CASES = [
    ("sparse_ps", DCalATE),
    ("ate_binary_sparse_treatment", DCalATE),
    ("plm_sparse_treatment", DCalPLM),
    ("plm_binary_sparse_outcome", DCalPLM),
    ("late_sparse_instrument", DCalLATE),
    ("late_sparse_outcome", DCalPLIV),
]
every_model = pytest.mark.parametrize(("design", "model"), CASES)
both_shapes = pytest.mark.parametrize(("n", "p"), [(150, 180), (900, 12)])


def estimate(model, y, t, X, z, **options):
    results = model(y, t, X, *([] if z is None else [z]), **options).fit(n_rep=1)
    return np.array([results.params.iloc[0], results.bse.iloc[0]])


@every_model
@both_shapes
def test_units_and_origins_change_nothing(design, model, n, p):
    data, rng = draw(design, n, p, random_state=0), np.random.default_rng(0)
    unit = rng.choice([-1, 1], size=p) * 10 ** rng.uniform(-8, 8, size=p)
    X = (data.X + rng.uniform(-1e3, 1e3, size=p)) * unit
    z = None if data.z is None else 3 * data.z + 4
    moved = estimate(model, 1e6 * data.y - 5e8, 10 * data.t + 2000, X, z)
    per_unit = 10 if model in (DCalPLM, DCalPLIV) else 1
    assert_allclose(moved * per_unit / 1e6, estimate(model, data.y, data.t, data.X, data.z), 1e-6)


@every_model
@both_shapes
def test_swapping_the_arms_negates_the_effect(design, model, n, p):
    data = draw(design, n, p, random_state=1)
    plain = estimate(model, data.y, data.t, data.X, data.z)
    assert_allclose(estimate(model, data.y, 1 - data.t, data.X, data.z), plain * [-1, 1], 1e-6)
    if data.z is not None:
        assert_allclose(estimate(model, data.y, data.t, data.X, 1 - data.z), plain, 1e-6)


def test_the_effect_on_the_treated_mirrors_the_effect_on_the_untreated():
    data = draw("selection_on_gains", 400, 20, random_state=0)
    treated = estimate(DCalATE, data.y, data.t, data.X, None, estimand="att")
    untreated = estimate(DCalATE, data.y, 1 - data.t, data.X, None, estimand="atu")
    assert_allclose(untreated, treated * [-1, 1], 1e-6)


@every_model
def test_a_sparse_matrix_gives_the_dense_answer_even_with_a_huge_origin(design, model):
    data = draw(design, 300, 40, random_state=2)
    X = data.X * (np.abs(data.X) > 1)
    X[:, 0] = data.X[:, 0] + 1e8
    dense = estimate(model, data.y, data.t, X, data.z)
    assert_allclose(estimate(model, data.y, data.t, sparse.csr_array(X), data.z), dense, 1e-6)


@every_model
def test_the_scale_of_the_sampling_weights_changes_nothing(design, model):
    data = draw(design, 300, 10, random_state=3)
    weights, columns = np.random.default_rng(0).uniform(1, 3, 300), (data.y, data.t, data.X, data.z)
    weighted = estimate(model, *columns, weights=weights)
    assert_allclose(estimate(model, *columns, weights=1e5 * weights), weighted, 1e-6)
    assert_allclose(estimate(model, *columns, weights=0 * weights + 7), estimate(model, *columns))


def test_rare_dummies_that_coincide_in_a_fold_do_not_depend_on_rounding():
    rng = np.random.default_rng(4)
    X = 1.0 * (rng.random((200, 150)) < 0.012)
    X[:, 0] = rng.normal(size=200)
    t = 1.0 * (X[:, 0] > rng.logistic(size=200))
    y = t + X @ rng.normal(size=150) * 3 + rng.normal(size=200)
    moved = estimate(DCalATE, y, t, X * rng.uniform(1, 100, 150) + 0.1, None)
    assert_allclose(moved, estimate(DCalATE, y, t, X, None), 1e-4)


def test_the_same_script_prints_the_same_numbers_and_another_seed_does_not():
    script = (
        "from dcalreg import DCalATE; from dcalreg.simulate import draw;"
        "d = draw('sparse_or', 100, 40, random_state=0);"
        "print(repr(float(DCalATE(d.y, d.t, d.X).fit().params['t'])))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    data = draw("sparse_or", 100, 40, random_state=0)
    model = DCalATE(data.y, data.t, data.X)
    assert model.fit().params["t"] == float(printed)
    assert model.fit(random_state=1).params["t"] != float(printed)
