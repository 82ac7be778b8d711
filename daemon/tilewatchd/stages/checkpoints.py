"""Keeping the state of a method that takes a tile's images in order, so that a new one replays only a few.

A checkpoint is named by all that it has seen. Up to three are kept: from a few images ago, from the start of
that year, and from before the years whose verdicts a new image can change.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

from tilewatch.screening.anomaly import SEASON_YEARS
from tilewatchd.planning.stage import Gather, Task, View
from tilewatchd.planning.tracing import digest_of, remembered
from tilewatchd.store.digests import digest
from tilewatchd.store.keys import Key
from tilewatchd.store.layers import LayerFile

_STEP = 8  # images. The newest checkpoint is one to two steps back, as the last verdicts may yet change.
# A checkpoint takes the bytes of some twenty observations. So none is kept while a replay from the start
# takes under about 0.2 s: a million pixels. Opening an image costs as much as the second number of them.
_WORTH_KEEPING, _OPENING = 1_000_000, 10_000
_APART = 64  # images. The older checkpoints are seldom needed, so each must spare a replay of so many


@dataclass(frozen=True)
class Replay:
    """The `images` that follow a checkpoint, or with none, all."""

    kept: LayerFile | None
    images: Sequence[Any]


@remembered
def _count(view: View, images: Callable[..., Sequence[Any]], *arguments: Hashable) -> int:
    return len(images(view, *arguments))


@dataclass(frozen=True)
class Timeline:
    """All the images that a `method` takes, of which only the years that are asked about are read.

    `images` is a `derived` function of a view, a year and `arguments`. `stage` keeps the checkpoints.
    """

    view: View
    stage: str
    subject: str
    method: Any
    images: Callable[..., Sequence[Any]]
    arguments: tuple[Hashable, ...] = ()
    radar: bool = False  # whether its images may be passes

    def __len__(self) -> int:
        return max(self._before.values())

    @cached_property
    def digest(self) -> str:
        return self._prefix(len(self))

    def replay(self, end: int) -> Replay:
        """Up to image `end`, from the latest checkpoint that still holds."""
        start = max((count for count in self._kept if count <= end), default=0)
        first = self._year_of(start)
        years = [year for year, before in self._before.items() if year >= first and before < end]
        images = [each for year in years for each in self.images(self.view, year, *self.arguments)]
        return Replay(self._kept.get(start), images[start - self._before[first] : end - self._before[first]])

    def checkpoints(self, job: Callable[..., Gather]) -> Iterator[Task]:
        """For a stepwise stage. A replay goes a year or a few at a time, so that a kill loses no more.

        `job` takes the `method`, the `name` of the file to write, and a `replay`.
        """
        recent = max(len(self) // _STEP - 1, 0) * _STEP
        settled = self._before.get(self._years[-1] - SEASON_YEARS - 1, 0)
        goals = {recent} if self._is_worth_keeping(recent) else set()
        last = 0
        for count in (settled, self._before[self._year_of(recent)]):
            if count - last >= _APART and self._is_worth_keeping(count):
                goals.add(count)
                last = count
        counts = goals & self._kept.keys()
        if goal := min(goals - counts, default=0):
            reached = max((count for count in self._kept if count < goal), default=0)
            years = (count for count in self._before.values() if reached + _APART <= count < goal)
            counts.add(next(filter(self._is_worth_keeping, years), goal))
        for count in sorted(counts):
            inputs = {"method": self.method, "name": self._name(count)}
            yield Task(
                Key(f"{self.subject} {count}"), job, inputs, {"replay": self.replay(count)}, in_blocks=True
            )

    @property
    def _years(self) -> range:
        return self.view.all_years() if self.radar else self.view.years()

    @cached_property
    def _before(self) -> Mapping[int, int]:
        """The number of images before each year, and before the one after the last."""
        years = self._years
        counts = (_count(self.view, self.images, year, *self.arguments) for year in years)
        return dict(enumerate(accumulate(counts, initial=0), years.start))

    def _year_of(self, count: int) -> int:
        """That of the image which follows so many."""
        return max(year for year, before in self._before.items() if before <= count)

    def _prefix(self, count: int) -> str:
        """A digest of the first so many images."""
        year = self._year_of(count)
        earlier = [
            each for each in self._before if each < year and self._before[each + 1] > self._before[each]
        ]
        parts = [digest_of(self.images, self.view, each, *self.arguments) for each in earlier]
        if rest := count - self._before[year]:
            parts.append(digest(self.images(self.view, year, *self.arguments)[:rest]))
        return digest([self.method, parts])

    def _is_worth_keeping(self, count: int) -> bool:
        return count * max(math.prod(self.view.frame.grid.shape), _OPENING) >= _WORTH_KEEPING

    def _name(self, count: int) -> str:
        return f"work/{self.stage}/{self.subject}/{count}_{self._prefix(count)}.layers"

    @cached_property
    def _kept(self) -> Mapping[int, LayerFile]:
        """The checkpoints that still hold, by their number of images."""
        kept = {}
        for key, result in self.view.results(self.stage).items():
            subject, _, count = key.rpartition(" ")
            if subject == self.subject and int(count) <= len(self):
                name = self._name(int(count))
                path = self.view.state.result_path(self.view.tile.name, name)
                if name in result.files and path.exists():
                    kept[int(count)] = LayerFile(path)
        return kept
