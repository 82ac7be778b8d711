"""From a source's listing to stored observations.

Nothing is fetched that no result would read. A granule that adds no ground to its overpass has no piece. That
is safe because the intake and the mosaic share the order of `store/preference.py`, and because the ledger
marks such a granule unread again whenever another of its day changes. A wholly cloudy scene has a piece with
flags and empty bands.

Each source has its own polls and intake, and its own rows for what it lists. `fallbacks` marks as spare those
that another source's stand for, so nothing after the intake knows that a tile has several. A change or a
withdrawal that would cost history is held in the ledger until the operator accepts it.
"""
