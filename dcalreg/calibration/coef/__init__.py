"""Program 9, which moves the propensity's coefficients."""
