"""Runs the independent pieces of a fit, or of a simulation, on joblib's workers."""

from dcalreg._parallel.workers import Workers

__all__ = ["Workers"]
