"""The order of preference among a day's granules. The mosaic and the intake must agree on it."""

from collections.abc import Iterable
from dataclasses import dataclass

from tilewatch.granules.overpasses import Overpass, named_overpass, named_zone
from tilewatchd.store.granules import Entry


@dataclass(frozen=True)
class Candidate:
    """A granule, as far as its listing decides its place in the order."""

    id: str
    slot: str
    version: str
    stated_zone: int | None

    @classmethod
    def of(cls, entry: Entry) -> "Candidate":
        return cls(entry.id, entry.slot, entry.version, entry.zone)

    @property
    def overpass(self) -> Overpass | None:
        return named_overpass(self.slot) or named_overpass(self.id)

    def rank(self, zone: int | None) -> tuple[bool, str, tuple[int, ...], str]:
        """Lowest for the one to prefer: in the tile's own UTM zone, then by name, a newer edition first."""
        own = named_zone(self.slot) or named_zone(self.id) or self.stated_zone
        newest_first = (*(-ord(each) for each in self.version), 0)
        return bool(zone) and own != zone, self.slot, newest_first, self.id

    def repeats(self, other: "Candidate") -> bool:
        """Whether the two are cut from one overpass."""
        own, others = self.overpass, other.overpass
        return bool(own and others and own.is_same(others))


def overpass_numbers(ranked: Iterable[Candidate]) -> tuple[int, ...]:
    """For each granule, the position of the first that is of the same overpass."""
    every = list(ranked)
    return tuple(next((i for i, e in enumerate(every) if e.repeats(own)), n) for n, own in enumerate(every))
