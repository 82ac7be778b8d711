"""Findings, and their way through the outbox to people.

The ledger matches each finding to the alerts that it knows, by place and date, so that one event stays one
alert as results change. Each notifier is owed the difference between the alerts and what it was last told.
That news waits in the outbox until the receiver has taken it.
"""
