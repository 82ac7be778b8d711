"""The `tilewatch` command."""

from tilewatchd.cli.main import main

__all__ = ["main"]
