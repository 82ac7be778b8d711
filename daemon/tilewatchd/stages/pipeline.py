"""The stages, and the order in which they run, which follows from what each needs."""

from collections.abc import Iterable
from graphlib import TopologicalSorter

from tilewatchd.config.tiles import Tile
from tilewatchd.planning.stage import Stage
from tilewatchd.stages import radar, zones
from tilewatchd.stages.change import (
    breaks,
    class_areas,
    condition,
    events,
    losses,
    monitoring,
    seasonality,
    shifts,
    spells,
    trends,
)
from tilewatchd.stages.composite import composites, units
from tilewatchd.stages.gapfill import covariates, fills
from tilewatchd.stages.pia import areas, calibration, drift, pairs, sensors, sums
from tilewatchd.stages.rpv import outliers, retrievals, shapes
from tilewatchd.stages.screening import anomalies, groups, pixels, use, variograms, verdicts
from tilewatchd.stages.seasons import failures
from tilewatchd.stages.seasons import maps as season_maps
from tilewatchd.stages.seasons import zones as zone_seasons

# Where their needs leave a choice, the earlier in this list runs first.
STAGES = (
    *(variograms.STAGE, pixels.STAGE, groups.STAGE, anomalies.STAGE, verdicts.STAGE),
    *(use.REMAINDER_STAGE, use.STAGE),
    *(calibration.PIXELS, calibration.LINES, pairs.STAGE, sensors.CORRECTIONS),
    *(shapes.SUMS, shapes.STAGE, retrievals.STAGE),
    *(composites.STAGE, units.SIGNS, units.STAGE),
    radar.STAGE,
    *(covariates.STAGE, fills.STAGE),
    *(sums.STAGE, areas.STAGE, drift.RATES, drift.STAGE),
    *(outliers.STAGE, seasonality.STAGE),
    *(monitoring.STAGE, breaks.STAGE, events.STAGE, events.ALERTS, losses.MAPS, losses.RECOVERIES),
    *(trends.MAPS, trends.YEARLY, trends.ALERTS),
    *(shifts.SHARES, shifts.STAGE, shifts.CLASS_DATES, class_areas.YEARLY, class_areas.TABLE),
    *(condition.STAGE, spells.SHARES, spells.STAGE),
    *(zones.OUTLINES, zones.TABLES),
    *(season_maps.DATING, season_maps.STAGE, zone_seasons.SERIES, zone_seasons.STAGE, failures.STAGE),
)
URGENT = (events.ALERTS,)
FIRST_MAPS = (fills.GLIMPSE,)
ALERTS_FIRST = (*URGENT, *(each for each in STAGES if each.findings), *STAGES)


def leading_to(goals: Iterable[Stage], tile: Tile) -> tuple[Stage, ...]:
    """Each of the goals in turn, after all that it needs."""
    stages = {each.name: each for each in STAGES}
    ordered: dict[str, None] = {}
    for goal in goals:
        graph = {}
        waiting = [goal.name]
        while waiting:
            if (name := waiting.pop()) not in graph and name not in ordered:
                graph[name] = (goal if name == goal.name else stages[name]).needs_on(tile)
                waiting += graph[name]
        ordered |= dict.fromkeys(TopologicalSorter(graph).static_order())
    return tuple(stages[name] for name in ordered)
