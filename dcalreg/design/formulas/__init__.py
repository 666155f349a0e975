"""The parts of a formula, their roles, and the values of the code in it."""
