"""Fits that learn the shape of the controls: a searched basis, boosting, and their stack."""
