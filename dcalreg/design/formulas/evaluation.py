"""The value of each atom on the rows that were kept."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dcalreg._typing import BoolArray
from dcalreg.design.formulas.expressions import Expression
from dcalreg.design.formulas.functions import DeclaredFactor
from dcalreg.design.formulas.precision import run_as_pandas
from dcalreg.design.formulas.scope import Scope
from dcalreg.design.formulas.terms import Atom, Term
from dcalreg.design.frames import text
from dcalreg.design.frames.containers import as_columns, as_series, check_index, index_of
from dcalreg.design.frames.variables import Variable, check_codes, check_finite, read_variable
from dcalreg.design.limits import check_size
from dcalreg.design.messages import Notes, count, listing, quote
from dcalreg.design.record import Columns
from dcalreg.errors import DataError, DCalWarning, FormulaError


@dataclass(frozen=True)
class Value:
    """An evaluated atom."""

    name: str
    data: Variable | Columns
    base: int | None = None  # the position of a factor's omitted level, if one was chosen
    contrasts: Any = None  # if it is coded by anything but indicators

    @property
    def factor(self) -> Variable | None:
        """The codes and levels, if this is a factor."""
        return None if isinstance(self.data, Columns) or self.data.levels is None else self.data

    @property
    def width(self) -> int:
        """The number of levels or columns."""
        data = self.data
        return len(data.names if isinstance(data, Columns) else data.level_list()) or 1

    def numbers(self) -> Columns:
        """The columns of anything but a factor."""
        data = self.data
        return data if isinstance(data, Columns) else Columns((self.name,), data.floats()[:, None])


class Evaluator:
    """Evaluates atoms on complete rows, so that no transform sees a gap."""

    def __init__(self, scope: Scope, kept: BoolArray, index: pd.Index, notes: Notes) -> None:
        self.scope, self.kept, self.index, self.notes = scope, kept, index, notes
        self.n_rows = len(index)

    def __call__(self, atom: Atom) -> Value:
        if atom.kind == "python":
            return self._evaluate(self.scope.expressions[atom])
        if (variable := self.scope.variable(atom)) is None:
            return self._from_result(atom.name, self.scope.matrix(atom.name, self.kept))
        return _implicit(variable.take(self.kept))

    def all(self, terms: list[Term]) -> dict[Atom, Value]:
        return {atom: self(atom) for atom in dict.fromkeys(a for term in terms for a in term)}

    def _evaluate(self, expression: Expression) -> Value:
        inputs, others, variables = {}, {}, []
        for placeholder, name in expression.inputs.items():
            if (variable := self.scope.variable(Atom("name", name))) is not None:
                variables.append(variable.take(self.kept))
                inputs[placeholder] = self._series(variables[-1], expression)
            elif isinstance(matrix := self.scope.matrix(name, self.kept), pd.DataFrame):
                inputs[placeholder] = matrix
            else:
                others[placeholder] = self.scope.context[name] if matrix is None else matrix

        try:
            with np.errstate(all="ignore"):
                result = run_as_pandas(expression, inputs, others, self.notes)
        except DCalWarning:  # the caller has made warnings errors
            raise
        except Exception as error:
            for variable in variables:
                text.check_not_numbers(variable)
            raise FormulaError(
                f"Cannot evaluate {quote(expression.name)}: {str(error).rstrip('.')}. Correct the "
                "term, or make it a column of the data."
            ) from error
        # I(answer == 'yes') would miss 'Yes'. Code that may clean the text answers for it itself.
        calls = set(expression.functions) - {"I", "C", "np"}
        if not (calls or any(m in expression.name for m in (".str", ".map(", ".replace("))):
            for variable in variables:
                text.check_explicit_factor(variable, self.notes)
        if not isinstance(result, DeclaredFactor):
            return self._from_result(expression.name, result)
        check_codes(factor := self._vector(expression.factor_of or expression.name, result.data))
        text.check_explicit_factor(factor := factor.as_levels(), self.notes)
        if result.levels is not None:
            factor = factor.reordered(result.levels, expression.name)
        return _with_contrasts(Value(expression.name, factor), factor, result.contrasts)

    def _series(self, variable: Variable, expression: Expression) -> pd.Series:
        """A column under the caller's labels so that their own Series line up with it."""
        values: Any = variable.values
        if variable.kind == "category":
            values = pd.Categorical.from_codes(values, variable.levels, ordered=variable.ordered)
        elif variable.levels is not None:
            values = variable.levels.take(values).array
        elif variable.kind == "number":
            check_finite(variable.name, values)
            values = values.astype(f"{values.dtype.kind}{variable.size}")
        if expression.is_smooth:
            variable.check_distinct_as_floats()
        return pd.Series(values, index=self.index, name=variable.name, copy=False)

    def _from_result(self, name: str, result: Any) -> Value:
        fields = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            result = {k: v for k, v in result.items() if not str(k).startswith("__")}
        elif len(getattr(result, "shape", ())) < 2:
            return _implicit(self._vector(name, result))
        frame = as_columns(result, name)
        self._check_rows(name, result, len(frame))
        if any(dtype.kind not in "biuf" for dtype in frame.dtypes):
            raise DataError(f"{quote(name)} has several columns, so all must be numeric.")
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
        check_finite(name, values)
        return Value(name, Columns(tuple(f"{name}[{f}]" for f in fields or frame.columns), values))

    def _vector(self, name: str, result: Any) -> Variable:
        result = getattr(result, "__wrapped__", result)
        if not pd.api.types.is_list_like(result):
            raise FormulaError(f"{quote(name)} must give one value a row, not a single value.")
        series = as_series(result, name)
        self._check_rows(name, result, len(series))
        variable = read_variable(series, name)
        check_finite(name, np.where(variable.gaps, np.nan, 0))
        return variable.take(~variable.gaps)

    def _check_rows(self, name: str, result: Any, length: int) -> None:
        if length != self.n_rows:
            raise DataError(
                f"{quote(name)} gives {count(length, 'row')}, but {self.n_rows:,} are in use. "
                "Make it a column of the data."
            )
        index = index_of(result)
        is_fresh = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
        if index is not None and not is_fresh:
            check_index(index, self.index, name)


def _implicit(variable: Variable) -> Value:
    if variable.levels is None:
        check_finite(variable.name, variable.floats())
    else:
        text.check_implicit_factor(variable)
    return Value(variable.name, variable)


def _with_contrasts(value: Value, factor: Variable, contrasts: Any) -> Value:
    if contrasts is None:
        return value
    from formulaic.transforms import contrasts as codings

    if (level := getattr(contrasts, "base", codings.UNSET)) is not codings.UNSET:
        if (base := factor.find(level)) is None:
            raise FormulaError(
                f"{quote(value.name)} names a level that the rows in use do not have. Choose one "
                f"of {listing(factor.labels(), 10)}."
            )
        value = replace(value, base=base)
    if codings.TreatmentContrasts in (type(contrasts), isinstance(contrasts, type) and contrasts):
        return value
    check_size(quote(value.name), len(factor.values), value.width)
    try:
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        if not isinstance(contrasts, codings.Contrasts):
            contrasts = codings.CustomContrasts(contrasts)
        tried = contrasts if value.base is None else replace(contrasts, base=value.base)
        tried.get_coding_matrix(list(range(value.width))).to_numpy(dtype=np.float64)
    except Exception as error:
        raise FormulaError(
            f"Cannot apply the contrasts of {quote(value.name)}: {error}. To choose the omitted "
            "level, write C(x, Treatment(level))."
        ) from error
    return replace(value, contrasts=contrasts)
