"""Linear hypotheses about the effects, as strings or matrices."""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from dcalreg._typing import FloatArray
from dcalreg.errors import OptionError
from dcalreg.inference.distribution import SINGULAR, Distribution, wald_statistic

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_BOUNDARY = r"(?=$|[\s=+\-*/(),])"


def t_test(effects: Distribution, hypothesis: Any, use_t: bool) -> ContrastResults:
    """Test each restriction on its own."""
    matrix, values = restrictions(hypothesis, effects.names)
    combined = effects.combine(matrix)
    _check_variances(effects, matrix, combined)
    statistic = (combined.params - values) / combined.errors
    df = combined.own_df if np.ptp(combined.df_of_each) else combined.df_resid
    common = {"effect": combined.params, "sd": combined.errors, "df_denom": df}
    if use_t:
        return ContrastResults(t=statistic, **common)
    return ContrastResults(statistic=statistic, distribution="norm", **common)


def wald_test(effects: Distribution, hypothesis: Any, use_f: bool) -> ContrastResults:
    """Test the restrictions together. One that follows from the others is not counted."""
    matrix, values = _independent(*restrictions(hypothesis, effects.names))
    combined, count = effects.combine(matrix), len(values)
    _check_variances(effects, matrix, combined)
    statistic = wald_statistic(combined.params - values, combined.covariance)
    if np.isnan(statistic):
        raise OptionError(
            f"These {count} restrictions cannot be tested together, because their covariance is "
            "singular, as it is with no more clusters than restrictions. Test fewer at a time."
        )
    if use_f:
        return ContrastResults(F=statistic / count, df_num=count, df_denom=combined.df_resid)
    return chi_squared(statistic, count)


def chi_squared(statistic: float, count: int) -> ContrastResults:
    return ContrastResults(
        statistic=statistic, distribution="chi2", df_denom=count, dist_args=(count,)
    )


def wald_test_terms(
    effects: Distribution, skip_single: bool, extra_constraints: Any, combine_terms: Any
) -> WaldTestResults:
    """For each term, test that all of its effects are zero. The options are statsmodels'."""
    terms: dict[str, list[str]] = {}
    for name in effects.names:
        terms.setdefault(_term(name), []).append(name)
    groups = [(term, own) for term, own in terms.items() if len(own) > 1 or not skip_single]
    for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
        own = [name for term in terms if str(part) in term for name in terms[term]]
        if not own:
            raise OptionError(f"No term contains {part!r}. The terms are: {', '.join(terms)}.")
        groups.append((part, own))
    tests = [(label, _rows_of(own, effects.names)) for label, own in groups]
    for pair in extra_constraints or ():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise OptionError('extra_constraints is a list of pairs, as in [("equal", "a = b")].')
        tests.append((pair[0], pair[1]))
    if not tests:
        raise OptionError("Every term has a single effect, so skip_single=True leaves no test.")
    rows = []
    for _, hypothesis in tests:
        test = wald_test(effects, hypothesis, effects.use_t)
        degrees = [test.df_num, test.df_denom] if effects.use_t else [test.df_denom]
        rows.append([float(test.statistic), float(test.pvalue), *degrees])
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: len(rows[0])]
    table = pd.DataFrame(rows, [label for label, _ in tests], columns)
    return WaldTestResults(None, "F" if effects.use_t else "chi2", None, table=table)


def _term(name: str) -> str:
    """An effect's name without its levels: "dose[T.b]:sex[f]" belongs to "dose:sex"."""
    # A level may hold brackets of its own, as an interval does; a call's arguments hold no level.
    for level in re.finditer(r"(?<=[^:])\[", name):
        before, rest = name[: level.start()], name[level.start() :]
        end = re.search(r"\](?=:|$)", rest)
        if end and before.count("(") == before.count(")"):
            return before + _term(rest[end.end() :])
    return name


