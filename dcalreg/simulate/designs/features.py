"""Designs in which an analysis fails if it ignores how the rows were sampled or grouped."""

import numpy as np
from scipy.special import expit, ndtr

from dcalreg._typing import FloatArray
from dcalreg.errors import OptionError
from dcalreg.simulate.designs import ate, indices
from dcalreg.simulate.designs.sample import Sample

N_CLUSTERS = 50
N_PERIODS = 10
N_TREATMENTS = 6

_POPULATION = ate.ATEDesign(indices.sparse_propensity, ate.sparse_linear)


def clustered(n: int, p: int, s: int, rng: np.random.Generator) -> Sample:
    """Draw 50 clusters whose rows share parts of their controls, assignment and noise."""
    if n < N_CLUSTERS:
        raise OptionError(f"This design has {N_CLUSTERS} clusters, but n={n}. Ask for more rows.")
    cluster = np.arange(n) * N_CLUSTERS // n

    def mix(shared: FloatArray, own: FloatArray, share: float) -> FloatArray:
        return np.sqrt(share) * shared[cluster] + np.sqrt(1 - share) * own

    X = mix(indices.draw_controls(N_CLUSTERS, p, rng), indices.draw_controls(n, p, rng), 0.2)
    x = indices.indices_of(X, s)
    propensity = _POPULATION.propensity(x)
    outcome0, outcome1 = _POPULATION.outcomes(x)
    assignment = mix(rng.standard_normal(N_CLUSTERS), rng.standard_normal(n), 0.7)
    t = (ndtr(assignment) < propensity).astype(float)
    noise = mix(rng.standard_normal(N_CLUSTERS), rng.standard_normal(n), 0.5)
    return Sample(
        y=np.where(t == 1, outcome1, outcome0) + noise,
        t=t,
        X=X,
        cluster=cluster,
        truth=_POPULATION.population_truth(p, s),
        oracle={"propensity": propensity, "outcome0": outcome0, "outcome1": outcome1},
    )


def weighted(n: int, p: int, s: int, rng: np.random.Generator) -> Sample:
    """Draw a survey that favours rows whose outcomes flatter the treatment."""
    batches = []
    n_sampled = 0
    while n_sampled < n:
        pool = _POPULATION(n, p, s, rng)
        residual = pool.y - np.where(pool.t == 1, pool.oracle["outcome1"], pool.oracle["outcome0"])
        inclusion = 0.2 + 0.8 * expit(1.5 * (2 * pool.t - 1) * residual + 0.5 * pool.X[:, 0])
        sampled = rng.random(n) < inclusion
        columns = {"y": pool.y, "t": pool.t, "X": pool.X, "weights": 1 / inclusion, **pool.oracle}
        batches.append({name: values[sampled] for name, values in columns.items()})
        n_sampled += int(sampled.sum())
    rows = {name: np.concatenate([batch[name] for batch in batches])[:n] for name in batches[0]}
    return Sample(
        y=rows.pop("y"),
        t=rows.pop("t"),
        X=rows.pop("X"),
        weights=rows.pop("weights"),
        truth=_POPULATION.population_truth(p, s),
        oracle=rows,
    )


def fixed_effects(n: int, p: int, s: int, rng: np.random.Generator) -> Sample:
    """Draw a ten-period panel whose unit and period effects move treatment and outcome alike."""
    unit, period = np.divmod(np.arange(n), N_PERIODS)
    X = indices.draw_controls(n, p, rng)
    x = indices.indices_of(X, s)
    level = rng.standard_normal(unit[-1] + 1)[unit] + rng.standard_normal(N_PERIODS)[period]
    treatment = x.sparse + 0.7 * level
    outcome0 = indices.dense_surface(x) + level
    t = treatment + rng.standard_normal(n)
    return Sample(
        y=t + outcome0 + indices.noise_scale(x) * rng.standard_normal(n),
        t=t,
        X=X,
        absorb=(unit, period),
        truth={"coefficient": 1.0},
        oracle={"treatment": treatment, "outcome0": outcome0},
    )


def several_treatments(n: int, p: int, s: int, rng: np.random.Generator) -> Sample:
    """Draw six correlated, confounded treatments, half of them without effect."""
    X = indices.draw_controls(n, p, rng)
    x = indices.indices_of(X, s)
    coefficients = np.array([1.0, 0.5, -0.5, 0.0, 0.0, 0.0])
    treatment = 0.5 * (x.sparse[:, None] + X[:, np.arange(N_TREATMENTS) % s])
    outcome0 = indices.dense_surface(x)
    t = treatment + indices.draw_controls(n, N_TREATMENTS, rng)
    return Sample(
        y=t @ coefficients + outcome0 + indices.noise_scale(x) * rng.standard_normal(n),
        t=t,
        X=X,
        truth={f"coefficient[{j}]": float(value) for j, value in enumerate(coefficients)},
        oracle={"treatment": treatment, "outcome0": outcome0},
    )
