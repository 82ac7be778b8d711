"""Trends in pixel series."""
