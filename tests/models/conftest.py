import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def frame():
    """A small survey with a column for every role."""
    rng = np.random.default_rng(7)
    n = 480
    data = pd.DataFrame(rng.normal(size=(n, 8)), columns=[f"x{j}" for j in range(8)])
    data["firm"], data["year"] = rng.integers(60, size=n), rng.integers(32, size=n)
    data["g"] = rng.choice(["north", "south"], size=n)
    data["w"] = rng.uniform(0.5, 2, size=n)
    shock = rng.normal(size=n)
    data["z"] = (0.5 * data.x0 > rng.logistic(size=n)).astype(int)
    data["t"] = (2 * data.z - 1 + 0.4 * data.x1 + 0.5 * shock > rng.normal(size=n)).astype(int)
    data["q1"], data["q2"] = data.x0 + rng.normal(size=n), rng.normal(size=n)
    data["d"] = data.q1 + data.q2 + data.x1 + shock
    data["d2"] = data.q1 - data.q2 + rng.normal(size=n)
    data["level"] = pd.Categorical.from_codes(
        np.digitize(0.5 * data.x0 + rng.normal(size=n), [-0.5, 0.5]), list("abc"), ordered=True
    )
    data["y"] = data.t + 0.5 * data.d + data.x0 + data.x1**2 + shock + rng.normal(size=n)
    data["sick"] = (data.y > 1.5).astype(int)
    data["visits"] = rng.poisson(np.exp(0.3 * data.t + 0.3 * data.x0))
    return data
