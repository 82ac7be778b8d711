"""The loss account: each lost pixel with its own date, counted once until it has recovered."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tilewatch.arrays import Floats, Integers, Mask
from tilewatch.blocks import Part, Shape
from tilewatch.change.register import Register, grouped
from tilewatch.compositing.variables import Variable
from tilewatch.granules.grid import Grid
from tilewatch.kernels import kernel
from tilewatch.pixels import Pixels
from tilewatch.zones import Overlay

_RECOVERED = 0.8  # of the fall: the share by which studies of forest regrowth count the years to recovery
_SOONEST = 366  # days. Until the same season has come round, nothing shows that the ground has recovered


def accounted(variables: Sequence[Variable]) -> list[Variable]:
    """Those of a tile's variables whose change for the worse is a loss."""
    return [each for each in variables if each.of_plants] or list(variables[:1])


def is_loss(register: Register, variables: Sequence[Variable]) -> Mask:
    """For each patch, whether it is part of a confirmed loss."""
    ways = np.array([each.loss * (each in accounted(variables)) for each in variables])
    leaders = register.leaders
    return np.asarray(register.confirmed & (leaders["way"] == ways[leaders["variable"]]))


@dataclass(frozen=True)
class Losses:
    """Each run of `pixels` has its day and event. In a calendar year's account no pixel is lost twice."""

    pixels: Pixels
    days: Integers
    events: Integers

    @classmethod
    def of(cls, pixels: Integers, days: Integers, events: Integers, shape: Shape) -> "Losses":
        """From a day and an event for each of some flat indices, which are in order."""
        goes_on = (np.diff(pixels) == 1) & (pixels[1:] % shape[1] > 0)
        first = np.append(True, ~goes_on | (days[1:] != days[:-1]) | (events[1:] != events[:-1]))
        return cls(Pixels(pixels[first], pixels[np.roll(first, -1)] + 1, shape), days[first], events[first])

    @classmethod
    def read(cls, file: Part, shape: Shape) -> "Losses":
        starts, stops, days, events = map(file.read, ("starts", "stops", "days", "events"))
        return cls(Pixels(starts, stops, shape), days, events)

    def as_lists(self) -> dict[str, Integers]:
        runs = self.pixels
        return {"starts": runs.starts, "stops": runs.stops, "days": self.days, "events": self.events}

    def between(self, first: int, end: int) -> "Losses":
        """From the `first` day to the one before the `end`."""
        runs = (self.days >= first) & (self.days < end)
        return Losses(self.pixels.only(runs), self.days[runs], self.events[runs])

    def within(self, pixels: Pixels) -> "Losses":
        shared, runs = self.pixels.meeting(pixels)
        return Losses(shared, self.days[runs], self.events[runs])

    def totals(self, grid: Grid, zones: Overlay | None = None) -> dict[tuple[int, int, int], float]:
        """Hectares by day, event and zone. With no `zones`, the whole tile is zone 0."""
        hectares = grid.ground.of_runs(self.pixels)
        runs: Integers = np.arange(len(hectares))
        owners = np.zeros_like(runs)
        if zones:
            runs, owners, shares = zones.shares(self.pixels)
            hectares = hectares[runs] * shares
        totals = defaultdict[tuple[int, int, int], float](float)
        keys = zip(self.days[runs].tolist(), self.events[runs].tolist(), owners.tolist(), strict=True)
        for key, each in zip(keys, hectares.tolist(), strict=True):
            totals[key] += each
        return totals


def year_of(days: Integers | Floats) -> Integers:
    """Of days since 1970."""
    return np.asarray(days.astype(int).astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970)


def account(lost: Register, variables: Sequence[Variable], shape: Shape) -> Iterator[tuple[int, Losses]]:
    """Each year's losses, from the patches for which `is_loss`."""
    patches = lost.patches
    members = lost.members[np.lexsort((lost.members["onset"], lost.members["pixel"]))]
    del lost  # a whole tile's members take hundreds of megabytes
    least = np.array([each.least_change for each in variables])[patches["variable"]]
    slack = (1 - _RECOVERED) * np.fmax(np.abs(patches["change"]), least)
    members = members[_counted(members, patches["variable"].copy(), patches["way"].copy(), slack)]
    days = np.unique(members["onset"])
    for year, own in grouped(year_of(days)).items():
        then = members[(members["onset"] >= days[own[0]]) & (members["onset"] <= days[own[-1]])]
        yield year, Losses.of(then["pixel"], then["onset"], patches["event"][then["patch"]], shape)


@kernel
def _counted(members: np.ndarray, variables: Integers, ways: Integers, slack: Floats) -> Mask:
    """Of members in order of pixel and onset: those whose pixel has recovered from each loss since it last
    counted. The other arguments are by patch.
    """
    counted = np.ones(len(members), np.bool_)
    first = 0  # of the losses that the pixel has yet to recover from
    for index in range(1, len(members)):
        now = members[index]
        for earlier in members[first:index]:
            if earlier["pixel"] == now["pixel"]:
                patch = earlier["patch"]
                short = ways[patch] * (now["level"] - earlier["level"]) > slack[patch]
                comparable = variables[patch] == variables[now["patch"]]
                if now["onset"] - earlier["onset"] <= _SOONEST or (comparable and short):
                    counted[index] = False
        if counted[index]:
            first = index
    return counted
