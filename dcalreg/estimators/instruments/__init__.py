"""Ways to combine many instruments into one for each treatment, and the evidence on them."""
