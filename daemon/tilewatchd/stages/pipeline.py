"""The stages, in the order in which they run. Each may use the results of those before it."""

from tilewatchd.stages import composite, gapfill, pia, rpv, screening, trend, variograms

STAGES = (
    variograms.STAGE,
    screening.STAGE,
    composite.STAGE,
    gapfill.STAGE,
    pia.SUMS,
    pia.AREAS,
    rpv.STAGE,
    trend.MAPS,
    trend.FINDINGS,
)
