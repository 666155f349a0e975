"""Joins the fits of separate groups of rows into one, so that tests can compare the groups."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from dcalreg._typing import FloatArray
from dcalreg.design.record import Factor
from dcalreg.estimators.output import BiasScale, Estimates, Fit, Specification


def join_groups(fits: Sequence[Fit], groups: Factor) -> Fit:
    """``fits`` has one entry for each level, estimated on that level's rows alone."""
    n = groups.codes.size
    members = [groups.codes == code for code in range(len(fits))]
    labels = [f"{groups.name}={level}" for level in groups.levels]

    def padded(estimates: Estimates, code: int) -> Estimates:
        k = len(estimates.names)
        influence = estimates.influence
        if estimates.products is None:
            influence = spread_out(influence, code) * (n / members[code].sum())
        return replace(
            estimates,
            influence=influence,
            n_coefficients=np.broadcast_to(estimates.n_coefficients, k),
            groups=np.full(k, code),
        )

    def spread_out(values: FloatArray | None, code: int) -> FloatArray:
        assert values is not None
        everywhere = np.zeros((n, *values.shape[1:]))
        everywhere[members[code]] = values
        return everywhere

    def stacked(parts: Sequence[Estimates]) -> Estimates:
        parts = [padded(part, code) for code, part in enumerate(parts)]
        classical = [part.classical for part in parts]
        return Estimates(
            tuple(
                f"{name}:{groups.name}[{level}]"
                for part, level in zip(parts, groups.levels, strict=True)
                for name in part.names
            ),
            np.concatenate([part.params for part in parts]),
            np.hstack([part.influence for part in parts]),
            np.hstack([part.n_coefficients for part in parts]),
            None if classical[0] is None else linalg.block_diag(*classical),
            np.repeat(np.arange(len(parts)), [len(part.names) for part in parts]),
        )

    def interleaved(field: str) -> dict[str, FloatArray]:
        # A group lacks the columns of an instrument that is redundant in it.
        columns = {name: np.full(n, np.nan) for fit in fits for name in getattr(fit, field)}
        for fit, rows in zip(fits, members, strict=True):
            for name, values in getattr(fit, field).items():
                columns[name][rows] = values
        return columns

    def labelled(field: str, key: str) -> tuple:
        return tuple(
            replace(item, **{key: f"{getattr(item, key)}, {label}"})
            for fit, label in zip(fits, labels, strict=True)
            for item in getattr(fit, field)
        )

    scales = [fit.bias_scale for fit in fits if fit.bias_scale is not None]
    checks = [fit.specification for fit in fits if fit.specification is not None]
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
                estimates=form.estimates and padded(form.estimates, code),
                restrictions=form.restrictions and padded(form.restrictions, code),
                totals=form.totals and replace(form.totals, noise=padded(form.totals.noise, code)),
            )
            for code, fit in enumerate(fits)
            for form in fit.reduced_forms
        ),
        bias_scale=BiasScale(
            stacked([s.residual for s in scales]), stacked([s.riesz for s in scales])
        )
        if scales
        else None,
        representers=np.hstack([spread_out(fit.representers, c) for c, fit in enumerate(fits)]),
        residuals=np.sum([spread_out(fit.residuals, c) for c, fit in enumerate(fits)], axis=0),
        specification=Specification(
            stacked([check.shifts for check in checks]),
            tuple(names for check in checks for names in check.controls),
        )
        if len(checks) == len(fits)
        else None,
    )
