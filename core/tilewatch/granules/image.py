"""The one image type that every reader returns, and the mosaic of several."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tilewatch.arrays import Floats, Mask
from tilewatch.blocks import overlap, within
from tilewatch.granules.flags import NOT_CLEAR, Flag, Flags, against, has, is_snow
from tilewatch.granules.grid import Grid

ANGLES = ("sun_zenith", "view_zenith", "relative_azimuth")
LAG = "lag"
TRACK = "track"
MARKS = (LAG, TRACK)  # the layers that say when and from where each pixel was seen


@dataclass(frozen=True)
class Encoding:
    """How a band was stored: physical value = stored x scale + offset.

    Of backscatter, `unit` says what its granule was taken to hold.
    """

    dtype: str
    scale: float
    offset: float
    unit: str = ""


@dataclass(frozen=True)
class Image:
    """One product's day on one grid.

    Bands are physical values, NaN only where the file has fill or a value out of range: cloud is kept.
    `relative_azimuth` is folded into 0 to 180 degrees, with 0 at the hot spot. A composite may have a `lag`:
    the days after `date` on which each pixel was seen, and NaN where that is not known. Radar has a `track`:
    a number that pixels share which were seen from one orbit.
    """

    date: dt.date
    product: str
    grid: Grid
    bands: Mapping[str, Floats]
    angles: Mapping[str, Floats]
    flags: Flags
    encodings: Mapping[str, Encoding] = field(default_factory=dict, repr=False)
    lag: Floats | None = field(default=None, repr=False)
    track: Floats | None = field(default=None, repr=False)

    @property
    def layers(self) -> dict[str, Floats]:
        """All but the flags."""
        marks = {LAG: self.lag, TRACK: self.track}
        return {**self.bands, **self.angles} | {name: e for name, e in marks.items() if e is not None}

    @property
    def days_of_year(self) -> Floats:
        """On which its pixels were seen."""
        lag = np.zeros((), int) if self.lag is None else np.nan_to_num(self.lag).astype(int)
        days = np.datetime64(self.date) + lag.astype("timedelta64[D]")
        return np.broadcast_to((days - days.astype("datetime64[Y]")).astype(np.float32) + 1, self.flags.shape)

    @property
    def clear(self) -> Mask:
        """Where QA reports a good view of the surface, land or water, with no cloud, shadow or snow.

        Of two temperatures, this speaks for the day's.
        """
        return self.clear_for("lst_day" if "lst_day" in self.bands else "lst_night")

    def clear_for(self, band: str) -> Mask:
        return ~has(self.flags, NOT_CLEAR | against(band))


def mosaic(parts: Sequence[Image], grid: Grid, one_overpass: bool = False) -> Image:
    """Join images that lie on the lattice of `grid`.

    A pixel comes whole from one part: an observed one, then a clear one, then one that sees snow, then the
    nearest to nadir, then the first. Give the parts in an order that does not depend on when they arrived.

    Parts of `one_overpass` show the same clouds, and to take the clearer would only let through what one mask
    had missed. So of those the first that observed a pixel gives it.
    """
    if len(parts) == 1 and parts[0].grid.shape == grid.shape:
        return parts[0]
    layers = {name: np.full(grid.shape, np.nan, np.float32) for part in parts for name in part.layers}
    flags, best = np.full(grid.shape, Flag.FILL, np.uint16), np.full(grid.shape, np.inf)
    for part in parts:
        place = grid.window(part.grid.bounds)
        if part.flags.size == 0 or (target := overlap(place, grid.whole)) is None:
            continue
        source = within(target, place)
        penalty = (has(part.flags, Flag.FILL) if one_overpass else _penalty(part))[source]
        better = penalty < best[target]
        np.copyto(best[target], penalty, where=better)
        np.copyto(flags[target], part.flags[source], where=better)
        offered = part.layers
        for name, values in layers.items():
            np.copyto(values[target], offered[name][source] if name in offered else np.nan, where=better)
    bands = {name: layers[name] for part in parts for name in part.bands}
    angles = {name: layers[name] for part in parts for name in part.angles}
    return Image(parts[0].date, parts[0].product, grid, bands, angles, flags, {}, *map(layers.get, MARKS))


def filled_from(image: Image, older: Image) -> Image:
    """With the pixels of another image on its lattice wherever it observed nothing itself."""
    whole = mosaic([older], image.grid)
    flags = np.where(has(image.flags, Flag.FILL), whole.flags, np.uint16(Flag.FILL))
    return mosaic([image, replace(whole, flags=flags)], image.grid)


def _penalty(image: Image) -> Floats:
    view = np.nan_to_num(image.angles.get("view_zenith", np.zeros(1)), nan=90)
    hidden = ~image.clear * np.where(is_snow(image.flags), 100.0, 200.0)  # each step outweighs any angle
    return np.asarray(view + hidden + 300.0 * has(image.flags, Flag.FILL))
