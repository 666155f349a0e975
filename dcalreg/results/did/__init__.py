"""What the results of a difference in differences have besides the rest."""
