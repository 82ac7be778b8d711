"""The jobs that open granules."""

import datetime as dt
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import numpy as np

from tilewatch.arrays import Mask
from tilewatch.blocks import Window, moved, overlap, shape_of
from tilewatch.granules.backscatter import named_track, track_by_time
from tilewatch.granules.dates import solar_day, solar_time
from tilewatch.granules.decoding import Granule
from tilewatch.granules.flags import Flag
from tilewatch.granules.grid import LONLAT, Grid, metres_per_unit, transformer
from tilewatch.granules.image import Image, mosaic
from tilewatch.granules.product import Product
from tilewatch.granules.reading import open_granule
from tilewatch.granules.sampling import plan_sampling
from tilewatch.pixels import Pixels
from tilewatchd.store.digests import file_digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import Entry
from tilewatchd.store.piece_files import DEPTH, recut_piece, write_piece
from tilewatchd.store.pieces import Piece
from tilewatchd.store.state import own_folder, sync


def opened(files: Sequence[Path], product: Product, entry: Entry) -> AbstractContextManager[Granule]:
    stated = {each.name: each.stated for each in entry.assets if each.stated}
    return open_granule(files, product, entry.date, entry.offset, stated)


def on_local_days(granule: Granule, entry: Entry, frame: Frame) -> Granule:
    """By the sun at the tile's middle, so that all the granules of one overpass agree."""
    if granule.product.days > 1 or isinstance(granule.product.lattice, Grid):
        # A composite, or a day of MODIS or VIIRS, is many overpasses, and its maker has given it its day.
        return granule
    longitude = _longitude(frame)
    until = entry.utc_until or dt.date.min
    days = (
        solar_day(each, longitude) if each.date() > until and math.isfinite(longitude) else each.date()
        for each in granule.times
    )
    return replace(granule, times=tuple(dt.datetime.combine(day, dt.time()) for day in days))


def _longitude(frame: Frame) -> float:
    west, south, east, north = frame.grid.bounds
    return float(transformer(frame.grid.wkt, LONLAT).transform((west + east) / 2, (south + north) / 2)[0])


def _tracks(granule: Granule, entry: Entry, frame: Frame) -> list[int]:
    """For each step of a radar granule: the track that is named, or else one that its time tells."""
    stated = (each.stated.track for each in entry.assets if each.stated)
    if named := next(filter(None, stated), None) or named_track(entry.id):
        return [named] * len(granule.times)
    if granule.product.days > 1:  # a composite's tracks have been mixed
        return [track_by_time(dt.date.min)] * len(granule.times)
    longitude = _longitude(frame)
    local = ((each, solar_time(each, longitude)) for each in granule.times)
    return [track_by_time(own.date(), own.hour) if own else track_by_time(utc.date()) for utc, own in local]


def survey(files: Sequence[Path], product: Product, entry: Entry) -> tuple[Grid, int]:
    """The granule's footprint, and the number of its dates."""
    with opened(files, product, entry) as granule:
        return granule.grid, len(set(granule.dates))


def recut(
    paths: Sequence[Path], made_for: Grid, frame: Frame, bands: Sequence[str], folder: Path
) -> list[Piece]:
    """As `decode`, but from a granule's stored pieces."""
    out, pieces = own_folder(folder), []
    for path in paths:
        if layers := recut_piece(path, made_for, target := out / path.name, frame, bands):
            sync(target)
            pieces.append(Piece(target, dt.date.fromisoformat(path.name[:10]), file_digest(target), layers))
    return pieces


def decode(files: Sequence[Path], product: Product, entry: Entry, frame: Frame, folder: Path) -> list[Piece]:
    """One piece for each of the granule's dates, or none if it misses the tile."""
    with opened(files, product, entry) as granule:
        place = place_on(granule.grid, frame)
        if place is None:
            return []
        out, local = own_folder(folder), on_local_days(granule, entry, frame)
        tracks = _tracks(granule, entry, frame) if product.radar else []
        return [_piece(local, day, frame, place, out, tracks) for day in sorted(set(local.dates))]


def place_on(footprint: Grid, frame: Frame) -> Window | None:
    """The smallest window of the tile that holds every pixel that the granule covers."""
    window: Window | None = frame.grid.whole
    if footprint.wkt == frame.grid.wkt and metres_per_unit(footprint.wkt):  # degrees wrap round
        window = overlap(frame.grid.window(footprint.bounds), frame.grid.whole)
    if (near := window) is None:
        return None

    def covered(part: Window) -> Mask:
        inside = frame.inside[moved(part, near)]
        sampling = plan_sampling(footprint, frame.grid.crop(moved(part, near)))
        return inside & (sampling.covered if sampling else False)

    pixels = Pixels.where(covered, shape_of(near), DEPTH)
    return moved(pixels.bounds, near) if pixels else None


def _piece(
    granule: Granule, day: dt.date, frame: Frame, place: Window, folder: Path, tracks: Sequence[int]
) -> Piece:
    def look(step: int, grid: Grid) -> Image:
        own = granule.decode(step, grid, frame.grid.crop(place))
        return replace(own, track=np.full(grid.shape, tracks[step], np.float32)) if tracks else own

    def image(window: Window) -> Image:
        grid = frame.grid.crop(window)
        steps = (step for step, each in enumerate(granule.dates) if each == day)
        looks = [look(step, grid) for step in steps]
        return _cut_out(replace(mosaic(looks, grid), encodings=looks[0].encodings), frame.inside[window])

    path = folder / f"{day}.tif"
    layers = write_piece(path, frame.grid, place, image)
    sync(path)
    return Piece(path, day, file_digest(path), layers)


def _cut_out(image: Image, inside: Mask) -> Image:
    if inside.all():
        return image
    return replace(
        image,
        bands={name: np.where(inside, values, np.nan) for name, values in image.bands.items()},
        angles={name: np.where(inside, values, np.nan) for name, values in image.angles.items()},
        lag=None if image.lag is None else np.where(inside, image.lag, np.nan),
        flags=np.where(inside, image.flags, np.uint16(Flag.FILL)),
    )
