"""Spectral indices, calendar periods, and one image for each period."""
