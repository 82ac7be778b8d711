"""Deciding, before a scene's bands are fetched, whether a tile has any use for them.

It has none where preferred granules of the same overpass hold all the ground that this one does, since the
mosaic would take no pixel from it; nor where QA shows only cloud and shadow. So no result is altered.
"""

import datetime as dt
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tilewatch.arrays import Mask
from tilewatch.blocks import Window, moved, shape_of, strips
from tilewatch.granules.flags import Flag, Flags, has
from tilewatch.granules.image import Encoding, Image
from tilewatch.granules.overpasses import zone_of
from tilewatch.granules.product import Band, Names, Product, Utm
from tilewatchd.intake.decoding import on_local_days, opened, place_on
from tilewatchd.store.digests import file_digest
from tilewatchd.store.frame import Frame
from tilewatchd.store.granules import Asset, Entry, Record, Skipped
from tilewatchd.store.observations import Observation
from tilewatchd.store.piece_files import DEPTH, write_piece
from tilewatchd.store.pieces import Piece, Pieces
from tilewatchd.store.preference import Candidate
from tilewatchd.store.state import State, own_folder, sync

# No stage reads a band under these. Snow, water and haze are not among them: some stages use each.
_HIDDEN = Flag.FILL | Flag.CLOUD | Flag.SHADOW | Flag.CIRRUS | Flag.POOR


@dataclass(frozen=True)
class Shortcut:
    """Why the bands are not needed, and what to store in their place."""

    reason: Skipped
    pieces: Sequence[Piece] = ()


def is_scene(product: Product) -> bool:
    """Landsat, HLS and Sentinel-2, whose granules overlap, and keep QA in a small file of its own."""
    return isinstance(product.lattice, Utm)


def quality_files(product: Product, entry: Entry) -> tuple[Asset, ...]:
    """None of them, unless every QA layer and some band has a file to itself."""
    found = [_file_of(each.names, entry) for each in product.quality]
    return tuple(filter(None, found)) if is_scene(product) and all(found) and _bands(product, entry) else ()


def _file_of(names: Names, entry: Entry) -> Asset | None:
    """A source saves a layer's own file under the layer's first name."""
    return next((each for each in entry.assets if Path(each.name).stem == names[0]), None)


def _bands(product: Product, entry: Entry) -> list[str]:
    return [name for name, band in product.bands.items() if _file_of(band.names, entry)]


def _angles(product: Product, entry: Entry) -> list[str]:
    """As an observation names them."""
    own = [name for name, band in product.angles.items() if _file_of(band.names, entry)]
    both = {"sun_azimuth", "view_azimuth"} <= set(own)
    return [name for name in own if name.endswith("zenith")] + ["relative_azimuth"] * both


def preferred_pieces(
    state: State, tile: str, product: Product, record: Record, recipe: str, frame: Frame
) -> list[Path]:
    """The pieces in use that the mosaic would put before this granule's, and that have all of its layers."""
    entry, zone = record.entry, zone_of(frame.grid.wkt)
    own, layers = Candidate.of(entry), {*_bands(product, entry), *_angles(product, entry)}
    found = []
    for row in Pieces(state, tile).of_day(record.product, recipe, entry.date):
        other = Candidate(row["id"], row["slot"], row["version"], row["zone"])
        if other.slot == own.slot and other.version < own.version:
            return []  # to store this edition takes that one out of use, and others may rest on it
        present = not row["missing"] and row["skipped"] != Skipped.REPEAT
        before = other.repeats(own) and other.rank(zone) < own.rank(zone)
        if present and before and layers <= set(row["layers"].split()):
            found.append(state.piece_path(tile, row["day"], row["digest"]))
    return found


def fill_the_tile(pieces: Sequence[Path], frame: Frame) -> bool:
    """A job. Whether they leave no pixel of the tile unobserved."""
    return not any(_unobserved(pieces, frame, each).any() for each in strips(frame.grid.shape, DEPTH))


def _unobserved(pieces: Sequence[Path], frame: Frame, window: Window) -> Mask:
    flags = Observation("", dt.date.min, tuple(pieces), frozenset(), "").read(frame.grid, (), window).flags
    return has(flags, Flag.FILL) & frame.inside[window]


def read_quality(
    files: Sequence[Path],
    product: Product,
    entry: Entry,
    frame: Frame,
    preferred: Collection[Path],
    skips_cloud: bool,
    folder: Path,
) -> Shortcut | None:
    """A job, on the files of `quality_files`. None if the bands are needed."""
    # QA stands in as the one band, which gives the granule its grid.
    stand_in = {"qa": Band(product.quality[0].names)}
    alone = replace(product, bands=stand_in, angles={}, sensors={}, offset_by_baseline=False)
    with opened(files, alone, entry) as granule:
        if (place := place_on(granule.grid, frame)) is None or len(granule.dates) > 1:
            return None
        day = on_local_days(granule, entry, frame).dates[0]
        parts = [moved(each, place) for each in strips(shape_of(place), DEPTH)]

        def flags(window: Window) -> Flags:
            return np.where(
                frame.inside[window], granule.quality_flags(0, frame.grid.crop(window)), np.uint16(Flag.FILL)
            )

        def image(window: Window) -> Image:
            """It lists the layers that it would have had, so that it is screened with the same images."""
            grid = frame.grid.crop(window)
            nothing = np.broadcast_to(np.float32("nan"), grid.shape)
            bands, angles = (dict.fromkeys(own(product, entry), nothing) for own in (_bands, _angles))
            return Image(
                day,
                product.name,
                grid,
                bands,
                angles,
                flags(window),
                dict.fromkeys(bands, Encoding("int16", 1, 0)),
            )

        adding = (
            (_unobserved([*preferred], frame, each) & ~has(flags(each), Flag.FILL)).any() for each in parts
        )
        if preferred and not any(adding):
            return Shortcut(Skipped.REPEAT)
        if not skips_cloud or not all(has(flags(each), _HIDDEN).all() for each in parts):
            return None
        path = own_folder(folder) / f"{day}.tif"
        layers = write_piece(path, frame.grid, place, image, flags_only=True)
    sync(path)
    return Shortcut(Skipped.CLOUD, [Piece(path, day, file_digest(path), layers)])
