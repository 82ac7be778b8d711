"""The stages, and the orders in which they run. Each may use the results of those before it."""

from tilewatchd.config.tiles import Tile
from tilewatchd.planning.stage import Stage
from tilewatchd.stages.change import breaks, checkpoints, seasonality, shifts, trends
from tilewatchd.stages.composite import composites, series, units
from tilewatchd.stages.gapfill import fills
from tilewatchd.stages.pia import areas, calibration, pairs, sensors, sums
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
    fills.STAGE,
    sums.STAGE,
    areas.STAGE,
    sensors.DRIFT,
    series.STAGE,
    outliers.STAGE,
    seasonality.STAGE,
    checkpoints.STAGE,
    breaks.STAGE,
    trends.MAPS,
    trends.ALERTS,
    shifts.SHARES,
    shifts.STAGE,
)


def to_breaks(tile: Tile) -> tuple[Stage, ...]:
    """The shortest way from a new image to a break alert."""
    watches_rpv = tile.composited != tile.variables
    return (*_TO_LOOKS, *[retrievals.STAGE] * watches_rpv, checkpoints.STAGE, breaks.STAGE)


def alerts_first(tile: Tile) -> tuple[Stage, ...]:
    """All the stages, with those that only make maps last."""
    first, needed = to_breaks(tile), (retrievals.STAGE, composites.STAGE, series.STAGE, shifts.SHARES)
    return tuple(
        sorted(STAGES, key=lambda each: 0 if each in first else 1 if each.findings or each in needed else 2)
    )
