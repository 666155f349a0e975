"""Formulas and frames in, float arrays with names out. The only reader of user data."""

from dcalreg.design.alignment import align_clusters, align_rows
from dcalreg.design.from_arrays import design_from_arrays
from dcalreg.design.from_formula import caller_context, design_from_formula
from dcalreg.design.record import Cell, Columns, Design, Factor, Panel, Timing
from dcalreg.design.roles import Roles

__all__ = [
    "Cell",
    "Columns",
    "Design",
    "Factor",
    "Panel",
    "Roles",
    "Timing",
    "align_clusters",
    "align_rows",
    "caller_context",
    "design_from_arrays",
    "design_from_formula",
]
