"""How a file's bands make up its layers: the bands of one scene, or a series of dates for each variable."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, takewhile
from typing import Any

from tilewatch.blocks import Window
from tilewatch.compositing.variables import BACKSCATTER, VARIABLES
from tilewatch.errors import GranuleError
from tilewatch.granules.dates import find_date, moment_in_text
from tilewatch.granules.layer import Layer, words
from tilewatch.granules.product import Names

# Words that tell scenes apart, and not variables: numbers, times, map tiles, satellites and processing.
_OF_A_SCENE = re.compile(
    r"\d+z?|.*\d{3}.*|t?\d\d[a-z]{3}|h\d\dv\d\d|s2[a-d]?|l[cote]?0?[4-9]|[ls]30|l[12][a-z]{1,2}|t[12]?|rt|x|z"
    r"|m[oy]d\d\d\w*|terra|aqua|t\d\d|doy",
    re.IGNORECASE,
)
# Satellites and their instruments, as FORCE and others put them in a name.
SENSOR = re.compile(
    r"(?<![^\W_])(?:(?:sen|sentinel-?|s)[123][a-d]?|s1[a-d]i[ad]|(?:lnd|landsat-?|l[cote]?)0?[4-9]|landsat|[ls]30"
    r"|oli|etm|tm|msi|olci|modis|m[oy]d0[12]|terra|aqua|viirs|s?npp|noaa-?\d\d|probav|ps[2b])(?![^\W_])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Series:
    """The bands, counted from 0, that hold one variable. Its `name` is empty if they give none."""

    name: str
    bands: tuple[int, ...]
    times: tuple[dt.datetime, ...]


def variable_in(description: str) -> str:
    """The words that end a band's description, or else begin it, and do not belong to its scene.

    >>> [variable_in(e) for e in ("2021_08_05_EVI", "ndvi.2021.08.05", "LC08_198031_20210805_SR_B4", "X1986")]
    ['EVI', 'ndvi', 'SR_B4', '']
    """
    if found := find_date(description):
        description = f"{description[: found[1][0]]} 0 {description[found[1][1] :]}"
    parts = re.findall(r"[^\W_]+", description)
    while parts and parts[-1].isdigit() and len(parts) > 1 and not parts[-2].isdigit() and parts[-1] != "0":
        parts.pop()  # R numbers the layers that would share a name
    last, first = (
        list(takewhile(lambda e: not _OF_A_SCENE.fullmatch(e), own)) for own in (parts[::-1], parts)
    )
    return "_".join(last[::-1] or first)


def series_in(
    descriptions: Sequence[str], dates: Sequence[dt.date], stamps: Sequence[dt.datetime | None] = ()
) -> list[Series]:
    """There are none for a scene's bands, which have no dates or all have the same one.

    `dates` are the user's own, and come first. `stamps` are the times in the bands' metadata, and come last.
    """
    if dates and len(dates) != len(descriptions):
        raise GranuleError(
            f"it has {len(descriptions)} bands, but the product's dates file lists {len(dates)} dates"
        )
    choices = (
        [dt.datetime.combine(day, dt.time()) for day in dates],
        map(moment_in_text, descriptions),
        stamps,
    )
    for times in ([each for each in own if each] for own in choices):
        days = {each.date() for each in times}
        if len(times) == len(descriptions) and (dates or len(times) == 1 or len(days) > 1):
            return _by_variable(_names(descriptions, times), times)
    return []


def _names(descriptions: Sequence[str], times: Sequence[dt.datetime]) -> list[str]:
    """Numbers that end the descriptions are part of the names if every day has the same ones."""
    names = [variable_in(each) for each in descriptions]
    ends = [found[1] if (found := re.search(r"[\W_](\d\d?)$", each)) else "" for each in descriptions]
    pairs = {(end, time.date()) for end, time in zip(ends, times, strict=True)}
    kinds, days = len(set(ends)), len({each.date() for each in times})
    if all(ends) and kinds > 1 and len(pairs) == kinds * days:
        return [f"{name or 'band'}_{end}" for name, end in zip(names, ends, strict=True)]
    return names


def _by_variable(names: Sequence[str], times: Sequence[dt.datetime]) -> list[Series]:
    """Names that never meet on one day, such as those of months, do not tell of several variables."""
    bands: dict[str, list[int]] = {}
    several = len({(name.lower(), each.date()) for name, each in zip(names, times, strict=True)}) > len(
        {each.date() for each in times}
    )
    for band, name in enumerate(names):
        bands.setdefault(name.lower() if several else "", []).append(band)
    return [
        Series(
            names[own[0]] if len({names[band].lower() for band in own}) == 1 else "",
            tuple(own),
            tuple(times[band] for band in own),
        )
        for own in bands.values()
    ]


def with_sensors_joined(layers: Sequence[Layer], file_names: Names) -> list[Layer]:
    """A stack's layers, and before them one for each variable that they hold from several sensors."""
    variables: dict[str, list[Layer]] = {}
    unknown_sensors = _seldom_meet(layers)
    for each in layers:
        name = SENSOR.sub("", str(each.names[0])).strip("_") if isinstance(each.names[0], str) else ""
        variables.setdefault("" if unknown_sensors else name, []).append(each)
    if len(variables) != 1:
        joined = [_joined((name,), own) for name, own in variables.items() if name and len(own) > 1]
        return [*joined, *layers]
    whole = replace(_joined((*file_names, *filter(None, variables), 1), layers), in_stack=False)
    return [whole, replace(layers[0], names=(str(layers[0].names[0]),)), *layers[1:]]


def _seldom_meet(layers: Sequence[Layer]) -> bool:
    """The variables of a stack share their days, and its sensors do not."""
    names = [words(str(each.names[0])) for each in layers]
    if any(words(variable) in name for variable in (*VARIABLES, *BACKSCATTER) for name in names):
        return False
    pairs = combinations((set(each.dates) for each in layers), 2)
    return all(2 * len(ours & theirs) <= min(len(ours), len(theirs)) for ours, theirs in pairs)


def _joined(names: Names, layers: Sequence[Layer]) -> Layer:
    steps = sorted((time, own, step) for own, e in enumerate(layers) for step, time in enumerate(e.times))

    def read(step: int, window: Window) -> Any:
        _, own, its_step = steps[step]
        return layers[own].read(its_step, window)

    return replace(layers[0], names=names, read=read, times=tuple(each[0] for each in steps))
