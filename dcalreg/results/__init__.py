"""The results object, with its summaries, tables, plots and storage."""
