import numpy as np
import pytest
from scipy import special

from dcalreg.solvers.losses import logit_loss, squared_loss
from dcalreg.solvers.matrix import DenseMatrix
from dcalreg.solvers.newton import minimise_penalised
from dcalreg.solvers.penalty import Penalty


@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize(("loss", "link"), [(logit_loss, special.logit), (squared_loss, float)])
@pytest.mark.parametrize("share", [0.3, 0.436, 0.44, 0.56])
def test_rounding_in_a_million_equal_rows_does_not_stall_the_search(share, loss, link, in_order):
    n, calls = 1_000_000, []
    response = (np.random.default_rng(0).random(n) < share).astype(float)
    response = np.sort(response) if in_order else response

    def counted(index):
        calls.append(1)
        assert len(calls) < 12
        return loss(index, response)

    ones, free = DenseMatrix(np.ones((1, n))), Penalty(np.zeros(1), np.zeros(1))
    solution = minimise_penalised(ones, counted, np.full(n, 1 / n), free, accuracy=1e-11)
    assert solution.converged
    assert solution.coef[0] == pytest.approx(link(response.mean()), abs=1e-8)
