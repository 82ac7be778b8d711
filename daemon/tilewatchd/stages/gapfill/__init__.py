"""A gap-free image of each watched variable for each period."""
