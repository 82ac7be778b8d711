"""The picture that lets a person judge an alert."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from rasterio import features
from shapely.geometry import shape

from tilewatch.anisotropy.outliers import MAX_COST
from tilewatch.arrays import Floats, Mask, mean_of_valid
from tilewatch.blocks import Blocks, Window, moved, shape_of
from tilewatch.granules.grid import LONLAT, Grid, reproject
from tilewatchd.config.tiles import Tile
from tilewatchd.figures import DRAWING
from tilewatchd.queries.tiles import stored_series
from tilewatchd.stages.composite.series import Series
from tilewatchd.store.periods import read_period
from tilewatchd.store.results import Stored
from tilewatchd.store.state import State

_YEAR = 365
_MARGIN_PIXELS = 8
_LONGEST_SIDE = 300  # pixels: more than the picture can show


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
    step = math.ceil(max(grid.shape) / _LONGEST_SIDE)
    coarse = grid.coarsened(step)
    patch = features.geometry_mask(
        [outline], coarse.shape, coarse.transform, all_touched=step > 1, invert=True
    )
    onset = None if alert["kind"] == "trend" else dt.date.fromisoformat(alert["date"])
    spans = _spans(series.dates, onset)
    if not patch.any() or not all(spans):
        return None
    maps, inside, around = _read(series, window, step, patch, spans)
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
    series: Series, window: Window, step: int, patch: Mask, spans: Sequence[Sequence[int]]
) -> tuple[Floats, Floats, Floats]:
    """The mean image of each span, and the mean series inside the patch and around it."""

    def image(file: Stored) -> Floats:
        def read(part: Window) -> Floats:
            values = read_period(file, series.variable.layer, moved(part, window))
            costly = read_period(file, "cost", moved(part, window)) > MAX_COST if series.cleaning else False
            return np.where(costly, np.nan, values)

        return Blocks(shape_of(window)).thinned(read, step)

    shown = {}
    means = []
    for index, (_, file) in enumerate(series.images):
        values = image(file)
        means.append([mean_of_valid(values[where]) for where in (patch, ~patch)])
        if any(index in span for span in spans):
            shown[index] = values
    inside, around = np.transpose(means)
    return (
        np.array([_levelled(np.array([shown[e] for e in span]), around[list(span)]) for span in spans]),
        inside,
        around,
    )


def _levelled(images: Floats, levels: Floats) -> Floats:
    """Their mean, without each one's own level: a pixel that cloud hid in winter would look greener."""
    season = np.nan_to_num(levels - mean_of_valid(levels[:, None]))
    return mean_of_valid(images - season[:, None, None])
