"""The record that every design returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from dcalreg._typing import FloatArray, IntArray


@dataclass(frozen=True, kw_only=True, eq=False)
class Sample:
    """One simulated data set, and what is true of it.

    Attributes
    ----------
    y, t, X, z
        Outcome (n,), treatment (n,) or (n, k), controls (n, p), and instrument (n,) or None.
    cluster, weights
        Cluster codes and sampling weights, each (n,) or None.
    absorb
        The codes of each fixed effect, or None.
    truth
        The estimands that the design knows exactly. Population values are ``"mean0"``,
        ``"mean1"``, ``"ate"``, ``"att"``, ``"late"`` and ``"coefficient"`` (``"coefficient[0]"``
        and so on for several treatments). ``"sample_mean0"``, ``"sample_mean1"`` and
        ``"sample_ate"`` average E[Y(0) | X], E[Y(1) | X] and their difference over the rows.
    oracle
        The true nuisance functions by row. ``"propensity"`` is P(T = 1 | X), or P(Z = 1 | X) with
        an instrument. ``"outcome0"`` and ``"outcome1"`` are the mean outcomes in those two arms,
        and ``"treatment0"`` and ``"treatment1"`` the mean treatments in an instrument's arms. A
        partially linear design has ``"treatment"``, E[T | X], and ``"outcome0"``.
    """

    y: FloatArray
    t: FloatArray
    X: FloatArray
    truth: Mapping[str, float]
    z: FloatArray | None = None
    cluster: IntArray | None = None
    weights: FloatArray | None = None
    absorb: tuple[IntArray, ...] | None = None
    oracle: Mapping[str, FloatArray] = field(default_factory=dict)


def sample_means(outcome0: FloatArray, outcome1: FloatArray) -> dict[str, float]:
    """Return the truths that are conditional on the controls drawn."""
    mean0, mean1 = float(outcome0.mean()), float(outcome1.mean())
    return {"sample_mean0": mean0, "sample_mean1": mean1, "sample_ate": mean1 - mean0}
