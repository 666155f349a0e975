"""Arrays in, estimates and influence values out."""
