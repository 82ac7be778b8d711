"""How the land changes: breaks, trends, seasons, condition, and shifts between NDVI classes."""

RECOVERY = "breaks.recovery"  # stands apart from its stage, so that alerts are listed without loading GDAL
