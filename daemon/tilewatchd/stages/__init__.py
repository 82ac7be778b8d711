"""The stages. Each has a plan and a job, and calls the library for the science. `pipeline` lists them.

`looks` gives the one answer for each pixel and day. Only the stages that learn its masks and corrections, and
the check for misread files, read observations directly; the search for cuts also takes back what the pixel
test took from an index alone. They take `view.frame.unmasked`, so that a new mask does not make them stale.

A view's `observations` and `years` are the optical ones. Only a stage that is marked `radar` is planned for
`all_years`, and reads `passes`. The break monitor and the sums for invariant areas take images in order, and
go on from `checkpoints`.
"""
