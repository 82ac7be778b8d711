"""The stages, in the order in which they run. Each may use the results of those before it."""

from tilewatchd.stages import (
    anomalies,
    breaks,
    composite,
    gapfill,
    groups,
    pia,
    pia_sums,
    rpv,
    screening,
    seasonality,
    sensors,
    series,
    shifts,
    trend,
    trend_alerts,
    variograms,
    yardstick,
)

SCREENING = (variograms.STAGE, groups.STAGE, anomalies.STAGE, screening.STAGE)
STAGES = (
    *SCREENING,
    yardstick.PIXELS,
    yardstick.LINES,
    sensors.CORRECTIONS,
    rpv.STAGE,
    composite.STAGE,
    gapfill.STAGE,
    pia_sums.STAGE,
    pia.STAGE,
    sensors.DRIFT,
    series.STAGE,
    seasonality.OUTLIERS,
    seasonality.CYCLES,
    breaks.STAGE,
    trend.MAPS,
    trend_alerts.STAGE,
    shifts.SHARES,
    shifts.STAGE,
)
