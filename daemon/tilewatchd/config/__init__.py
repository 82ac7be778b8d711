"""The config file: its keys, their checks, and the tiles that it describes."""
