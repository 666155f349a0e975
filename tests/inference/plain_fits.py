"""Results built from textbook estimators, so that inference can be checked on its own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dcalreg import DCalResults
from dcalreg.design.record import Factor
from dcalreg.estimators.output import (
    Balance,
    BiasScale,
    EffectiveSize,
    Estimates,
    Fit,
    FitReport,
    ProgramReport,
    ReducedForm,
)
from dcalreg.inference.covariance import covariance_rule
from dcalreg.results.build import build_record
from dcalreg.results.description import Description

DESCRIPTION = Description(
    model="DCalPLM",
    estimand="coefficient",
    target="population",
    formula=None,
    outcome="y",
    treatments=("t",),
    levels=(),
    instruments=(),
    controls=(),
    n_always=0,
    n_dropped=0,
    method="aipw",
    calibration=None,
    family="gaussian",
    link=None,
    penalty=None,
    n_folds=1,
    n_rep=1,
    random_state=0,
    clusters=(),
    absorbed=(),
    weights=None,
    by=None,
    notes=(),
)


def panel(seed=0, n=1200, strength=0.5):
    """Firms within states over years, with clustered, heteroskedastic errors and instruments."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 6)), columns=["x", "w", "z", "z2", "z3", "u"])
    data["firm"] = rng.permutation(n) % 120
    data["state"] = data["firm"] // 3
    data["year"] = rng.integers(35, size=n)
    shock = rng.normal(size=40)[data["state"]] + rng.normal(size=35)[data["year"]]
    data["z"] += 0.5 * rng.normal(size=40)[data["state"]]
    data["t"] = data.eval(f"{strength} * (z + z2) + x + u") + 0.5 * shock + rng.normal(size=n)
    data["s"] = data.eval("z3 - 0.5 * z + 0.5 * u") + rng.normal(size=n)
    noise = rng.normal(size=n) * (1 + data["z"].abs())
    data["y"] = data.eval("0.5 * t + x + 0.1 * w + u") + shock + noise
    return data


def factor(values, name):
    codes, levels = pd.factorize(np.asarray(values), sort=True)
    return Factor(name, codes, tuple(map(str, levels)))


def wrap(
    fit, *, cov_type=None, clusters=(), absorbed=(), use_t=None, index=None, arms=None, **facts
):
    n = len(fit.effects.influence)
    cov_type = cov_type or ("cluster" if clusters else "HC1")
    codes = tuple(each.codes for each in absorbed)
    rule = covariance_rule(cov_type, nobs=n, clusters=clusters, absorbed=codes, use_t=use_t)
    description = replace(
        DESCRIPTION,
        clusters=tuple((f.name, len(f.levels)) for f in clusters),
        absorbed=tuple((f.name, len(f.levels)) for f in absorbed),
        **facts,
    )
    index = pd.RangeIndex(n) if index is None else index
    return DCalResults(
        build_record(fit=fit, description=description, rule=rule, index=index, arms=arms)
    )


def given(names, params, influence, **options):
    """A result with exactly these estimates and influence values."""
    influence = np.asarray(influence, dtype=float).reshape(-1, len(names))
    estimates = Estimates(tuple(names), np.asarray(params, dtype=float), influence, 1)
    return wrap(Fit(estimates), **options)


def linear(data, treatments, controls=(), instruments=(), cluster=(), absorb=(), **options):
    """Least squares of y, or two-stage least squares if there are instruments."""
    n, charged = len(data), 1 + len(controls)
    dummies = [pd.get_dummies(data[name]) for name in absorb]
    others = np.column_stack([np.ones(n), data[list(controls)], *dummies]).astype(float)

    def partial(names):
        values = data[list(names)].to_numpy(float)
        return values - others @ np.linalg.lstsq(others, values)[0]

    y, t = partial(["y"]), partial(treatments)
    fitted, forms = t, ()
    if instruments:
        z = partial(instruments)
        fitted = z @ np.linalg.lstsq(z, t)[0]
        labels = [f"{block}:{name}" for block in ("y", *treatments) for name in instruments]
        stacked = _regress(labels, np.hstack([y, t]), z, z, charged)
        forms = (ReducedForm(None, tuple(instruments), tuple(treatments), stacked),)
    fit = Fit(
        _regress(treatments, y, t, fitted, charged),
        weights=dict(zip(treatments, fitted.T, strict=True)),
        propensity={name: data[name].to_numpy() - t[:, j] for j, name in enumerate(treatments)},
        reduced_forms=forms,
    )
    return wrap(
        fit,
        clusters=tuple(factor(data[name], name) for name in cluster),
        absorbed=tuple(factor(data[name], name) for name in absorb),
        index=data.index,
        model="DCalPLIV" if instruments else "DCalPLM",
        treatments=tuple(treatments),
        instruments=tuple(instruments),
        controls=tuple(controls),
        **options,
    )


