"""The jobs that open granules."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tilewatch.arrays import Mask
from tilewatch.granules.decoding import Granule
from tilewatch.granules.flags import Flag
from tilewatch.granules.grid import Grid, Window, metres_per_unit, overlap
from tilewatch.granules.image import Image, mosaic
from tilewatch.granules.product import Product
from tilewatch.granules.reading import open_granule
from tilewatch.granules.sampling import plan_sampling
from tilewatchd.store.digests import file_digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import Entry
from tilewatchd.store.observations import bounding_window, recut_piece, write_piece
from tilewatchd.store.pieces import Piece
from tilewatchd.store.state import own_folder, sync


def survey(files: Sequence[Path], product: Product, entry: Entry) -> tuple[Grid, int]:
    """The granule's footprint, and the number of its dates."""
    with open_granule(files, product, entry.date, entry.offset) as granule:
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
    with open_granule(files, product, entry.date, entry.offset) as granule:
        place = place_on(granule.grid, frame)
        if place is None:
            return []
        out = own_folder(folder)
        return [_piece(granule, day, frame, place, out) for day in sorted(set(granule.dates))]


def place_on(footprint: Grid, frame: Frame) -> Window | None:
    """The smallest window of the tile that holds every pixel that the granule covers."""
    window: Window | None = frame.grid.whole
    if footprint.wkt == frame.grid.wkt and metres_per_unit(footprint.wkt):  # degrees wrap round
        window = overlap(frame.grid.window(footprint.bounds), frame.grid.whole)
    if window is None or (sampling := plan_sampling(footprint, frame.grid.crop(window))) is None:
        return None
    covered = sampling.covered & frame.inside[window]
    return bounding_window(covered, window) if covered.any() else None


def _piece(granule: Granule, day: dt.date, frame: Frame, place: Window, folder: Path) -> Piece:
    grid = frame.grid.crop(place)
    looks = [granule.decode(step, grid) for step, each in enumerate(granule.dates) if each == day]
    image = _cut_out(replace(mosaic(looks, grid), encodings=looks[0].encodings), frame.inside[place])
    path = folder / f"{day}.tif"
    write_piece(path, image, place)
    sync(path)
    return Piece(path, day, file_digest(path), [*image.bands, *image.angles])


def _cut_out(image: Image, inside: Mask) -> Image:
    if inside.all():
        return image
    return replace(
        image,
        bands={name: np.where(inside, values, np.nan) for name, values in image.bands.items()},
        angles={name: np.where(inside, values, np.nan) for name, values in image.angles.items()},
        flags=np.where(inside, image.flags, np.uint16(Flag.FILL)),
    )
