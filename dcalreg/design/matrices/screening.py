"""Checks on the finished columns, and the removal of those that add nothing."""

import re
from collections import Counter
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.design.frames.variables import LARGEST, check_finite, label
from dcalreg.design.limits import FEW_INSTRUMENTS
from dcalreg.design.matrices.copies import Profile, make_probes
from dcalreg.design.messages import Notes, count, join_some, listing, quote, spelled
from dcalreg.design.record import Design, Instruments
from dcalreg.errors import DataError

_ID_NAME = re.compile(
    r"(?i:(.*[_. ])?(id|fips|zip|zipcode|code)|id[_. ].*|idcode|(state|county)fips?"
    r"|(p|hh|f|u|case|person|firm|school|state|county|village|worker|student|user|unit)id"
    r"|firm|school|state|county|village|district|industry|country|region|gvkey|permno)"
    r"|.*[a-z](Id|ID)"
)


def screen(design: Design, notes: Notes) -> Design:
    """Refuse columns that give the answer away, and drop those that are constant or repeated."""
    probes, names = make_probes(len(design.outcome)), design.control_names
    profile = Profile(design.controls, probes)
    for j in np.flatnonzero(~(profile.size <= LARGEST)).tolist():
        check_finite(names[j], profile.column(j))
    if (z := design.instruments) is not None:
        is_exogenous, own = np.isin(z.names, design.treatments.names), Profile(z.values, probes)
        for j in np.flatnonzero(~(own.size <= LARGEST)).tolist():
            check_finite(z.names[j], own.column(j))
        keep = _useful(own, z.names, is_exogenous, "instruments", notes)
        if len(z.names) > FEW_INSTRUMENTS:  # among so many, one that is a control is no slip
            copies = np.array([bool(list(profile.copies_of(own, j))) for j in range(len(keep))])
            if listed := list(compress(z.names, copies & ~is_exogenous)):
                notes.append(f"Left out instruments that are also controls: {listing(listed)}.")
            keep &= ~copies | is_exogenous
        if len(design.treatments.names) <= keep.sum() < len(keep):  # too few are refused below
            z = Instruments(tuple(compress(z.names, keep)), z.values[:, np.flatnonzero(keep)])
            design = replace(design, instruments=z)
    _check_roles(design, profile, probes)
    _warn_of_strays(design.outcome_name, design.outcome, notes)
    for name, values in design.dense_causes():
        _warn_of_strays(name, values, notes)
    keep = _useful(profile, names, design.always, "controls", notes)
    _warn_of_ids(names, profile, keep, len(design.kept), notes)
    names = tuple(compress(names, keep))
    _check_distinct(names, "controls")
    controls = design.controls if keep.all() else _drop_columns(design.controls, keep)
    design = replace(design, controls=controls, control_names=names, always=design.always[keep])
    return replace(design, notes=tuple(notes))


def _useful(
    profile: Profile, names: tuple[str, ...], preferred: BoolArray, what: str, notes: Notes
) -> BoolArray:
    """The columns that vary and repeat no other. Of two copies, a preferred one stays."""
    repeats = profile.repeats(np.arange(len(names)) + len(names) * ~preferred)
    keep = ~profile.constant
    if not keep.all():
        notes.append(f"Left out {what} that are constant: {listing(compress(names, ~keep))}.")
    if repeats:
        pairs = (f"{quote(names[j])} (as {quote(names[k])})" for j, k in sorted(repeats.items()))
        notes.append(f"Left out {what} that repeat another: {join_some(pairs)}.")
    keep[list(repeats)] = False
    return keep


