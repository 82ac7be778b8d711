"""Scenes whose files cannot be told together by their names: those of several bands, and masks kept apart.

A file that lacks one of its product's layers takes it from a file of the same day and ground, such as
Planet's udm2, FORCE's QAI or what Theia keeps in MASKS.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import PurePosixPath

from tilewatch.granules.dates import date_in_path
from tilewatch.granules.formats import ARCHIVES, suffix_of
from tilewatch.granules.grid import Grid
from tilewatch.granules.grouping import FileGroup, group_files, may_belong
from tilewatch.granules.layer import words
from tilewatch.granules.product import Names, Product
from tilewatch.granules.stacks import SENSOR

_LONG_NUMBER = re.compile(r"\d{3,}(?!\d|k?m(?![a-z]))")  # a time, an orbit or a tile, but no pixel's size
_SAME_GROUND = 0.9  # of a file's width and height, since grids of coarser pixels may end a little short


@dataclass(frozen=True)
class Holding:
    """Those of a product's layers that some files have, and the files' finest grid."""

    layers: frozenset[Names] = frozenset()
    grid: Grid | None = None

    def lies_on(self, other: "Holding") -> bool:
        if not (self.grid and other.grid and self.grid.wkt == other.grid.wkt):
            return False
        ours, theirs = self.grid.bounds, other.grid.bounds
        return all(
            min(ours[high], theirs[high]) - max(ours[low], theirs[low])
            >= _SAME_GROUND * (ours[high] - ours[low])
            for low, high in ((0, 2), (1, 3))
        )


# Opens the files. It gives None if they cannot be read, which is for the reading of the granule to explain.
Peek = Callable[[FileGroup], Holding | None]


@dataclass(frozen=True, eq=False)
class _Part:
    group: FileGroup
    peek: Peek

    @cached_property
    def holding(self) -> Holding:
        return self.peek(self.group) or Holding()

    @cached_property
    def words(self) -> set[str]:
        return set(words(str(self.group.files[0])).split("_"))

    @cached_property
    def identity(self) -> set[str]:
        path = str(self.group.files[0]).lower()
        return {*_LONG_NUMBER.findall(path), *SENSOR.findall(path)}

    def may_go_with(self, other: "_Part") -> bool:
        return other is not self and (self.identity <= other.identity or other.identity <= self.identity)

    def is_named_after(self, layer: Names) -> bool:
        return isinstance(layer[0], str) and any(words(layer[0]) in words(e.name) for e in self.group.files)


def scenes_in(paths: Sequence[PurePosixPath], product: Product, peek: Peek) -> list[FileGroup]:
    """As `group_files`, with each granule's companions after its own files. They need not match its pattern.

    Only files that have a possible companion are opened, and archives that may be of anything.
    """
    groups = group_files(paths, product)
    if product.built_in:
        return groups
    peek = cache(peek)
    groups = [each for each in groups if not (_is_to_be_vetted(each, product) and _holds_nothing(peek(each)))]
    if len(product.layers) == 1:
        return groups
    listed = {path for each in groups for path in each.files}
    any_file = replace(product, files="*")
    spare = [FileGroup(str(e), (e,)) for e in paths if e not in listed and may_belong(e, any_file)]
    spare_by_day = _by_day(spare, peek)
    days = _by_day(groups, peek).items()
    return [scene for day, own in days for scene in _scenes(own, spare_by_day[day], product)]


def _is_to_be_vetted(group: FileGroup, product: Product) -> bool:
    """An archive may be of anything, unless it has a date and is asked for or is too slow to open."""
    path = group.files[0]
    suffix = path.suffix.lower()
    trusted = suffix not in (".zip", ".tar") or str(product.files).lower().endswith(suffix)
    return suffix_of(path) in ARCHIVES and not (trusted and date_in_path(path))


def _holds_nothing(holding: Holding | None) -> bool:
    return holding is not None and not holding.layers


def _by_day(groups: Iterable[FileGroup], peek: Peek) -> dict[object, list[_Part]]:
    days: dict[object, list[_Part]] = defaultdict(list)
    for each in groups:
        days[date_in_path(each.files[0])].append(_Part(each, peek))
    return days


def _scenes(parts: list[_Part], spare: list[_Part], product: Product) -> Iterator[FileGroup]:
    """A scene is named after the part with its product's first band, so its name stays as the rest arrive."""
    wanted = set(product.layers)
    first_band = product.layers[0]
    kin = {part: [each for each in (*parts, *spare) if part.may_go_with(each)] for part in parts}
    doubtful = [each for each in parts if kin[each] and not all(map(each.is_named_after, wanted))]
    leaders = [each for each in doubtful if first_band in each.holding.layers]
    companions: dict[_Part, list[_Part]] = {}
    absorbed: set[_Part] = set()
    for leader in sorted(leaders, key=lambda each: each.holding.grid.dx if each.holding.grid else 0):
        if leader in absorbed or (own := _companions(leader, kin[leader], wanted)) is None:
            continue
        companions[leader] = own
        # A mask of many bands has every number, so only names show a companion to be a scene itself.
        absorbed |= {e for e in own if isinstance(first_band[0], int) or e.holding.layers != wanted}
    for part in parts:
        is_left_over = part in doubtful and part not in leaders and _is_beside(part, kin[part], companions)
        if part not in absorbed and not is_left_over:
            more = (path for each in companions.get(part, ()) for path in each.group.files)
            yield replace(part.group, files=(*part.group.files, *more))


def _companions(leader: _Part, kin: Sequence[_Part], wanted: set[Names]) -> list[_Part] | None:
    """Those that make it whole, or None if it cannot be made so. A band's number is of its own file."""
    lacking = wanted - leader.holding.layers
    if any(isinstance(each[0], int) for each in lacking):
        return None

    def remoteness(part: _Part) -> tuple[bool, int, str]:
        return not any(map(part.is_named_after, lacking)), -len(part.words & leader.words), part.group.name

    found = []
    for each in sorted(kin, key=remoteness):
        if lacking and lacking & each.holding.layers and leader.holding.lies_on(each.holding):
            found.append(each)
            lacking = lacking - each.holding.layers
    return None if lacking else found


def _is_beside(part: _Part, kin: Sequence[_Part], whole: Iterable[_Part]) -> bool:
    """Whether it is one more file of a scene that is whole without it."""
    return any(each in kin and each.holding.lies_on(part.holding) for each in whole)
