"""Designs for the partially linear model, Y = T * coefficient + g(X) + noise."""

import numpy as np

from dcalreg.simulate.designs import indices
from dcalreg.simulate.designs.primitives import bernoulli
from dcalreg.simulate.designs.sample import Sample

COEFFICIENT = 1.0


def partially_linear(
    n: int, p: int, s: int, rng: np.random.Generator, *, sparse_outcome: bool, binary: bool = False
) -> Sample:
    """Draw a sample in which either g(X) or E[T | X] is sparse, and the other is not."""
    X = indices.draw_controls(n, p, rng)
    x = indices.indices_of(X, s)
    outcome0 = x.sparse if sparse_outcome else indices.dense_surface(x)
    if binary:
        treatment = indices.dense_propensity(x) if sparse_outcome else indices.sparse_propensity(x)
        t = bernoulli(treatment, rng)
    else:
        treatment = 0.6 * indices.dense_surface(x) if sparse_outcome else x.sparse
        t = treatment + np.sqrt(0.75 + 0.25 * x.sparse**2) * rng.standard_normal(n)
    return Sample(
        y=COEFFICIENT * t + outcome0 + indices.noise_scale(x) * rng.standard_normal(n),
        t=t,
        X=X,
        truth={"coefficient": COEFFICIENT},
        oracle={"treatment": treatment, "outcome0": outcome0},
    )
