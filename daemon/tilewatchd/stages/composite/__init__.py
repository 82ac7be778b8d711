"""One image for each period, and a variable's series through them."""
