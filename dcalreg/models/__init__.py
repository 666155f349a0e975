"""The public model classes: options in, results out."""
