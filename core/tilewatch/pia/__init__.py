"""Pseudo-invariant areas: ground whose reflectance hardly changes."""
