"""The steps that the ATE and the LATE share: the mean outcome of each arm."""
