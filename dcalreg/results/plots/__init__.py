"""Plots of estimates and diagnostics. matplotlib is imported only when one is drawn."""
