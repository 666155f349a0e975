"""Containers, dtypes, text, gaps and the row mask."""
