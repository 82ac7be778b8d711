"""Read-only answers about the state, as plain data, which the command line and the dashboard share."""

import datetime as dt
from typing import Any

Report = dict[str, Any]


def as_time(seconds: float | None) -> str | None:
    return dt.datetime.fromtimestamp(seconds, dt.UTC).isoformat(timespec="seconds") if seconds else None
