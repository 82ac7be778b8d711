"""Keeping the planner's memory of a tile from one run to the next, so that a start need not plan every year.

It is used only if the code, the settings and the ledger's results are what they were, and every result's file
is still there. Anything else, such as a kill or a damaged file, costs one slow start and no more.
"""

import hashlib
import io
import pickle
import sys
from collections import defaultdict
from dataclasses import is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import IO, Any

import tilewatch
import tilewatchd
from tilewatchd.log import log
from tilewatchd.planning.stage import View
from tilewatchd.planning.tracing import TRACED, Memory
from tilewatchd.store.results import Results
from tilewatchd.store.state import State, names_in

_PLAIN = {"builtins.range", "datetime.date", "pathlib.PosixPath", "pathlib._local.PosixPath"}
_SUM = 32  # the bytes of the checksum that the file begins with


@cache
def code_digest() -> str:
    """A plan may change with no new version of its stage, which speaks only for the stage's results."""
    files = (sorted(Path(each.__path__[0]).rglob("*.py")) for each in (tilewatch, tilewatchd))
    return hashlib.sha256(b"".join(path.read_bytes() for own in files for path in own)).hexdigest()


def keep_memory(state: State, tile: str, basis: str, memory: Memory) -> None:
    """`basis` is a digest of all that the memory holds for."""
    folders = defaultdict(list)
    for name in Results(state, tile).files():
        folder, _, own = name.rpartition("/")
        folders[f"{folder}/"].append(own)
    _Pickler(file := io.BytesIO(), state.folder).dump((dict(folders), memory))
    content = basis.encode() + file.getvalue()
    state.write_bytes(state.plans(tile), hashlib.sha256(content).digest() + content)


def kept_memory(state: State, tile: str, basis: str) -> Memory | None:
    try:
        checksum, content = (stored := state.plans(tile).read_bytes())[:_SUM], stored[_SUM:]
        if not content.startswith(basis.encode()) or checksum != hashlib.sha256(content).digest():
            return None
        folders, memory = _Unpickler(io.BytesIO(content[len(basis) :]), state.folder).load()
        whole = all(names_in(state.result_path(tile, each)).issuperset(own) for each, own in folders.items())
        return replace(memory, kept=True) if whole else None
    except OSError:
        return None
    except pickle.UnpicklingError as error:
        log.warning("the kept plans are refused, and every year is checked", tile=tile, reason=str(error))
        return None


def _in_state(name: str) -> Path:
    """Stands in the file for the state folder, which may move. `_Unpickler` puts the folder in its place."""
    raise pickle.UnpicklingError(f"{name} can be read only as part of a state")


class _Pickler(pickle.Pickler):
    def __init__(self, file: IO[bytes], folder: Path) -> None:
        super().__init__(file)
        self._folder = folder

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Path) and value.is_relative_to(self._folder):
            return _in_state, (str(value.relative_to(self._folder)),)
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    """It admits only traced functions and our own types of value, so that the file can run no other code."""

    def __init__(self, file: IO[bytes], folder: Path) -> None:
        super().__init__(file)
        self._folder = folder

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _in_state.__name__):
            return self._folder.joinpath
        if f"{module}.{name}" in _PLAIN:
            return super().find_class(module, name)
        if module.partition(".")[0] in ("tilewatch", "tilewatchd") and module in sys.modules:
            found = super().find_class(module, name)
            ours = isinstance(found, type) and found.__module__ == module
            if (ours and (is_dataclass(found) or issubclass(found, str | tuple))) or _is_traced(found):
                return found
        raise pickle.UnpicklingError(f"{module}.{name} has no place in them")


def _is_traced(found: object) -> bool:
    return found is View.observations or (callable(found) and found in TRACED)
