"""The stages, and the orders in which they run. Each may use the results of those before it."""

from tilewatchd.config.tiles import Tile
from tilewatchd.stages import (
    anomalies,
    breaks,
    composite,
    gapfill,
    groups,
    monitoring,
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
    units,
    variograms,
    yardstick,
)
from tilewatchd.stages.stage import Stage

SCREENING = (variograms.STAGE, groups.STAGE, anomalies.STAGE, screening.STAGE)
# During a first backfill, which raises no alert until it is over, the maps come first.
STAGES = (
    *SCREENING,
    yardstick.PIXELS,
    yardstick.LINES,
    sensors.CORRECTIONS,
    rpv.STAGE,
    composite.STAGE,
    units.STAGE,
    gapfill.STAGE,
    pia_sums.STAGE,
    pia.STAGE,
    sensors.DRIFT,
    series.STAGE,
    seasonality.OUTLIERS,
    seasonality.CYCLES,
    monitoring.STAGE,
    breaks.STAGE,
    trend.STAGE,
    trend_alerts.STAGE,
    shifts.SHARES,
    shifts.STAGE,
)


def to_breaks(tile: Tile) -> tuple[Stage, ...]:
    """The shortest way from a new image to a break alert."""
    needed = (
        *SCREENING,
        yardstick.PIXELS,
        yardstick.LINES,
        sensors.CORRECTIONS,
        monitoring.STAGE,
        breaks.STAGE,
    )
    names = {each.name for each in needed} | (
        {rpv.STAGE.name} if tile.composited != tile.variables else set()
    )
    return tuple(each for each in STAGES if each.name in names)


def alerts_first(tile: Tile) -> tuple[Stage, ...]:
    """All the stages, with those that only make maps last."""
    first, needed = (
        to_breaks(tile),
        {each.name for each in (rpv.STAGE, composite.STAGE, series.STAGE, shifts.SHARES)},
    )
    return tuple(
        sorted(
            STAGES, key=lambda each: 0 if each in first else 1 if each.findings or each.name in needed else 2
        )
    )
