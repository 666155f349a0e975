"""Joins the fits of separate groups of rows into one, so that tests can compare the groups."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from dcalreg._typing import FloatArray
from dcalreg.design.record import Factor
from dcalreg.estimators.output import BiasScale, Estimates, Fit


def join_groups(fits: Sequence[Fit], groups: Factor, absorbed: bool) -> Fit:
    """``fits`` has one entry for each level, estimated on that level's rows alone."""
    n = groups.codes.size
    members = [groups.codes == code for code in range(len(fits))]
    labels = [f"{groups.name}={level}" for level in groups.levels]
    # Fixed effects are counted within the groups, and already include their intercepts.
    overcount = len(fits) - 1 if absorbed else 0

    def padded(estimates: Estimates, code: int) -> Estimates:
        influence = np.zeros((n, len(estimates.names)))
        influence[members[code]] = estimates.influence * (n / members[code].sum())
        return replace(estimates, influence=influence)

    def stacked(parts: Sequence[Estimates]) -> Estimates:
        classical = [part.classical for part in parts]
        return Estimates(
            tuple(
                f"{name}:{groups.name}[{level}]"
                for part, level in zip(parts, groups.levels, strict=True)
                for name in part.names
            ),
            np.concatenate([part.params for part in parts]),
            np.hstack([padded(part, code).influence for code, part in enumerate(parts)]),
            sum(part.n_coefficients for part in parts) - overcount,
            None if classical[0] is None else linalg.block_diag(*classical),
        )

    def interleaved(field: str) -> dict[str, FloatArray]:
        columns: dict[str, FloatArray] = {name: np.empty(n) for name in getattr(fits[0], field)}
        for fit, rows in zip(fits, members, strict=True):
            for name, column in columns.items():
                column[rows] = getattr(fit, field)[name]
        return columns

    def labelled(field: str, key: str) -> tuple:
        return tuple(
            replace(item, **{key: f"{getattr(item, key)}, {label}"})
            for fit, label in zip(fits, labels, strict=True)
            for item in getattr(fit, field)
        )

    scales = [fit.bias_scale for fit in fits if fit.bias_scale is not None]
    return Fit(
        stacked([fit.effects for fit in fits]),
        nuisance=interleaved("nuisance"),
        weights=interleaved("weights"),
        propensity=interleaved("propensity"),
        programs=labelled("programs", "subject"),
        fits=labelled("fits", "name"),
        balance=labelled("balance", "subject"),
        sizes=labelled("sizes", "subject"),
        reduced_forms=tuple(
            replace(
                form,
                group=groups.levels[code],
                estimates=_with_count(padded(form.estimates, code), fits, overcount),
            )
            for code, fit in enumerate(fits)
            for form in fit.reduced_forms
        ),
        bias_scale=BiasScale(
            stacked([s.residual for s in scales]), stacked([s.riesz for s in scales])
        )
        if scales
        else None,
    )


def _with_count(estimates: Estimates, fits: Sequence[Fit], overcount: int) -> Estimates:
    """A group's reduced form pays the small-sample correction of all the groups' together."""
    total = sum(fit.reduced_forms[0].estimates.n_coefficients for fit in fits)
    return replace(estimates, n_coefficients=total - overcount)
