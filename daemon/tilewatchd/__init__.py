"""The tilewatch daemon. It has no public Python names: use the command line and the config file."""