def restrictions(hypothesis: Any, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """Read a hypothesis as R and q in ``R @ params = q``."""
    if isinstance(hypothesis, str):
        matrix, values = _parse(hypothesis, names)
    elif isinstance(hypothesis, list | tuple) and {type(h) for h in hypothesis} == {str}:
        matrix, values = _parse(", ".join(hypothesis), names)
    elif isinstance(hypothesis, Mapping):
        matrix, values = _read_arrays((_rows_of(hypothesis, names), [*hypothesis.values()]), names)
    else:
        matrix, values = _read_arrays(hypothesis, names)
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise OptionError("The hypothesis has a missing or infinite number.")
    if matrix.size == 0 or not matrix.any(axis=1).all():
        raise OptionError(f"Each restriction must involve an effect. {_listing(names)}")
    return matrix, values


def _rows_of(wanted: Iterable[str], names: Sequence[str]) -> FloatArray:
    """The restriction matrix that picks out some effects."""
    positions = []
    for name in wanted:
        if name not in names:
            raise OptionError(f"{name!r} is not an effect. {_listing(names)}")
        positions.append(names.index(name))
    return (np.array(positions)[:, None] == np.arange(len(names))).astype(float)


def _read_arrays(hypothesis: Any, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2
    rows, targets = hypothesis if is_pair else (hypothesis, 0.0)
    try:
        matrix = np.atleast_2d(np.asarray(rows, dtype=float))
        values = np.broadcast_to(np.asarray(targets, dtype=float).ravel(), len(matrix))
    except (TypeError, ValueError) as error:
        raise OptionError(
            "A hypothesis is a string, a list of strings, a dict of numbers by effect, a matrix R, "
            "or a tuple (R, q) with one q for each row of R."
        ) from error
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise OptionError(
            f"The restriction matrix has shape {matrix.shape}, but needs a column for each of the "
            f"{len(names)} effect(s). {_listing(names)}"
        )
    return matrix, values


def _parse(text: str, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    # Python's parser, because formulaic's cannot read "t = -1". Nothing is executed.
    rows: list[FloatArray] = []
    for statement in _statements(_with_placeholders(text, names)):
        try:
            sides = [
                _linear_form(ast.parse(" ".join(side.split()), mode="eval").body, len(names))
                for side in re.split("==?", statement)
            ]
        except SyntaxError as error:
            raise OptionError(
                f"Cannot read {text!r} as linear restrictions on the effects, such as "
                f"'2 * {names[0]} = 1'. {_listing(names)}"
            ) from error
        # As in statsmodels, "a" means "a = 0", and "a = b = 0" is two restrictions.
        rows += [left - right for left, right in pairwise(sides)] or sides
    forms = np.array(rows)
    return forms[:, :-1], -forms[:, -1]


def _statements(text: str) -> list[str]:
    """Split at the commas, and drop any parentheses around whole restrictions."""
    text = text.strip()
    depths = list(accumulate((letter == "(") - (letter == ")") for letter in text))
    commas = [j for j, letter in enumerate(text) if letter == "," and depths[j] == 0]
    if commas:
        cuts = pairwise([-1, *commas, len(text)])
        return [part for start, end in cuts for part in _statements(text[start + 1 : end])]
    if text.startswith("(") and text.endswith(")") and all(depths[:-1]):
        return _statements(text[1:-1])
    return [text]


def _linear_form(node: ast.expr, k: int) -> FloatArray:
    """The k coefficients of an expression, followed by its constant."""
    form = np.zeros(k + 1)
    match node:
        case ast.Name(placeholder) if re.fullmatch(r"b\d+", placeholder):
            form[int(placeholder[1:])] = 1.0
            return form
        case ast.Constant(float(number)):
            form[-1] = number
            return form
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return _linear_form(operand, k) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(first, operator, second):
            left, right = _linear_form(first, k), _linear_form(second, k)
            match operator:
                case ast.Add():
                    return left + right
                case ast.Sub():
                    return left - right
                case ast.Mult() if not left[:-1].any():
                    return left[-1] * right
                case ast.Mult() if not right[:-1].any():
                    return left * right[-1]
                case ast.Div() if right[-1] and not right[:-1].any():
                    return left / right[-1]
    raise SyntaxError("not linear in the effects")


def _with_placeholders(text: str, names: Sequence[str]) -> str:
    """Swap each effect's name, which may hold any character, for a plain identifier."""
    spellings = {name: j for j, name in enumerate(names)}
    spellings |= {f"`{name}`": j for j, name in enumerate(names)}
    # An effect called "1" needs its backticks, or "t = 1" would be ambiguous.
    longest_first = sorted(
        (name for name in spellings if not re.fullmatch(_NUMBER, name)), key=len, reverse=True
    )
    token = re.compile(
        rf"(?P<name>{'|'.join(map(re.escape, longest_first))}){_BOUNDARY}"
        rf"|(?P<number>{_NUMBER}){_BOUNDARY}|[\s=+\-*/(),]|(?P<unknown>`[^`]*`|[^\s=+\-*/(),]+)"
    )

    def translate(match: re.Match[str]) -> str:
        if match["unknown"]:
            raise OptionError(f"{match['unknown']!r} is not an effect. {_listing(names)}")
        if match["name"]:
            return f"b{spellings[match['name']]}"
        if match["number"]:
            return repr(float(match["number"]))
        return match[0]

    return token.sub(translate, text)


def _independent(matrix: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    columns = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(columns > 0, columns, 1.0)
    norms = np.linalg.norm(scaled, axis=1)
    scaled, targets = scaled / norms[:, None], values / norms
    kept: list[int] = []
    for row in range(len(matrix)):
        if np.linalg.matrix_rank(scaled[[*kept, row]]) > len(kept):
            kept.append(row)
    implied = scaled @ np.linalg.lstsq(scaled[kept], targets[kept])[0]
    if len(kept) < len(matrix) and np.abs(implied - targets).max() > 1e-9 * np.abs(targets).max():
        raise OptionError("The restrictions contradict each other, so there is nothing to test.")
    return matrix[kept], values[kept]


def _check_variances(effects: Distribution, matrix: FloatArray, combined: Distribution) -> None:
    # Rounding leaves a tiny variance where the true one is zero, and so a huge statistic.
    largest_possible = (np.abs(matrix) @ effects.errors) ** 2
    if np.any(combined.errors**2 <= SINGULAR * largest_possible):
        raise OptionError("A restriction has a standard error of zero, so it cannot be tested.")


def _listing(names: Sequence[str]) -> str:
    shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return f"The effects are: {shown}."
