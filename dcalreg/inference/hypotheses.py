"""Linear hypotheses about the effects, as strings or matrices."""

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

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
    common = {"effect": combined.params, "sd": combined.errors, "df_denom": effects.df_resid}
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
        return ContrastResults(F=statistic / count, df_num=count, df_denom=effects.df_resid)
    return ContrastResults(
        statistic=statistic, distribution="chi2", df_denom=count, dist_args=(count,)
    )


def restrictions(hypothesis: Any, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """Read a hypothesis as R and q in ``R @ params = q``."""
    if isinstance(hypothesis, str):
        matrix, values = _parse(hypothesis, names)
    elif isinstance(hypothesis, list | tuple) and {type(h) for h in hypothesis} == {str}:
        matrix, values = _parse(", ".join(hypothesis), names)
    else:
        matrix, values = _read_arrays(hypothesis, names)
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise OptionError("The hypothesis has a missing or infinite number.")
    if matrix.size == 0 or not matrix.any(axis=1).all():
        raise OptionError(f"Each restriction must involve an effect. {_listing(names)}")
    return matrix, values


def _read_arrays(hypothesis: Any, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2
    rows, targets = hypothesis if is_pair else (hypothesis, 0.0)
    try:
        matrix = np.atleast_2d(np.asarray(rows, dtype=float))
        values = np.broadcast_to(np.asarray(targets, dtype=float).ravel(), len(matrix))
    except (TypeError, ValueError) as error:
        raise OptionError(
            "A hypothesis is a string, a list of strings, a matrix R, or a tuple (R, q) with one "
            "q for each row of R."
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
    for statement in _with_placeholders(text, names).split(","):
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
