"""The steps that the two partially linear models share."""
