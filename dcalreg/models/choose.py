"""The front door: reads a formula and picks the model."""

from collections.abc import Mapping
from typing import Any, Literal, NoReturn

from dcalreg.design import Design, caller_context, design_from_formula
from dcalreg.models.base import Model, split_model_options
from dcalreg.models.discrete import DCalATE, DCalLATE
from dcalreg.models.linear import DCalPLIV, DCalPLM
from dcalreg.models.options import check_choice

_MODELS: dict[str, type[Model]] = {
    "ate": DCalATE,
    "plm": DCalPLM,
    "late": DCalLATE,
    "pliv": DCalPLIV,
}


class DCal:
    """Builds `DCalATE`, `DCalPLM`, `DCalLATE` or `DCalPLIV`, whichever a formula calls for."""

    def __new__(cls, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "Use DCal.from_formula(formula, data). For arrays, choose DCalATE, DCalPLM, DCalLATE "
            "or DCalPLIV."
        )

    @staticmethod
    def from_formula(
        formula: str,
        data: Any,
        *,
        model: Literal["auto", "ate", "plm", "late", "pliv"] = "auto",
        eval_env: int | Mapping[str, Any] = 0,
        **options: Any,
    ) -> Model:
        """Build a model from a formula and a data frame.

        Parameters
        ----------
        formula
            ``y ~ treatment | controls``, or ``y ~ [treatment ~ instrument] | controls``.
            Among the controls, ``.`` is every column with no other role, and ``1`` is none.
        data
            A pandas or polars frame, or a dict of arrays. It is never changed.
        model
            "auto" picks "ate" for one binary or categorical treatment, "late" for a binary
            treatment with a binary instrument, and otherwise, or with ``absorb``, "plm" or "pliv".
        eval_env
            Where the formula finds variables and functions that are not columns: a mapping, or how
            many calls up from yours.
        **options
            The keyword arguments of the model's class: ``estimand``, ``baseline``, ``family``,
            ``link``, ``always``, ``cluster``, ``absorb``, ``weights``, ``by``, ``missing``
            and ``subset``.

        Returns
        -------
        DCalATE, DCalPLM, DCalLATE or DCalPLIV
            Call its ``fit`` method for the results.
        """
        check_choice("model", model, ("auto", *_MODELS))
        if model != "auto":
            return _MODELS[model].from_formula(formula, data, eval_env=eval_env, **options)
        roles, rest = split_model_options(options)
        design = design_from_formula(formula, data, roles, context=caller_context(eval_env))
        return _model_for(design)._from_design(design, rest, data)


def _model_for(design: Design) -> type[Model]:
    arms = None if design.absorbed else design.arms
    if design.instruments is None:
        return DCalATE if arms else DCalPLM
    return DCalLATE if arms and len(arms.levels) == 2 and design.instrument_arms else DCalPLIV
