"""How the land changes: breaks, trends, seasons, condition, and shifts between NDVI classes."""
