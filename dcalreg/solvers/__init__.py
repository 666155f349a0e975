"""Penalised fits and quadratic programs on arrays. No statistics."""
