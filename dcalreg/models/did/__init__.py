"""The difference-in-differences model, and the fit of each of its cells."""
