"""Many instruments for one treatment whose effect is 1, with errors that least squares picks up."""

from dataclasses import dataclass

import numpy as np

from dcalreg._typing import FloatArray
from dcalreg.simulate.designs.primitives import autoregressive_normal
from dcalreg.simulate.designs.sample import Sample

_CLUSTER_SIZE = 10
_SHARED = 0.3
_ENDOGENEITY = 0.7
_CASES_PER_JUDGE = 30
_JUDGES_PER_COURT = 5


@dataclass(frozen=True)
class ManyInstruments:
    """Instruments that are correlated with the controls, of which the first few may matter.

    Attributes
    ----------
    count
        How many there are, or 0 for the dummies of judges, within absorbed courts.
    relevant, strength
        How many matter, and the variance that they add to the treatment. Its noise has variance 1.
    clustered
        Whether errors and instruments share a part within clusters. A cluster has one judge.
    """

    count: int
    relevant: int
    strength: float
    clustered: bool

    def __call__(self, n: int, p: int, s: int | None, rng: np.random.Generator) -> Sample:
        cluster = np.arange(n) // (_CLUSTER_SIZE if self.count else _CLUSTER_SIZE // 2)

        def noise(width: int) -> FloatArray:
            own, shared = rng.standard_normal((2, n, width))
            if not self.clustered:
                return own
            return np.sqrt(1 - _SHARED) * own + np.sqrt(_SHARED) * shared[cluster]

        X, absorb = autoregressive_normal(n, p, 0.5, rng), None
        first, second = noise(2).T
        error = _ENDOGENEITY * first + np.sqrt(1 - _ENDOGENEITY**2) * second
        if self.count:
            z = noise(self.count)
            signal = z[:, : self.relevant].sum(axis=1) * np.sqrt(
                self.strength / (self.relevant or 1)
            )
            z += 0.3 * X[:, np.arange(self.count) % p]
            t = signal + X[:, 0] + 0.5 * X[:, 1] + first
        else:
            n_judges = n // _CASES_PER_JUDGE
            # Caseloads differ, by up to five times.
            loads = np.linspace(1, 5, n_judges)
            judge = rng.permutation(n_judges)[rng.choice(n_judges, n, p=loads / loads.sum())]
            judge = judge[cluster] if self.clustered else judge
            z = 1.0 * (judge[:, None] == np.unique(judge)[1:])
            absorb = (judge // _JUDGES_PER_COURT,)
            court = rng.standard_normal(n_judges)[absorb[0]]
            leniency = np.sqrt(self.strength) * rng.standard_normal(n_judges)[judge]
            t, error = 1.0 * (leniency + 0.5 * (court + X[:, 0]) + first > 0), error + court
        y = t + X[:, 0] + 0.5 * X[:, 2] + error
        clusters = cluster if self.clustered else None
        return Sample(
            y=y, t=t, X=X, z=z, cluster=clusters, absorb=absorb, truth={"coefficient": 1.0}
        )


# By name: the rows, and the design's count, relevant and strength.
INSTRUMENTS = {
    "few_strong": (500, (1000, 3, 0.75)),
    "many_weak": (1000, (100, 100, 0.3)),
    "judges": (3000, (0, 0, 0.25)),
    "none_relevant": (500, (50, 0, 0.0)),
}
