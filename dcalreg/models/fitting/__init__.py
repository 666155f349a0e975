"""The course of a fit: splits, preparation, checks and the description of what was done."""
