"""Covariances, tests, bootstrap, weak instruments and sensitivity, from influence values."""
