"""A difference in differences as an average of effects on the treated."""