def _check_roles(design: Design, profile: Profile, probes: FloatArray) -> None:
    outcome_name, outcome, arms = design.outcome_name, design.outcome, design.arms
    roles: list[tuple[str, tuple[str, ...], Any]] = []
    roles.append(("outcome", (outcome_name,), outcome[:, None]))
    roles.append(("treatment", design.treatments.names, design.treatments.values))
    if design.instruments is not None:
        roles.append(("instrument", design.instruments.names, design.instruments.values))
    if arms is not None and len(arms.levels) > 2:
        for recoded in (arms.codes, arms.codes == 0):
            roles.append(("treatment", (arms.name,), 1.0 * recoded[:, None]))
    profiles = [Profile(values, probes) for _, _, values in roles]
    for (role, names, _), own in zip(roles, profiles, strict=True):
        _check_distinct(names, f"{role}s")
        for k, name in enumerate(map(quote, names)):
            if own.constant[k]:
                raise DataError(
                    f"The {role} {name} is constant in the {len(outcome):,} rows in use. Check "
                    "its coding and the rows that were dropped."
                )
            for control in (design.control_names[j] for j in profile.copies_of(own, k)):
                raise DataError(
                    f"The control {quote(control)} reproduces the {role} {name}. Leave "
                    f"it out; after '.', write '. - {spelled(control.split('[')[0])}'."
                )
            if role != "outcome" and list(profiles[0].copies_of(own, k)):
                raise DataError(
                    f"The {role} {name} reproduces the outcome {quote(outcome_name)}. Check that "
                    "the right columns were passed."
                )
        for j, k in own.repeats(np.arange(len(names))).items():
            raise DataError(
                f"The {role} {quote(names[j])} repeats {quote(names[k])}. Leave one of them out."
            )


def _check_distinct(names: tuple[str, ...], what: str) -> None:
    if len(set(names)) < len(names):
        repeated = [name for name, n in Counter(names).items() if n > 1]
        raise DataError(f"Different {what} share the name {listing(repeated)}. Rename a column.")


def _warn_of_strays(name: str, values: FloatArray, notes: Notes) -> None:
    """One far value in a dummy would turn a binary model into a linear one without a word."""
    others = values[(values != 0) & (values != 1)]
    if not 0 < len(others) <= 0.1 * len(values) or others.min() != others.max():
        return
    stray = float(others[0])
    if stray % 1 == 0 and not 0 < stray < 7 and (values == 1).any() and (values == 0).any():
        notes.warn(
            f"{quote(name)} is 0 or 1, except for {label(stray)} in {count(len(others), 'row')}. "
            "If that is a code for missing or a row of totals, replace it with NaN."
        )


def _warn_of_ids(
    names: tuple[str, ...], profile: Profile, keep: BoolArray, n_source_rows: int, notes: Notes
) -> None:
    n_rows = profile.matrix.shape[0]
    whole = keep & (profile.low % 1 == 0) & (profile.high % 1 == 0) & (profile.range > 1)
    for j in np.flatnonzero(whole).tolist():
        if names[j].startswith("I("):  # the user has said that it is a quantity
            continue
        may_count_rows = n_rows >= 20 and n_rows - 1 <= profile.range[j] < n_source_rows
        has_id_name = bool(_ID_NAME.fullmatch(names[j])) or names[j] == "Unnamed: 0"
        if not (may_count_rows or has_id_name) or np.any(profile.column(j) % 1):
            continue
        n_values = len(np.unique(profile.column(j)))
        if n_values == n_rows or (has_id_name and n_values > 2):
            name = spelled(names[j])
            notes.warn(
                f"{quote(names[j])} looks like an id, but is used as one linear control. For "
                f"fixed effects pass absorb={names[j]!r} or write C({name}); otherwise leave it "
                f"out, or write I({name}) if it is a quantity."
            )


def _drop_columns(matrix: Any, keep: BoolArray) -> Any:
    columns = np.flatnonzero(keep)
    if not isinstance(matrix, np.ndarray):
        return matrix[:, columns]
    if 2 * len(columns) < len(keep):
        return np.asfortranarray(matrix[:, columns])
    # In place, since a second matrix would double the peak.
    for target in np.flatnonzero(columns != np.arange(len(columns))):
        matrix[:, target] = matrix[:, columns[target]]
    return matrix[:, : len(columns)]
