"""Plain least squares or 2SLS with every dummy written out: the yardstick on ordinary data."""

import numpy as np
from scipy import linalg

from dcalreg._typing import FloatArray
from dcalreg.simulate.designs.sample import Sample


def least_squares(sample: Sample) -> dict[str, tuple[float, float]]:
    """The coefficient of one treatment, with its HC1 or clustered standard error."""
    n = sample.y.size
    root = np.ones(n) if sample.weights is None else np.sqrt(sample.weights)
    dummies = [codes[:, None] == np.unique(codes) for codes in sample.absorb or ()]
    controls = np.column_stack([np.ones(n), sample.X - sample.X.mean(axis=0), *dummies])
    basis = _basis(controls * root[:, None], 1e-11)

    def partialled(values: FloatArray) -> FloatArray:
        values = values.reshape(n, -1) * root[:, None]
        return values - basis @ (basis.T @ values)

    y, t = partialled(sample.y)[:, 0], partialled(sample.t)[:, 0]
    predicted = t
    if sample.z is not None:
        instruments = _basis(partialled(sample.z), 1e-3)
        predicted = instruments @ (instruments.T @ t)
    estimate = predicted @ y / (predicted @ t)
    terms = predicted * (y - estimate * t) / (predicted @ t)
    correction = n / (n - basis.shape[1] - 1)
    if sample.cluster is not None:
        count = np.unique(sample.cluster).size
        terms = np.bincount(sample.cluster, terms).astype(float)
        correction *= count / (count - 1)
    return dict.fromkeys(
        sample.truth, (float(estimate), float(np.sqrt(correction * terms @ terms)))
    )


def _basis(columns: FloatArray, cutoff: float) -> FloatArray:
    return linalg.orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), cutoff)
