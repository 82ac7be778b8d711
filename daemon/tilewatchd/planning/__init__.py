"""How results are kept up to date: stages, tasks and the planner. It knows no science, and no stage.

A task is stale when the digest of its stage's `version` and its inputs differs from the stored one. The
digest takes the inputs in order, without their names and without any setting that has its default. So a
parameter can be renamed freely, but a changed default needs a new `version`. A failed task holds up only
what reads it.

Nothing else decides what is stale. But most stages are planned a year at a time, and a running daemon traces
what each plan read. It passes over a year whose reads give the same answers, which keeps a new granule's cost
from growing. Traces are not stored, so a start plans every year once.

A job is a plain function from files and settings to files. Jobs run in worker processes, because a bad file
can crash its reader, and only the daemon touches the ledger. Tiles take turns at the workers. A new granule
goes ahead of any backfill, and first through only the stages that lead to a break alert.
"""
