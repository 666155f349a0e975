"""What ``learner="auto"`` adds to a fit, and the check of whether a formula needs it."""
