"""Formulas and frames in, float arrays with names out. The only reader of user data."""
