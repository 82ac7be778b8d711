"""The keys of a stage's results, and of images."""

import datetime as dt


class Key(str):
    """When, and then what about: "2021-06-02 MOD09GA", "2021 ndvi", "2021-06-02", or just "ndvi".

    It is a string because the ledger and JSON hold it as one, and sort it by time.

    >>> key = Key.of(dt.date(2021, 6, 2), "MOD09GA")
    >>> key.year, key.date, key.subject
    (2021, datetime.date(2021, 6, 2), 'MOD09GA')
    >>> Key("ndvi").year, Key("ndvi").subject
    (None, 'ndvi')
    """

    __slots__ = ()

    @classmethod
    def of(cls, when: dt.date | int | str, subject: str = "") -> "Key":
        """`when` is a day, a year, or a month as "2021-06"."""
        return cls(f"{when} {subject}" if subject else str(when))

    @property
    def year(self) -> int | None:
        return int(self[:4]) if self[:4].isdigit() else None

    @property
    def date(self) -> dt.date:
        """Only for a key that begins with a day."""
        return dt.date.fromisoformat(self[:10])

    @property
    def subject(self) -> str:
        return str(self) if self.year is None else self.partition(" ")[2]


WHOLE = Key("")  # of the one result of a stage that takes the tile as a whole
