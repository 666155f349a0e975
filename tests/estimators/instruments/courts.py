"""Cases with judges in courts, and with fourteen continuous instruments."""

import numpy as np
import pandas as pd

from dcalreg import DCal

FOURTEEN = " + ".join(f"z{j}" for j in range(14))


def cases(seed=0, n=600, judges=40):
    rng = np.random.default_rng(seed)
    names = [*(f"z{j}" for j in range(14)), "x", "x2", "w", "u", "e"]
    data = pd.DataFrame(rng.normal(size=(n, len(names))), columns=names)
    data["judge"] = rng.permutation(n) % judges
    data["court"] = data.judge // 4
    for name, count in {"day": 75, "town": 40, "year": 5, "half": 2}.items():
        data[name] = rng.permutation(n) % count
    data["weight"] = rng.uniform(0.5, 2, n)
    leniency = rng.normal(size=(2, judges))[:, data.judge]
    data["t"] = data.eval("z0 + 0.5 * z1 + x + 0.3 * w + u") + leniency[0]
    data["s"] = data.eval("z2 - 0.5 * z3 + 0.5 * u") + leniency[1] + rng.normal(size=n)
    data["y"] = data.eval("t + x + 0.8 * u + 0.6 * e")
    return data


def fit(data, instruments, options=None, left="[t", **model):
    formula = f"y ~ {left} ~ {instruments}] | x + x2"
    return DCal.from_formula(formula, data, **model).fit(**options or {})


def dummies(data, name):
    return pd.get_dummies(data[name], drop_first=True, dtype=float).to_numpy()


def covers(results, truth=1.0):
    return any(low < truth < high for low, high in results.weak_iv_conf_set())
