"""The samples of points that people judge. Each is written once, among its tile's records, and never changed.

A sample holds the areas of its strata, so it stays sound whatever becomes of the map that it was drawn from.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from tilewatchd.errors import StateError
from tilewatchd.store.digests import digest
from tilewatchd.store.marks import FALSE, SEEN, TRUE, Mark, read_marks, records_folder, write_record

STRATA = ("loss", "buffer", "rest")
POINT = "point-"  # begins a point's id
ANSWERS = {TRUE: "Lost", FALSE: "Not lost", SEEN: "Cannot tell"}  # what a point's mark means


class Point(NamedTuple):
    """`stratum` indexes `STRATA`. It is the map's answer, so whoever judges the point must not see it."""

    longitude: float
    latitude: float
    stratum: int


@dataclass(frozen=True)
class Sample:
    """Of the losses from `start` to `end`. `asked` is the number of points, and `drawn` a time.

    The `points` are in an order that was drawn by lot, so the first few are a fair sample too.
    """

    start: str
    end: str
    asked: int
    seed: int
    hectares: list[float]
    points: list[Point]
    drawn: str

    @cached_property
    def name(self) -> str:
        return digest([self.start, self.end, self.points])[:8]

    @property
    def by_id(self) -> dict[str, Point]:
        return {f"{POINT}{self.name}-{number}": each for number, each in enumerate(self.points, 1)}


@dataclass(frozen=True)
class Samples:
    state_dir: Path
    tile: str

    @property
    def shelf(self) -> str:
        return f"{self.tile}/samples"

    def all(self) -> list[Sample]:
        """The newest first."""
        paths = records_folder(self.state_dir, self.shelf).glob("sample-*.json")
        return sorted(map(_read, paths), key=lambda each: each.drawn, reverse=True)

    def add(self, sample: Sample) -> None:
        write_record(
            records_folder(self.state_dir, self.shelf) / f"sample-{sample.name}.json", asdict(sample)
        )

    def marks(self) -> dict[str, Mark]:
        """By the point's id."""
        return read_marks(self.state_dir, self.shelf)

    def unjudged(self, points: Iterable[str]) -> list[str]:
        marks = self.marks()
        return [each for each in points if each not in marks or not marks[each].word]


def find_point(state_dir: Path, tiles: Iterable[str], key: str) -> tuple[str, Sample] | None:
    """Its tile and its sample."""
    every = ((tile, each) for tile in tiles for each in Samples(state_dir, tile).all())
    return next(((tile, each) for tile, each in every if key in each.by_id), None)


def _read(path: Path) -> Sample:
    try:
        kept = json.loads(path.read_bytes())
        return Sample(**kept | {"points": [Point(*each) for each in kept["points"]]})
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise StateError(f"{path} cannot be read: restore it from a backup, or move it away") from error
