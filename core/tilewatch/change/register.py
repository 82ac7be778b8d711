"""A tile's events as two tables, in which the events of several variables are merged into one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilewatch.arrays import Integers, Mask
from tilewatch.blocks import Part
from tilewatch.change.events import NEAR_DAYS, Event

# `event` names its event for good, by the day and the pixel of the break that was confirmed first. `variable`
# is a place in the order of preference. `part` is the row of the patch that it has been merged into, or its
# own. `size` is in pixels. The rest are those of a `Patch`, with NaN for `found` until it is confirmed.
_FACTS = ("before", "onset", "until", "found", "change", "dnbr", "decibels")
PATCH = np.dtype(
    [("event", "i8"), ("variable", "u1"), ("part", "i4"), ("size", "i4"), ("way", "i1")]
    + [(name, "f8") for name in _FACTS]
)
# One pixel's break, with the row of its `patch`. `onset` and `level` are as in `BREAK`.
MEMBER = np.dtype([("pixel", "i4"), ("patch", "i4"), ("onset", "i4"), ("level", "f4")])
_DAYS = 2**17  # more than any two onsets lie apart


@dataclass(frozen=True)
class Register:
    """An event's first patch is of the variable that leads it, and so is a part's."""

    patches: np.ndarray
    members: np.ndarray

    @classmethod
    def empty(cls) -> "Register":
        return cls(np.empty(0, PATCH), np.empty(0, MEMBER))

    @classmethod
    def of(cls, breaks: np.ndarray, events: Sequence[Event]) -> "Register":
        """One variable's."""
        rows: list[tuple[Any, ...]] = []
        members = np.empty(sum(len(part.members) for each in events for part in each.parts), MEMBER)
        filled = 0
        for event in events:
            first = breaks[event.parts[0].members.min()]
            name = int(first["onset"]) << 32 | int(first["pixel"])
            for patch in event.parts:
                own = members[filled : filled + len(patch.members)]
                for field in ("pixel", "onset", "level"):
                    own[field] = breaks[field][patch.members]
                own["patch"] = len(rows)
                filled += len(own)
                facts = (getattr(patch, each) for each in _FACTS)
                rows.append((name, 0, len(rows), len(patch.pixels), patch.way, *facts))
        return cls(np.array(rows, PATCH), members)

    @classmethod
    def read(cls, file: Part) -> "Register":
        return cls(file.read("patches"), file.read("members"))

    def __add__(self, other: "Register") -> "Register":
        patches = np.concatenate([self.patches, other.patches])
        members = np.concatenate([self.members, other.members])
        patches["part"][len(self.patches) :] += len(self.patches)
        members["patch"][len(self.members) :] += len(self.patches)
        return Register(patches, members)

    def only(self, chosen: Mask) -> "Register":
        """Some patches, among which must be those that they are merged into."""
        rows = (np.cumsum(chosen) - 1).astype(np.int32)
        patches = self.patches[chosen]
        members = self.members[chosen[self.members["patch"]]]
        patches["part"] = rows[patches["part"]]
        members["patch"] = rows[members["patch"]]
        return Register(patches, members)

    @property
    def confirmed(self) -> Mask:
        """For each patch."""
        return np.asarray(np.isfinite(self.patches["found"]))

    @property
    def leaders(self) -> np.ndarray:
        """For each patch, the first of its event."""
        _, first, events = np.unique(self.patches["event"], return_index=True, return_inverse=True)
        return np.asarray(self.patches[first[events]])


def merged(registers: Sequence[Register]) -> Register:
    """Of several variables, in order of preference. Each change of the ground is left in one event.

    Which way a variable went does not matter, since a clearing lowers an index and raises red.
    """
    if len(registers) == 1:
        return registers[0]
    held = Register.empty()
    for confirmed in (True, False):
        for variable, register in enumerate(registers):
            new = register.only(register.confirmed == confirmed)
            new.patches["variable"] = variable
            held = _with(held, new, variable)
    return held


def _with(held: Register, new: Register, variable: int) -> Register:
    """A patch that shares a break with a held one becomes part of it, and its event's others join that event.

    An unconfirmed one that would join a confirmed event waits, as it does among one variable's.
    """
    others = held.members[held.patches["variable"][held.members["patch"]] != variable]
    twins = _twins(new.members, others)
    shared = twins >= 0
    votes = held.patches["part"][others["patch"][twins[shared]]]
    voters = new.members["patch"][shared]
    events = new.patches["event"]
    mates = _commonest(votes, voters, np.arange(len(events)))
    homes = np.where(mates >= 0, mates, _commonest(votes, events[voters], events))

    both = held + Register(new.patches, new.members[~shared])
    added = both.patches[len(held.patches) :]
    added["part"][mates >= 0] = mates[mates >= 0]
    added["event"][homes >= 0] = held.patches["event"][homes[homes >= 0]]
    return both.only(both.confirmed | np.isnan(both.leaders["found"]))


def _twins(members: np.ndarray, others: np.ndarray) -> Integers:
    """For each, the index of the other of its pixel that is nearest in time. -1 if none is near."""
    if not len(others):
        return np.full(len(members), -1)
    ours, theirs = (each["pixel"].astype(np.int64) * _DAYS + each["onset"] for each in (members, others))
    order = np.argsort(theirs, kind="stable")
    after = np.searchsorted(theirs, ours, sorter=order)
    before, after = order[np.maximum(after - 1, 0)], order[np.minimum(after, len(order) - 1)]
    nearest = np.where(np.abs(theirs[before] - ours) <= np.abs(theirs[after] - ours), before, after)
    return np.where(np.abs(theirs[nearest] - ours) <= NEAR_DAYS, nearest, -1)


def _commonest(votes: Integers, groups: Integers, asked: Integers) -> Integers:
    """The vote that was cast most often in each group that is `asked` about, or -1 if none was."""
    names, numbers = np.unique(groups, return_inverse=True)
    choices = int(votes.max(initial=0)) + 1
    pairs, counts = np.unique(numbers * choices + votes, return_counts=True)
    group, vote = np.divmod(pairs[np.argsort(counts, kind="stable")], choices)
    best = dict(zip(names[group].tolist(), vote.tolist(), strict=True))
    return np.array([best.get(each, -1) for each in asked.tolist()], int)


def grouped(labels: Integers) -> dict[int, Integers]:
    """The indices that have each label.

    >>> {label: own.tolist() for label, own in grouped(np.array([7, 3, 7])).items()}
    {3: [1], 7: [0, 2]}
    """
    order = np.argsort(labels, kind="stable")
    names, starts = np.unique(labels[order], return_index=True)
    return dict(zip(names.tolist(), np.split(order, starts)[1:], strict=True))
