"""Findings, and their way through the outbox to people."""
