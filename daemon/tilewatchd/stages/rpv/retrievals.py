"""RPV parameters for each band and window, from every clear look that screening let through."""

import datetime as dt
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.anisotropy.shapes import rpv_prior
from tilewatch.anisotropy.windows import Looks, invert_window
from tilewatch.arrays import Floats, mean_of_valid
from tilewatch.compositing.periods import next_period
from tilewatch.compositing.variables import compute
from tilewatch.granules.flags import Flag, has, is_look
from tilewatch.granules.grid import Window
from tilewatch.granules.image import ANGLES, Image
from tilewatch.screening.verdicts import Verdict
from tilewatchd.planning.history import layers_of, periods_in
from tilewatchd.planning.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.planning.tracing import derived
from tilewatchd.stages.looks import stacked, why_empty
from tilewatchd.stages.pia.sensors import harmonized
from tilewatchd.stages.rpv.shapes import NEEDS_WIDE_SWATH, has_angles, read_shape, shape_of
from tilewatchd.stages.screening import VERDICTS
from tilewatchd.stages.screening.use import usable
from tilewatchd.stages.strips import in_strips
from tilewatchd.store.frame import Frame
from tilewatchd.store.keys import Key
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import write_raster
from tilewatchd.store.results import Stored, merged

_LAYERS = ("rho", "k", "theta", "cost", "count", "rho_sd", "k_sd", "theta_sd", "flag")


def _name(band: str, start: dt.date | str) -> str:
    return f"products/rpv/{band}/{start}.tif"


def retrievals_of(view: View, year: int, band: str) -> dict[dt.date, Stored]:
    return {
        key.date: view.file(result, _name(band, key))
        for key, result in view.needs(STAGE.name, year).items()
        if _name(band, key) in result.files
    }


def invert(
    out: Path,
    start: dt.date,
    end: dt.date,
    observations: Sequence[Observation],
    widen: int,
    bands: Sequence[str],
    shape: Stored | None,
    frame: Frame,
) -> None:
    """`end` is the day after the window's last. `observations` reach `widen` days beyond both ends."""

    def strip(window: Window) -> dict[str, Any]:
        @cache
        def within(margin: int) -> list[Image]:
            first, last = start - dt.timedelta(margin), end + dt.timedelta(margin)
            return [read(each) for each in observations if first <= each.date < last]

        @cache
        def read(observation: Observation) -> Image:
            return observation.read(frame.grid, {*bands, "red", "nir"}, window)

        def looks_within(band: str, margin: int) -> Looks:
            if not (images := within(margin)):
                nothing = np.empty((0, *frame.inside[window].shape))
                return nothing, nothing, nothing, nothing, np.empty(0)
            sun, view, azimuth = (np.stack([image.angles[name] for image in images]) for name in ANGLES)
            days = np.array([(image.date - start).days - ((end - start).days - 1) / 2 for image in images])
            seen = np.where(frame.inside[window], _as_seen(images, band), np.float32("nan"))
            return seen, sun, view, azimuth, days

        nearest = within(0) or within(widen)
        land = frame.inside[window] & ~np.logical_or.reduce([has(each.flags, Flag.SEA) for each in nearest])
        own, ndvi = read_shape(shape.path if shape else None, window), _mean_ndvi(nearest)
        layers: dict[str, Any] = {}
        for band in bands:
            fit = invert_window(partial(looks_within, band), widen, land, rpv_prior(own, band, ndvi))
            layers |= {f"{band} {name}": getattr(fit, name) for name in _LAYERS}
            layers[f"{band} flag"] = np.where(fit.count, fit.flag, why_empty(nearest, frame.inside[window]))
        return layers

    layers = in_strips(frame.grid, len(observations) * (len(bands) + 12), strip)
    for band in bands:
        write_raster(
            out / _name(band, start), frame.grid, {name: layers[f"{band} {name}"] for name in _LAYERS}
        )


def _as_seen(images: Sequence[Image], band: str) -> Floats:
    """The clear looks, with no adjustment for their angles."""
    return np.where([is_look(image.flags) for image in images], stacked(images, band), np.float32("nan"))


def _mean_ndvi(images: Sequence[Image]) -> Floats:
    return mean_of_valid(compute("ndvi", {name: _as_seen(images, name) for name in ("red", "nir")}))


@derived
def _wide_swath(view: View, year: int) -> list[Observation]:
    """The paper's method discards the oblique images, but they are what shape the fit."""
    observations = usable(view, year)
    if view.tile.settings.screening.method == "paper":
        given = merged(view.needs(VERDICTS, year))
        passed = {key for key, each in given.items() if each["verdict"] != Verdict.REJECTED}
        observations = [each for each in view.observations(year) if each.key in passed]
    return harmonized(view, [each for each in observations if has_angles(view, each)])


def _plan(view: View, year: int) -> Iterator[Task]:
    settings = view.tile.settings.rpv
    require(settings.enabled, SWITCHED_OFF)
    require(any(product.wide_swath for product in view.tile.products.values()), NEEDS_WIDE_SWATH)
    require(layers := layers_of(view, _wide_swath), "no granule has come with its sun and view angles")
    bands = [band for band in view.tile.rpv_bands if band in layers]
    require(bands, f"the tile has none of the bands {', '.join(view.tile.rpv_bands)}")
    observations = [each for near in (year - 1, year, year + 1) for each in _wide_swath(view, near)]
    dates, margin = [each.date for each in observations], dt.timedelta(settings.widen)
    shared = {"widen": settings.widen, "bands": bands, "shape": shape_of(view, year), "frame": view.frame}
    for start in periods_in(view, year, settings.window, _wide_swath):
        end = next_period(start, settings.window)
        if own := observations[bisect_left(dates, start - margin) : bisect_left(dates, end + margin)]:
            yield Task(Key.of(start), invert, {"start": start, "end": end, "observations": own} | shared)


STAGE = Stage("rpv", 2, _plan, yearly=True)