def _regress(names, outcomes, regressors, instruments, charged):
    n = len(outcomes)
    bread = np.linalg.inv(instruments.T @ regressors)
    slopes = bread @ instruments.T @ outcomes
    residuals = outcomes - regressors @ slopes
    influence = np.hstack([n * (instruments @ bread) * column[:, None] for column in residuals.T])
    classical = np.kron(residuals.T @ residuals / n, bread)
    return Estimates(tuple(names), slopes.T.ravel(), influence, charged + len(slopes), classical)


def trial(seed=0, n=500, p=4):
    """Controls, a treatment, an outcome, and the true propensity and outcome means."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    propensity = 1 / (1 + np.exp(-0.8 * x[:, 0] + 0.5 * x[:, 1]))
    t = (rng.random(n) < propensity).astype(float)
    means = (x[:, 0], x[:, 0] + 1)
    return x, t, means[0] + t + rng.exponential(size=n) * (1 + t) - 1 - t, propensity, means


def aipw_fit(x, t, y, propensity, means, name="t"):
    p = x.shape[1]
    weights = t / propensity + (1 - t) / (1 - propensity)
    riesz, residual = (2 * t - 1) * weights, y - np.where(t == 1, means[1], means[0])

    def mean_of(values):
        return Estimates((name,), values.mean(keepdims=True), (values - values.mean())[:, None], 2)

    def difference(w):
        treated, control = (np.average(x, axis=0, weights=w * arm) for arm in (t, 1 - t))
        return (treated - control) / x.std(axis=0)

    def size(level):
        own = weights[t == level]
        return EffectiveSize(f"{name}={level}", len(own), own.sum() ** 2 / (own**2).sum())

    shares = np.zeros(p)
    shares[:2] = 0.4, 1.0
    return Fit(
        mean_of(means[1] - means[0] + riesz * residual),
        nuisance={"propensity": propensity, "outcome | t=0": means[0], "outcome | t=1": means[1]},
        weights={name: weights},
        propensity={f"{name}=1": propensity},
        programs=(
            ProgramReport("outcome", f"{name}=1", False, "not needed", 0.02, np.nan, 0.0),
            ProgramReport("weights", f"{name}=1", True, "optimal", 0.31, 0.05, 1e-12),
        ),
        fits=(
            FitReport("treatment", "lasso", "log loss", 0.61, 0.02, shares),
            FitReport("outcome", "Forest", "mse", 2.5, None, None),
        ),
        balance=(Balance(name, difference(1), difference(weights**0.8), difference(weights)),),
        sizes=(size(0), size(1)),
        bias_scale=BiasScale(
            mean_of(residual**2), mean_of(2 / propensity + 2 / (1 - propensity) - riesz**2)
        ),
    )


def aipw(name="t", n=500, p=4, changes=None, **options):
    """An average treatment effect with every diagnostic; ``changes`` replaces parts of the fit."""
    x, t, y, propensity, means = trial(n=n, p=p)
    facts = {
        "model": "DCalATE",
        "estimand": "ate",
        "treatments": (name,),
        "levels": ("0", "1"),
        "controls": tuple(f"x{j}" for j in range(p)),
        "arms": factor(t.astype(int), name),
    }
    fit = aipw_fit(x, t, y, propensity, means, name)
    return wrap(replace(fit, **changes or {}), **facts | options)
