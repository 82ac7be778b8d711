"""Seasons: their maps, each zone's own, and the fields that fail to green."""
