"""The tilewatch daemon. It has no public Python names: use the command line and the config file."""

import os

# Megabytes. By default GDAL lets each process keep a twentieth of the machine's memory in rasters.
os.environ.setdefault("GDAL_CACHEMAX", "256")
