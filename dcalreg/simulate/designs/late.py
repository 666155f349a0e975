"""Designs with a binary instrument and a binary treatment, without defiers."""

import numpy as np
from scipy.special import expit, ndtr

from dcalreg._typing import FloatArray
from dcalreg.simulate.designs import indices
from dcalreg.simulate.designs.indices import Indices
from dcalreg.simulate.designs.primitives import bernoulli
from dcalreg.simulate.designs.sample import Sample


def noncompliance(
    n: int,
    p: int,
    s: int,
    rng: np.random.Generator,
    *,
    sparse_outcome: bool,
    one_sided: bool = False,
) -> Sample:
    """Draw a sample in which either P(Z = 1 | X) is sparse, or E[Y | Z, X] and E[T | Z, X] are."""
    X = indices.draw_controls(n, p, rng)
    x = indices.indices_of(X, s)
    propensity = indices.dense_propensity(x) if sparse_outcome else indices.sparse_propensity(x)
    uptake0, uptake1, effect = _uptake_and_effect(x, sparse_outcome, one_sided)
    outcome0 = x.sparse if sparse_outcome else indices.dense_surface(x)
    z = bernoulli(propensity, rng)
    # Reluctance lowers both uptake and the outcome, which makes the treatment endogenous.
    reluctance = rng.standard_normal(n)
    t = (ndtr(reluctance) < np.where(z == 1, uptake1, uptake0)).astype(float)
    noise = 0.8 * indices.noise_scale(x) * rng.standard_normal(n) - 0.6 * reluctance

    nodes, probability = indices.quadrature(p, s)
    always_takers, takers, node_effect = _uptake_and_effect(nodes, sparse_outcome, one_sided)
    late = np.average(node_effect, weights=probability * (takers - always_takers))
    return Sample(
        y=outcome0 + effect * (t - uptake0) + noise,
        t=t,
        X=X,
        z=z,
        truth={"late": float(late)},
        oracle={
            "propensity": propensity,
            "outcome0": outcome0,
            "outcome1": outcome0 + effect * (uptake1 - uptake0),
            "treatment0": uptake0,
            "treatment1": uptake1,
        },
    )


def weak_instrument(n: int, p: int, s: int, rng: np.random.Generator) -> Sample:
    """Draw a sample with about sqrt(n) compliers, so the first stage is weak at every n."""
    X = indices.draw_controls(n, p, rng)
    x = indices.indices_of(X, s)
    propensity = indices.sparse_propensity(x)
    uptake0, uptake1 = expit(0.5 * x.sparse), expit(0.5 * x.sparse + 4 / np.sqrt(n))
    z = bernoulli(propensity, rng)
    reluctance = rng.random(n)
    t = (reluctance < np.where(z == 1, uptake1, uptake0)).astype(float)
    # The Wald interval fails only if endogeneity is strong too: always-takers differ a lot.
    noise = 4 * ((reluctance < uptake0) - uptake0) + 0.3 * rng.standard_normal(n)
    return Sample(
        y=x.sparse + t - uptake0 + noise,
        t=t,
        X=X,
        z=z,
        truth={"late": 1.0},
        oracle={
            "propensity": propensity,
            "outcome0": x.sparse,
            "outcome1": x.sparse + uptake1 - uptake0,
            "treatment0": uptake0,
            "treatment1": uptake1,
        },
    )


def _uptake_and_effect(
    x: Indices, sparse_outcome: bool, one_sided: bool
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return P(T = 1 | X) in each instrument arm, and the treatment's effect given X."""
    index = 0.5 * (x.sparse if sparse_outcome else indices.dense_surface(x))
    uptake0 = np.zeros_like(index) if one_sided else expit(index - 1.8)
    uptake1 = expit(index + 1.2)
    if sparse_outcome:
        # Dividing by the compliers' share keeps E[Y | Z = 1, X] exactly linear.
        return uptake0, uptake1, (0.6 + 0.3 * x.first) / (uptake1 - uptake0)
    return uptake0, uptake1, 0.5 * x.first + 1.5 * x.sparse**2
