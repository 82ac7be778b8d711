"""The `[indices]` table."""

import re
from collections.abc import Mapping

from tilewatch.compositing.formulas import own_index
from tilewatch.compositing.variables import WATCHABLE, Variable
from tilewatch.errors import InputError
from tilewatch.outputs import COMPOSITE
from tilewatchd.errors import ConfigError

# An index shares a composite's bands with these, and a cube's names.
_AXES = "x", "y", "time", "rpv_time", "year", "spatial_ref"
_TAKEN = {*WATCHABLE, *(each.name for each in COMPOSITE.bands), *_AXES}


def read_indices(table: Mapping[str, str]) -> dict[str, Variable]:
    """By their names in small letters."""
    indices: dict[str, Variable] = {}
    for key, formula in table.items():
        name = key.lower()
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,31}", name):
            raise ConfigError(f"indices.{key}: give a letter, then up to 31 letters, digits or underscores")
        if name in _TAKEN or name in indices or name.endswith(("_sd", "_flag", "_distance")):
            raise ConfigError(f"indices.{key}: that name is taken: choose another")
        try:
            indices[name] = own_index(name, formula)
        except InputError as error:
            raise ConfigError(f"indices.{key}: {error}") from error
    return indices
