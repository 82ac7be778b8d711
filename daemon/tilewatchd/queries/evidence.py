"""The picture that lets a person judge an alert."""

import datetime as dt
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from rasterio import features
from shapely.geometry import shape

from tilewatch.arrays import Floats, Mask, mean_of_valid
from tilewatch.granules.grid import LONLAT, Grid, Window, reproject
from tilewatchd.config.tiles import Tile
from tilewatchd.figures import DRAWING
from tilewatchd.queries.tiles import stored_series
from tilewatchd.stages.composite.series import Series
from tilewatchd.store.state import State

_YEAR = 365
_MARGIN_PIXELS, _STRIP_VALUES = 8, 8_000_000


def alert_picture(state: State, tile: Tile, alert: Mapping[str, Any]) -> bytes | None:
    """A PNG of the place before and after, and of its series. None for an alert with nothing to show."""
    if not alert["geometry"] or not alert.get("variable"):
        return None
    frame, series = stored_series(state, tile, alert["variable"])
    outline = reproject(shape(alert["geometry"]), LONLAT, frame.grid.wkt)
    window = _surroundings(frame.grid, outline)
    if window is None:
        return None
    grid = frame.grid.crop(window)
    patch = features.geometry_mask([outline], grid.shape, grid.transform, invert=True)
    onset = None if alert["kind"] == "trend" else dt.date.fromisoformat(alert["date"])
    spans = _spans(series.dates, onset)
    if not patch.any() or not all(spans):
        return None
    maps, inside, around = _read(series, window, patch, spans)
    with DRAWING:
        from tilewatchd.figures.alerts import Evidence, draw_evidence
        from tilewatchd.figures.style import as_bytes

        periods = [(series.dates[span[0]], series.dates[span[-1]]) for span in spans]
        shown = Evidence(series.variable, grid, outline, maps, periods, series.dates, inside, around, onset)
        return as_bytes(draw_evidence(shown))


def _surroundings(grid: Grid, outline: Any) -> Window | None:
    rows, columns = grid.window(outline.bounds)
    margin = max(_MARGIN_PIXELS, (rows.stop - rows.start) // 2, (columns.stop - columns.start) // 2)
    rows = slice(max(rows.start - margin, 0), min(rows.stop + margin, grid.height))
    columns = slice(max(columns.start - margin, 0), min(columns.stop + margin, grid.width))
    return (rows, columns) if rows.start < rows.stop and columns.start < columns.stop else None


def _spans(dates: Sequence[dt.date], onset: dt.date | None) -> list[list[int]]:
    """The periods before and after. They cover the same seasons, which would otherwise look like change."""
    days = np.array([day.toordinal() for day in dates])
    if onset is None:
        before, after = days < days[0] + _YEAR, days > days[-1] - _YEAR
    else:
        # `dates` are the periods' first days, and the period that holds the onset already shows the change.
        start = days[days <= onset.toordinal()].max(initial=days[0])
        after = (days >= start) & (days < start + _YEAR)
        before = (days >= start - _YEAR - 5) & (days <= days[after].max(initial=start) - _YEAR + 5)
        before = (before if before.any() else days >= start - _YEAR) & (days < start)
    return [np.flatnonzero(each).tolist() for each in (before, after)]


def _read(
    series: Series, window: Window, patch: Mask, spans: Sequence[Sequence[int]]
) -> tuple[Floats, Floats, Floats]:
    """The mean image of each span, and the mean series inside the patch and around it."""
    top, height = window[0].start, max(_STRIP_VALUES // (len(series) * patch.shape[1]), 1)
    rows = [slice(row, min(row + height, len(patch))) for row in range(0, len(patch), height)]

    @lru_cache(maxsize=1)  # most windows are one strip
    def strip(start: int, stop: int) -> Floats:
        return series.read((slice(top + start, top + stop), window[1]))

    sums, counts = np.zeros((2, 2, len(series)))
    for own in rows:
        cube = strip(own.start, own.stop)
        for index, values in enumerate((cube[:, patch[own]], cube[:, ~patch[own]])):
            sums[index] += np.nansum(values, axis=1)
            counts[index] += np.isfinite(values).sum(axis=1)
    inside, around = sums / np.where(counts > 0, counts, np.nan)
    maps = [[_levelled(strip(e.start, e.stop)[list(s)], around[list(s)]) for s in spans] for e in rows]
    return np.concatenate(maps, axis=1), inside, around


def _levelled(images: Floats, levels: Floats) -> Floats:
    """Their mean, without each one's own level: a pixel that cloud hid in winter would look greener."""
    season = np.nan_to_num(levels - mean_of_valid(levels[:, None]))
    return mean_of_valid(images - season[:, None, None])
