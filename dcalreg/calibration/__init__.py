"""The calibration operator, and the programs that are built from it."""
