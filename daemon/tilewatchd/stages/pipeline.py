"""The stages, and the orders in which they run. Each may use the results of those before it."""

from tilewatchd.config.tiles import Tile
from tilewatchd.planning.stage import Stage
from tilewatchd.stages import zones
from tilewatchd.stages.change import (
    breaks,
    checkpoints,
    class_areas,
    condition,
    seasonality,
    shifts,
    spells,
    trends,
)
from tilewatchd.stages.composite import composites, series, units
from tilewatchd.stages.gapfill import fills
from tilewatchd.stages.pia import areas, calibration, drift, pairs, sensors, sums
from tilewatchd.stages.rpv import outliers, retrievals, shapes
from tilewatchd.stages.screening import anomalies, groups, pixels, use, variograms, verdicts

SCREENING = (variograms.STAGE, groups.STAGE, anomalies.STAGE, verdicts.STAGE)
_TO_LOOKS = (
    *SCREENING,
    pixels.STAGE,
    use.REMAINDER_STAGE,
    use.STAGE,
    calibration.PIXELS,
    calibration.LINES,
    pairs.STAGE,
    sensors.CORRECTIONS,
    shapes.SUMS,
    shapes.STAGE,
)
# During a first backfill, which raises no alert until it is over, the maps come first.
STAGES = (
    *_TO_LOOKS,
    retrievals.STAGE,
    composites.STAGE,
    units.SIGNS,
    units.STAGE,
    series.STAGE,
    fills.STAGE,
    sums.STAGE,
    areas.STAGE,
    drift.RATES,
    drift.STAGE,
    outliers.STAGE,
    seasonality.STAGE,
    checkpoints.STAGE,
    breaks.STAGE,
    trends.MAPS,
    trends.YEARLY,
    trends.ALERTS,
    shifts.SHARES,
    shifts.STAGE,
    shifts.CLASS_DATES,
    class_areas.YEARLY,
    class_areas.TABLE,
    condition.STAGE,
    spells.SHARES,
    spells.STAGE,
    zones.OUTLINES,
    zones.TABLES,
)


def to_breaks(tile: Tile) -> tuple[Stage, ...]:
    """The shortest way from a new image to a break alert."""
    watches_rpv = tile.composited != tile.variables
    return (*_TO_LOOKS, *[retrievals.STAGE] * watches_rpv, checkpoints.STAGE, breaks.STAGE)


def alerts_first(tile: Tile) -> tuple[Stage, ...]:
    """All the stages, with those that only make maps last."""
    first, needed = to_breaks(tile), (retrievals.STAGE, composites.STAGE, series.STAGE, shifts.SHARES)
    on_the_way = (*needed, drift.RATES, trends.YEARLY, condition.STAGE, spells.SHARES)
    return tuple(
        sorted(
            STAGES, key=lambda each: 0 if each in first else 1 if each.findings or each in on_the_way else 2
        )
    )
