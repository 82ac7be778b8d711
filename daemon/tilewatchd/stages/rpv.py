"""RPV parameters for each band and window, from every clear look that screening did not reject."""

import datetime as dt
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tilewatch.anisotropy.inversion import MIN_LOOKS, invert_rpv
from tilewatch.granules.grid import Window
from tilewatch.granules.image import ANGLES
from tilewatch.screening.verdicts import Verdict
from tilewatchd.stages.looks import by_period, clear_cube, in_strips, why_empty
from tilewatchd.stages.screening import TRUSTED, with_verdict
from tilewatchd.stages.sensors import harmonized
from tilewatchd.stages.stage import SWITCHED_OFF, Stage, Task, View, require
from tilewatchd.store.frame import Frame
from tilewatchd.store.observations import Observation
from tilewatchd.store.rasters import Origin, write_raster

_LAYERS = ("rho", "k", "theta", "cost", "count", "rho_sd", "k_sd", "theta_sd")


def invert(
    out: Path, start: dt.date, looks: Sequence[Observation], bands: Sequence[str], frame: Frame
) -> None:
    def strip(window: Window) -> dict[str, Any]:
        images = [each.read(frame.grid, bands, window) for each in looks]
        angles = [np.stack([image.angles[name] for image in images]) for name in ANGLES]
        layers: dict[str, Any] = {}
        for band in bands:
            fit = invert_rpv(clear_cube(images, band), *angles)
            layers |= {f"{band} {name}": getattr(fit, name) for name in _LAYERS}
            layers[f"{band} flag"] = np.select(
                [np.isfinite(fit.rho), fit.count == 0, fit.count < MIN_LOOKS],
                [Origin.OBSERVED, why_empty(images, frame.inside[window]), Origin.TOO_FEW_VALUES],
                Origin.NO_FIT,
            )
        return layers

    layers = in_strips(frame.grid, len(looks) * (len(bands) + 20), strip)
    for band in bands:
        own = {name: layers[f"{band} {name}"] for name in (*_LAYERS, "flag")}
        write_raster(out / f"products/rpv/{band}/{start}.tif", frame.grid, own)


def _plan(view: View) -> Iterator[Task]:
    settings = view.tile.settings.rpv
    require(settings.enabled, SWITCHED_OFF)
    wide = {name for name, product in view.tile.products.items() if product.wide_swath}
    require(wide, "it needs daily looks from a wide-swath sensor with their angles, such as MOD09GA")
    # The limits on view angle and valid share are for screening only: wide looks are what shape the fit.
    usable = harmonized(view, with_verdict(view, (*TRUSTED, Verdict.TOO_CLOUDY)))
    looks = [each for each in usable if each.product in wide and each.layers.issuperset(ANGLES)]
    require(looks, "no granule has come with its sun and view angles")
    bands = [band for band in settings.bands if any(band in each.layers for each in looks)]
    require(bands, f"the tile has none of the bands {', '.join(settings.bands)}")
    for start, own in by_period(looks, settings.window).items():
        yield Task(str(start), invert, {"start": start, "looks": own, "bands": bands, "frame": view.frame})


STAGE = Stage("rpv", 1, _plan)
