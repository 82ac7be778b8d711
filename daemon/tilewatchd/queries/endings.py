"""Whether a tile is about to run out of images, because all of its satellites end."""

import datetime as dt

from tilewatchd.config.sources import SourceSettings
from tilewatchd.config.tiles import Tile

_NOTICE = dt.timedelta(365)  # so that a successor can be set up, and compared, while both still fly


def ending(tile: Tile, source: SourceSettings, today: dt.date | None = None) -> str | None:
    """The warning with its remedy, or None."""
    today = today or dt.datetime.now(dt.UTC).date()
    # Radar carries on no optical record.
    last = max(tile.products.values(), key=lambda each: (not each.radar, each.ends or dt.date.max))
    if not last.ends or last.ends > min(today + _NOTICE, tile.settings.end or dt.date.max):
        return None
    verb = "was due to end" if last.ends < today.replace(day=1) else "is due to end"
    warning = f"{last.name} {verb} in {last.ends:%B %Y}, and the tile has no product that goes on after it"
    if not (successor := next(filter(None, (each.successor for each in tile.products.values())), None)):
        return f"{warning}: Landsat has temperatures too, and VIIRS's can be read as a product of your own"
    where = "" if source.kind in ("earthdata", "folder") else ', from a source of kind = "earthdata"'
    return f'{warning}: add "{successor}" to its products{where}'
