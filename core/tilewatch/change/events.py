"""Pixels' breaks gathered into patches, and patches that are near in place and time into events."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import shapely
from numpy.typing import ArrayLike

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.kernels import kernel
from tilewatch.patches import join, number

_TOGETHER = 120  # days between touching pixels' onsets; or, in a sparse series, what confirming takes
# A logging campaign or a fire front moves hundreds of metres in a season. Coarse pixels get a gap of two.
_NEAR_METRES = 500
_NEAR_PIXELS = 3
NEAR_DAYS = 180
_LONGEST = 365  # days. Work that goes on for longer is news again
_AGAIN = 0.5  # of a patch. If an event already holds more, this is a second change of the same ground
_SEEN = 0.1  # of a patch. A sensor that shows less of it may do so by chance


@dataclass(frozen=True)
class Patch:
    """Touching pixels that went one `way`, 1 or -1, at about one time. `pixels` are flat indices.

    It was confirmed on day `found`, which is None until then. It began after day `before`, and `onset` is
    when a tenth had changed of what had by its confirmation. Nine tenths of it all had changed by `until`.
    `dnbr` is NaN without NBR, `decibels` unless radar saw it, and `change` if only radar did. `members` index
    its breaks.
    """

    pixels: Integers
    way: int
    before: float
    onset: float
    until: float
    found: float | None
    change: float
    dnbr: float
    decibels: float
    members: Integers


@dataclass(frozen=True)
class Event:
    """Patches that one alert tells of. Either all are confirmed or none is."""

    parts: Sequence[Patch]

    @property
    def pixels(self) -> Integers:
        return np.unique(np.concatenate([each.pixels for each in self.parts]))


def events(
    breaks: np.ndarray, width: int, pixel_size: ArrayLike, min_pixels: int, radar_step: int = 1
) -> list[Event]:
    """`breaks` are those that are not yet `sealed`, and the unconfirmed runs.

    `pixel_size` is a pixel's side in metres, or its height and width. One of radar's is `radar_step` wide.

    Patches join events in the order in which they were confirmed, so a later one never regroups the earlier.
    One that is still unconfirmed, and would join a confirmed event, waits.
    """
    every = sorted(
        patches(breaks, width, min_pixels, radar_step),
        key=lambda e: (e.found or np.inf, e.onset, e.pixels[0], e.way),
    )
    reach = np.maximum(_NEAR_METRES / np.broadcast_to(pixel_size, 2), _NEAR_PIXELS)  # in rows and columns
    groups: list[list[Patch]] = []
    homes: dict[int, int] = {}
    bounds = np.array([_bounds(each.pixels, width) for each in every]).reshape(-1, 4)
    tree = shapely.STRtree(shapely.box(*bounds.T))
    for index, patch in enumerate(every):
        around = tree.query(shapely.box(*(bounds[index] + np.r_[-reach, reach]))).tolist()
        for home, other in sorted((homes[each], each) for each in around if each in homes):
            if _are_near(patch, every[other], width, reach) and _may_join(patch, groups[home]):
                if (patch.found is None) == (groups[home][0].found is None):
                    homes[index] = home
                    groups[home].append(patch)
                break
        else:
            homes[index] = len(groups)
            groups.append([patch])
    return [Event(each) for each in sorted(groups, key=lambda own: min(each.onset for each in own))]


def sealed(breaks: np.ndarray, found: Sequence[Event], day: float) -> tuple[list[Event], Mask]:
    """Of confirmed breaks and their events: the events that are over by a day, and which breaks are left.

    An event is over when nothing has joined it for a year. So is a break that is part of none. Neither is
    ever grouped again, which keeps the cost of a new image from growing with the history.
    """
    left = breaks["found"] >= day - _LONGEST
    over = []
    for event in found:
        members = np.concatenate([each.members for each in event.parts])
        left[members] = left[members].any()
        if not left[members[0]]:
            over.append(event)
    return over, left


def _are_near(one: Patch, other: Patch, width: int, reach: Floats) -> bool:
    if one.way != other.way or abs(one.onset - other.onset) > NEAR_DAYS:
        return False
    ours, theirs = _facing(one, other, width, reach), _facing(other, one, width, reach)
    if not len(ours) or not len(theirs):
        return False
    distances, _ = scipy.spatial.KDTree(ours / reach).query(theirs / reach, distance_upper_bound=1.001)
    return bool(distances.min() < np.inf)


def _facing(patch: Patch, other: Patch, width: int, reach: Floats) -> Integers:
    """The rows and columns of a patch's pixels that are within reach of another's bounds."""
    places, bounds = np.column_stack(np.divmod(patch.pixels, width)), np.array(_bounds(other.pixels, width))
    within = ((places >= bounds[:2] - reach) & (places <= bounds[2:] + reach)).all(axis=1)
    return np.asarray(places[within])


def _may_join(patch: Patch, group: Sequence[Patch]) -> bool:
    onsets = [each.onset for each in (patch, *group)]
    pixels = patch.pixels
    beside = [e.pixels for e in group if e.pixels[0] <= pixels[-1] and e.pixels[-1] >= pixels[0]]
    again = np.isin(np.concatenate(beside), pixels).sum() if beside else 0
    return max(onsets) - min(onsets) <= _LONGEST and again <= _AGAIN * len(pixels)


def _bounds(pixels: Integers, width: int) -> tuple[int, int, int, int]:
    columns = pixels % width
    return pixels[0] // width, columns.min(), pixels[-1] // width, columns.max()


def patches(breaks: np.ndarray, width: int, min_pixels: int, radar_step: int = 1) -> Iterator[Patch]:
    """A patch is confirmed once `min_pixels` of it are, and then holds only its confirmed pixels.

    What radar alone saw is counted in its own pixels, or each speckle would be a patch on a finer grid.
    """
    if len(breaks) < min_pixels:
        return
    sure = np.isfinite(breaks["found"])
    waits = (breaks["found"] - breaks["onset"])[sure]
    together = max(_TOGETHER, float(np.quantile(waits, 0.1)) if len(waits) else 0)
    del waits
    # A run that may yet come to nothing must not join two confirmed patches, so those are found first.
    left = np.ones(len(breaks), bool)
    for group in _groups(breaks, sure, width, together, min_pixels):
        if (day := _large_by(breaks, group, min_pixels, radar_step)) is not None:
            left[group] = False
            yield _patch(breaks, group, day)
    for group in _groups(breaks, left, width, together, min_pixels):
        is_new = (~sure[group]).sum() >= min_pixels / 2
        if is_new and _large_by(breaks, group, min_pixels, radar_step) is not None:
            yield _patch(breaks, group, None)


def _large_by(breaks: np.ndarray, group: Integers, min_pixels: int, radar_step: int) -> float | None:
    """The day by which a group was large enough, or NaN if that is unconfirmed. None if it is too small."""
    found = breaks["found"][group]
    change = breaks["change"][group]
    by_radar = np.isnan(change) | (change == breaks["decibels"][group])
    order = np.argsort(found, kind="stable")
    reached = np.cumsum(np.where(by_radar, 1, radar_step**2)[order]) >= min_pixels * radar_step**2
    if len(np.unique(breaks["pixel"][group])) < min_pixels or not reached[-1]:
        return None
    return float(found[order[reached.argmax()]])


def _patch(every: np.ndarray, members: Integers, found: float | None) -> Patch:
    breaks = every[members]
    begun = breaks["onset"][breaks["onset"] <= (found or np.inf)]
    onset = float(np.quantile(begun, 0.1, method="lower"))
    until = float(np.quantile(breaks["onset"], 0.9, method="lower"))
    before = float(np.quantile(breaks["before"][breaks["onset"] <= onset], 0.5, method="lower"))
    measures = _mean(breaks["change"], _SEEN), _mean(breaks["dnbr"], 0), _mean(breaks["decibels"], _SEEN)
    way = int(breaks["way"][0])
    return Patch(np.unique(breaks["pixel"]), way, before, onset, until, found, *measures, members)


def _mean(values: Floats, least_share: float) -> float:
    """NaN unless more than that share of them is known."""
    known = values[np.isfinite(values)]
    return float(known.mean(dtype=float)) if len(known) > least_share * len(values) else np.nan


def _groups(breaks: np.ndarray, among: Mask, width: int, together: float, least: int) -> Iterator[Integers]:
    """The indices of each set of at least so many linked breaks."""
    chosen = np.flatnonzero(among).astype(np.int32)
    chosen = chosen[np.argsort(breaks["pixel"][chosen], kind="stable")]
    labels = link(breaks["pixel"][chosen], breaks["onset"][chosen], breaks["way"][chosen], width, together)
    sizes = np.bincount(labels)
    chosen = chosen[np.argsort(labels, kind="stable")]
    del labels  # a whole tile's take a hundred megabytes
    large = sizes >= max(least, 1)
    for stop, size in zip(np.cumsum(sizes)[large], sizes[large], strict=True):
        yield chosen[stop - size : stop]


@kernel
def link(pixels: Integers, onsets: Floats, ways: Integers, width: int, together: float) -> Integers:
    """Number the sets of breaks, sorted by pixel, that are linked by edges or corners."""
    labels = np.arange(len(pixels)).astype(np.int32)
    for one in range(len(pixels)):
        column = pixels[one] % width
        for row_start in (pixels[one] - column, pixels[one] - column + width):
            other = max(np.searchsorted(pixels, row_start + max(column - 1, 0)), one + 1)
            while other < len(pixels) and pixels[other] <= row_start + min(column + 1, width - 1):
                if ways[one] == ways[other] and abs(onsets[one] - onsets[other]) <= together:
                    join(labels, one, other)
                other += 1
    return number(labels)
