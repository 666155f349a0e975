"""The shares of several fits in their best average."""

import numpy as np

from dcalreg._typing import FloatArray


def stack_shares(errors: FloatArray, weights: FloatArray) -> FloatArray:
    """Shares from 0 that sum to 1 and minimise the weighted square of the mixed errors, (k, n).

    Among equal fits the first gets everything.
    """
    from scipy.optimize import nnls

    scaled = errors * np.sqrt(weights)
    scaled /= np.linalg.norm(scaled, axis=1).min() or 1.0
    distinct = [
        j for j, row in enumerate(scaled) if not any(np.array_equal(row, e) for e in scaled[:j])
    ]
    # With a row of ones below them, non-negative least squares is proportional to the answer.
    system = np.vstack([scaled[distinct].T, np.ones(len(distinct))])
    shares = np.zeros(len(errors))
    shares[distinct] = nnls(system, np.r_[np.zeros(weights.size), 1.0])[0]
    return shares / shares.sum()
