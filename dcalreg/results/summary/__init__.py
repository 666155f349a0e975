"""The printed summary, and the numbers, escapes and formats that every table shares."""
