"""Checks on the finished columns, and the removal of those that add nothing."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from dcalreg._typing import BoolArray, FloatArray
from dcalreg.design.frames.variables import LARGEST, check_finite, label
from dcalreg.design.matrices.controls import Controls
from dcalreg.design.matrices.copies import Profile, make_probes
from dcalreg.design.matrices.effects import Effects
from dcalreg.design.messages import Notes, count, join_some, listing, quote, spelled
from dcalreg.design.record import Columns
from dcalreg.errors import DataError

_ID_NAME = re.compile(
    r"(?i:(.*[_. ])?(id|fips|zip|zipcode|code)|id[_. ].*|idcode|(state|county)fips?"
    r"|(p|hh|f|u|case|person|firm|school|state|county|village|worker|student|user|unit)id"
    r"|firm|school|state|county|village|district|industry|country|region|gvkey|permno)"
    r"|.*[a-z](Id|ID)"
)


def screen(
    outcome_name: str,
    outcome: FloatArray,
    effects: Effects,
    controls: Controls,
    n_source_rows: int,
    notes: Notes,
) -> None:
    """Refuse columns that give the answer away, and drop those that are constant or repeated."""
    probes = make_probes(len(outcome))
    profile = Profile(controls.matrix, probes)
    for j in np.flatnonzero(~(profile.size <= LARGEST)).tolist():
        check_finite(controls.names[j], profile.column(j))
    if (instruments := effects.instruments) is not None:
        is_exogenous = np.isin(instruments.names, effects.treatments.names)
        own = Profile(instruments.values, probes)
        keep = _useful(own, instruments.names, is_exogenous, "instruments", notes)
        if len(effects.treatments.names) <= keep.sum() < len(keep):  # too few are refused below
            names = tuple(itertools.compress(instruments.names, keep))
            effects.instruments = Columns(names, np.asfortranarray(instruments.values[:, keep]))
    _check_roles(outcome_name, outcome, effects, controls, profile, probes)
    _warn_of_strays(outcome_name, outcome, notes)
    for columns in filter(None, (effects.treatments, effects.instruments)):
        for name, values in zip(columns.names, columns.values.T, strict=True):
            _warn_of_strays(name, values, notes)
    keep = _useful(profile, controls.names, controls.always, "controls", notes)
    _warn_of_ids(controls.names, profile, keep, n_source_rows, notes)
    if not keep.all():
        _drop_columns(controls, keep)
    _check_distinct(controls.names, "controls")


def _useful(
    profile: Profile, names: Sequence[str], preferred: BoolArray, what: str, notes: Notes
) -> BoolArray:
    """The columns that vary and repeat no other. Of two copies, a preferred one stays."""
    repeats = profile.repeats(np.arange(len(names)) + len(names) * ~preferred)
    keep = ~profile.constant
    if not keep.all():
        notes.append(f"Left out {what} that are constant: {listing(np.array(names)[~keep])}.")
    if repeats:
        pairs = (f"{quote(names[j])} (as {quote(names[k])})" for j, k in sorted(repeats.items()))
        notes.append(f"Left out {what} that repeat another: {join_some(pairs)}.")
    keep[list(repeats)] = False
    return keep


def _check_roles(
    outcome_name: str,
    outcome: FloatArray,
    effects: Effects,
    controls: Controls,
    profile: Profile,
    probes: FloatArray,
) -> None:
    roles: list[tuple[str, tuple[str, ...], FloatArray]] = []
    roles.append(("outcome", (outcome_name,), outcome[:, None]))
    roles.append(("treatment", effects.treatments.names, effects.treatments.values))
    if effects.instruments is not None:
        roles.append(("instrument", effects.instruments.names, effects.instruments.values))
    if effects.arms is not None and len(effects.arms.levels) > 2:
        codes = effects.arms.codes[:, None]
        for recoded in (codes, codes == 0):
            roles.append(("treatment", (effects.arms.name,), recoded.astype(np.float64)))
    profiles = [Profile(values, probes) for _, _, values in roles]
    for (role, names, _), own in zip(roles, profiles, strict=True):
        _check_distinct(list(names), f"{role}s")
        for k, name in enumerate(map(quote, names)):
            if own.constant[k]:
                raise DataError(
                    f"The {role} {name} is constant in the {len(outcome):,} rows in use. Check "
                    "its coding and the rows that were dropped."
                )
            for j in profile.copies_of(own, k):
                raise DataError(
                    f"The control {quote(controls.names[j])} reproduces the {role} {name}. Leave "
                    f"it out; after '.', write '. - {spelled(controls.names[j].split('[')[0])}'."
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


def _check_distinct(names: list[str], what: str) -> None:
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
    names: list[str], profile: Profile, keep: BoolArray, n_source_rows: int, notes: Notes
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


def _drop_columns(controls: Controls, keep: BoolArray) -> None:
    columns = np.flatnonzero(keep)
    matrix = controls.matrix
    if isinstance(matrix, np.ndarray):
        # In place, since a second matrix would double the peak. No view of it is used afterwards.
        for target, source in enumerate(columns):
            if target != source:
                matrix[:, target] = matrix[:, source]
        matrix.resize((len(matrix), len(columns)), refcheck=False)
    else:
        controls.matrix = matrix[:, columns]
    controls.names = [controls.names[j] for j in columns]
    controls.always = controls.always[keep]
