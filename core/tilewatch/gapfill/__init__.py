"""Estimates for the pixels that cloud hid."""
