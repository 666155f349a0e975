"""Designs with known truths, and a Monte Carlo runner.

``python -m dcalreg.simulate --help`` lists the ready-made studies.
"""

from dcalreg.simulate.cell import Cell
from dcalreg.simulate.designs import DESIGNS, draw
from dcalreg.simulate.designs.sample import Sample
from dcalreg.simulate.runner import run
from dcalreg.simulate.summary import summarize

__all__ = ["DESIGNS", "Cell", "Sample", "draw", "run", "summarize"]
