"""Seasons: when the ground greened, peaked and faded, and when grass was cut."""
