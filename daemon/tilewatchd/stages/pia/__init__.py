"""Pseudo-invariant areas (PIA): their statistics, and the comparison of sensors over them."""
