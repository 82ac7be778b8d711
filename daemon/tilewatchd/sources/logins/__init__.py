"""How each service is shown who we are, and no other host is."""
