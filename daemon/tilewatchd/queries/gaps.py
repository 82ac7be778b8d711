"""The longest gap in a record. A catalog that lacks a year gives no error, so someone has to look."""

import datetime as dt
from collections.abc import Iterable
from itertools import pairwise
from statistics import median

from tilewatch.granules.product import Product
from tilewatchd.config.sources import SERVICES, SourceSettings, kinds_offering
from tilewatchd.queries import Report

# A gap is a hole if it is over two months, which an instrument's outage seldom is, and several usual steps.
_HOLE_DAYS, _HOLE_STEPS = 60, 4


def longest_gap(
    dates: Iterable[dt.date], start: dt.date | None, product: Product, source: SourceSettings
) -> Report | None:
    """Its `days`, and the dates that it lies `between`. `warning` tells of a hole, there or after `start`."""
    days = sorted(set(dates))
    if not (steps := list(pairwise(days))):
        return None
    first, last = max(steps, key=lambda step: step[1] - step[0])
    others = [(b - a).days for a, b in steps if a != first]
    limit, longest = max(_HOLE_DAYS, _HOLE_STEPS * median(others or [product.days])), (last - first).days
    holes = ["that is far more than the usual step"] * (longest > limit)
    if start and source.kind != "folder" and (late := (days[0] - start).days) > limit:
        holes.append(f"the record begins {late:,} days after the tile's start")
    warning = f"{', and '.join(holes)}: {_remedy(product, source)}" if holes else None
    return {"days": longest, "between": [str(first), str(last)], "warning": warning}


def _remedy(product: Product, source: SourceSettings) -> str:
    if source.kind == "folder":
        return "check that no files are missing"
    if source.kind == "earth-search":
        return 'Earth Search lacks nearly all of 2022, and much before 2020: try kind = "planetary-computer"'
    known = product.built_in and source.kind in SERVICES
    others = [each for each in kinds_offering(product) if each != source.kind] if known else []
    other = f'kind = "{others[0]}"' if others else "another catalog"
    return f"unless the satellite saw nothing then, compare with {other}"
