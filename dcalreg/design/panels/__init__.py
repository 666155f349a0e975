"""Who is treated when, and which rows a difference in differences compares."""
