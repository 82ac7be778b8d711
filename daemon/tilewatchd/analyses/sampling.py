"""Drawing points for a person to judge, and the area lost that their marks give."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from tilewatch.blocks import Window
from tilewatch.change.estimation import FEWEST_POINTS, AreaEstimate, draw, estimate_area, strata_of
from tilewatch.change.losses import accounted
from tilewatch.outputs import BREAKS, Origin
from tilewatch.pixels import Pixels
from tilewatchd.errors import ConfigError, StateError
from tilewatchd.planning.history import span, with_radar
from tilewatchd.planning.stage import View
from tilewatchd.queries import Report
from tilewatchd.queries.losses import losses_between, require_account, whole_periods
from tilewatchd.queries.places import lonlat_of
from tilewatchd.stages.change import breaks
from tilewatchd.store.marks import FALSE, SEEN, TRUE, Mark
from tilewatchd.store.rasters import product_name, read_raster
from tilewatchd.store.samples import STRATA, Point, Sample, Samples

POINTS = 200  # two or three hours' work
# Of the points, for each stratum. The rest is vast, so that each loss which is found there counts for much.
_SHARES = (0.25, 0.25, 0.5)
_LOST, _KEPT = range(2)  # the true classes
_FIGURES = [each.name for each in fields(AreaEstimate)]


def find_sample(
    view: View, start: dt.date | None, end: dt.date | None, asked: int | None = None, seed: int | None = None
) -> Sample | None:
    """The newest that agrees with all that is given."""
    first, last = _dates(view, start, end)
    given = {"start": start and str(first), "end": end and str(last), "asked": asked, "seed": seed}
    for each in Samples(view.state.folder, view.tile.name).all():
        if all(value in (None, getattr(each, name)) for name, value in given.items()):
            return each
    return None


def _dates(view: View, start: dt.date | None, end: dt.date | None) -> tuple[dt.date, dt.date]:
    """Of whole periods, as far as losses were sought in them."""
    first = require_account(view)
    last = span(view, with_radar)[1]
    if (start or first) > last or (end or last) < first:
        raise ConfigError(
            f"losses on {view.tile.name} were sought from {first} to {last}: give dates within those"
        )
    return whole_periods(view, max(start or first, first), min(end or last, last))


def _watched(view: View) -> Pixels:
    """Where losses are sought. What the points show must not be spread over sea, or over land never seen."""
    maps = [
        view.file(result, product_name(BREAKS, key.subject)).checked
        for key, result in view.results(breaks.STAGE.name).items()
        if key.subject in map(str, accounted(view.tile.monitored))
    ]

    def read(window: Window) -> np.ndarray:
        flags = [read_raster(each, ["flag"], window)[0] for each in maps]
        return np.asarray(np.isin(flags, (Origin.OBSERVED, Origin.NOT_SIGNIFICANT)).any(axis=0))

    if not (maps and (found := Pixels.where(read, view.frame.grid.shape))):
        raise StateError(f"no pixel of {view.tile.name} is watched for losses yet: see `tilewatch status`")
    return found


def draw_sample(view: View, start: dt.date | None, end: dt.date | None, asked: int, seed: int) -> Sample:
    """And keep it."""
    first, last = _dates(view, start, end)
    grid = view.frame.grid
    nothing = Pixels.at(np.empty(0, np.int32), grid.shape)
    lost = Pixels.joined([nothing, *(each.pixels for each in losses_between(view, first, last))])
    strata = strata_of(lost, _watched(view))
    shares = np.multiply(_SHARES, list(map(bool, strata)))
    counts = np.diff((asked * shares.cumsum() / shares.sum()).round(), prepend=0).astype(int).tolist()
    lot = np.random.default_rng([seed, first.toordinal(), last.toordinal()])
    points = [
        Point(*lonlat_of(grid, pixel // grid.width + 0.5, pixel % grid.width + 0.5), stratum)
        for stratum, (pixels, count) in enumerate(zip(strata, counts, strict=True))
        for pixel in (draw(pixels, count, grid, lot).tolist() if pixels else ())
    ]
    hectares = [round(grid.ground.hectares(each), 4) for each in strata]
    shuffled = [points[each] for each in lot.permutation(len(points))]
    sample = Sample(
        str(first), str(last), asked, seed, hectares, shuffled, dt.datetime.now(dt.UTC).isoformat()
    )
    Samples(view.state.folder, view.tile.name).add(sample)
    return sample


def estimated(sample: Sample, marks: Mapping[str, Mark]) -> Report:
    """The estimate and the accuracies are None until each stratum has had enough of its points judged."""
    words = [marks[key].word if key in marks else None for key in sample.by_id]
    counts = np.zeros((len(STRATA), 2), int)
    for point, word in zip(sample.points, words, strict=True):
        if word in (TRUE, FALSE):
            counts[point.stratum, _LOST if word == TRUE else _KEPT] += 1
    figures: dict[str, Any] = dict.fromkeys(_FIGURES)
    if all(
        count >= FEWEST_POINTS or not area for count, area in zip(counts.sum(1), sample.hectares, strict=True)
    ):
        found = estimate_area(counts, sample.hectares, [_LOST, _KEPT, _KEPT])
        values = (np.ravel(getattr(found, name))[_LOST] for name in _FIGURES)
        figures = {
            k: None if np.isnan(e) else round(float(e), 4) for k, e in zip(_FIGURES, values, strict=True)
        }
    return {
        "start": sample.start,
        "end": sample.end,
        **figures,
        "mapped_hectares": sample.hectares[0],
        "drawn": sample.drawn[:10],
        "points": len(words),
        "judged": int(counts.sum()),
        "unclear": words.count(SEEN),
        "strata": [
            {"name": name, "hectares": area, "lost": lost, "not_lost": kept}
            for name, area, (lost, kept) in zip(STRATA, sample.hectares, counts.tolist(), strict=True)
        ],
    }
