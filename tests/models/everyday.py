"""Random surveys and panels with random options, in which the dummy regression is right."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from dcalreg import DCal
from dcalreg.simulate import Sample
from dcalreg.simulate.least_squares import least_squares

# Set this to 1000 or so for a long run.
DRAWS = int(os.environ.get("DCALREG_DRAWS", "60"))


@dataclass
class Case:
    data: pd.DataFrame
    formula: str
    roles: dict
    options: dict
    columns: np.ndarray
    instruments: list

    def fit(self, data=None, **options):
        model = DCal.from_formula(self.formula, self.data if data is None else data, **self.roles)
        return model.fit(**self.options | options)

    def dummy_regressions(self):
        """The estimate and its error in each group."""
        data, roles = self.data, self.roles
        groups = data[roles["by"]].to_numpy() if "by" in roles else np.zeros(len(data))
        for level in np.unique(groups):
            part = data[groups == level]
            sample = Sample(
                y=part.y.to_numpy(),
                t=part.t.to_numpy(float),
                X=self.columns[groups == level],
                z=part[self.instruments].to_numpy(float) if self.instruments else None,
                cluster=part[roles["cluster"]].to_numpy() if "cluster" in roles else None,
                weights=part.w.to_numpy() if "weights" in roles else None,
                absorb=tuple(part[name].to_numpy() for name in roles.get("absorb", ())),
                truth={"effect": 1.0},
            )
            yield least_squares(sample)["effect"]


def standard(values):
    return (values - values.mean()) / values.std()


def draw_case(seed):
    rng = np.random.default_rng(seed)

    def sometimes(chance):
        return rng.random() < chance

    n, size = int(rng.choice([300, 600, 1200])), int(rng.choice([2, 3, 6, 10]))
    kind = rng.choice(["plm", "binary plm", "ate", "late", "pliv"])
    linear = kind not in ("ate", "late")
    unit, wave = np.divmod(np.arange(n), size)
    data = pd.DataFrame({"unit": unit, "wave": wave, "state": unit * 40 // (unit[-1] + 1)})
    data["cell"], data["half"] = data.state * size + wave, unit % 2
    data["w"] = 5 ** rng.random(n)
    terms, columns, index = [], [], np.zeros(n)

    def add(term, values, part):
        nonlocal index
        terms.append(term)
        columns.append(np.asarray(values, float).reshape(n, -1))
        index = index + standard(np.asarray(part, float))

    data["income"] = np.round(np.exp(10 + 0.6 * rng.normal(size=n)) * (rng.random(n) < 0.8))
    add("income", data.income, data.income)
    if sometimes(0.5):
        data["year"] = rng.integers(1995, 2020, n)
        powers = np.arange(1, rng.choice([3, 4]))
        text = " + ".join(f"I(year**{k})" for k in powers)
        add(text, standard(data.year.to_numpy())[:, None] ** powers, standard(data.year) ** 2)
    if sometimes(0.4):
        gap = rng.normal(size=n)
        data["gross"] = 1e5 * np.exp(0.4 * rng.normal(size=n))
        data["net"] = data.gross - 10.0 ** rng.integers(0, 4) * gap
        add("gross + net", data[["gross", "net"]], gap)
    if sometimes(0.3):
        shares = 1 / np.arange(1, 61)
        data["job"] = rng.choice(60, n, p=shares / shares.sum())
        add("C(job)", pd.get_dummies(data.job), rng.normal(size=60)[data.job])
    if sometimes(0.3):
        items = rng.poisson(1.0, (n, n // 5))
        names = [f"q{j}" for j in range(items.shape[1])]
        data = data.join(pd.DataFrame(items, columns=names))
        add(" + ".join(names), items, items[:, :3].sum(axis=1))
    roles, options = {}, {}
    factor = rng.choice(["", "unit", "state"])
    if factor == "unit" and not linear and size < 6:
        factor = "state"
    if factor:
        level = rng.normal(size=n)[data[factor]]
        if linear and sometimes(0.4):
            roles["absorb"] = [factor, "wave"] if sometimes(0.5) else [factor]
            index += level
        else:
            add(f"C({factor})", pd.get_dummies(data[factor]), level)
            if sometimes(0.3):
                roles["always"] = f"C({factor})"
    if "always" not in roles and sometimes(0.15):
        roles["always"] = terms[rng.integers(min(len(terms), 2))]
    if sometimes(0.6):
        roles["cluster"] = str(rng.choice(["unit", "state", "cell"]))
    if sometimes(0.3):
        roles["weights"] = "w"
    if n == 1200 and sometimes(0.4):
        roles["by"] = "half"
    if kind == "ate":
        roles["estimand"] = str(rng.choice(["ate", "att", "atu"]))
    if sometimes(0.4):
        choices = [{"n_folds": 5}, {"n_rep": 2}, {"penalty": "plugin"}, {"penalty": "cv1se"}]
        options = choices[rng.integers(len(choices))]

    def noise():
        shock = rng.normal(size=2 * n)[data[roles["cluster"]]] if "cluster" in roles else 0
        return 0.4 * shock + rng.normal(size=n)

    error, selection, instruments = noise(), standard(index), []
    binary = (rng.random(n) < expit(0.7 * selection + rng.choice([0, -1]))) * 1
    data["t"] = selection + noise() if kind == "plm" else binary
    if kind == "late":
        data["z"], instruments = binary, ["z"]
        data["t"] = (2.4 * binary - 1.2 + 0.6 * error > rng.normal(size=n) * 0.6) * 1
    elif kind == "pliv":
        data["z"], data["z2"] = selection + noise(), noise()
        data["z3"] = data.z - data.z2 + 1e-4 * data.income
        instruments = ["z", "z2", "z3"][: rng.integers(1, 4)]
        data["t"] = data.z + selection + 0.6 * error + rng.normal(size=n)
    data["y"] = data.t + rng.choice([1, 3]) * index + error
    effect = f"[t ~ {' + '.join(instruments)}]" if instruments else "t"
    roles["model"] = kind.split()[-1]
    formula = f"y ~ {effect} | {' + '.join(terms)}"
    return Case(data, formula, roles, options, np.hstack(columns), instruments)
