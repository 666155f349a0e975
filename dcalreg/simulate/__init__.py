"""Simulation designs with known truths."""

from dcalreg.simulate.designs import DESIGNS, draw
from dcalreg.simulate.designs.sample import Sample

__all__ = ["DESIGNS", "Sample", "draw"]
