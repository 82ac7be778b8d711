"""When something that failed is tried again."""

import random

_FIRST, _LONGEST = 60, 86_400


def retry_time(attempts: int, now: float, longest: float = _LONGEST) -> float:
    """After about a minute, then twice as long each time. The jitter keeps retries from coming in waves.

    >>> 120 <= retry_time(3, now=0) <= 240
    True
    """
    return now + min(_FIRST * 2.0 ** min(attempts - 1, 30), longest) * random.uniform(0.5, 1)
