"""The error tree. Each message names the cause and, where there is one, the remedy."""

import errno

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)  # the system's errors for a full disk, and for a quota


class TilewatchError(Exception):
    """Base of every error that tilewatch raises on purpose."""


class InputError(TilewatchError, ValueError):
    """An argument cannot be used."""


class GranuleError(TilewatchError):
    """A file cannot be read as the product it should be."""
