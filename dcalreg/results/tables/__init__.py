"""Several results side by side, in our own table or in that of another package."""
