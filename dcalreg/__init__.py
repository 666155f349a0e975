"""Double Calibration for applied economists."""
