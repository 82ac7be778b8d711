"""How the land changes: breaks, trends, seasons, and shifts between NDVI classes."""
