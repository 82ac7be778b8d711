"""What lies in a folder, in which a Zarr store counts as one file."""

import os
from collections.abc import Callable, Collection, Iterator
from pathlib import Path, PurePosixPath

from tilewatch.granules.formats import STORE


def walk(
    root: Path, unreadable: Callable[[OSError], object] | None = None, apart: Collection[Path] = ()
) -> Iterator[str]:
    """Paths from the root. Links are followed, but each folder is entered once, and none of those `apart`.

    A hidden folder is named, and not entered.
    """
    entered = {os.path.realpath(each) for each in apart}
    for folder, below, names in os.walk(root, onerror=unreadable, followlinks=True):
        if (real := os.path.realpath(folder)) in entered:
            below.clear()
            continue
        entered.add(real)
        names += [name for name in below if name.startswith(".") or name.lower().endswith(STORE)]
        below[:] = sorted(set(below) - {*names, "lost+found"})
        relative = PurePosixPath(folder).relative_to(root).as_posix()
        yield from (name if relative == "." else f"{relative}/{name}" for name in names)


def facts_of(path: str) -> tuple[int, int, int]:
    """The size, and the times of modification and of change: of a store, the sum and the latest.

    The change time shows a rewrite even where a copy has put the old modification time back.
    """
    status = os.stat(path)  # noqa: PTH116 (a Path takes longer to make than this)
    own = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    if not path.lower().endswith(STORE):
        return own
    inside = (facts_of(f"{folder}/{name}") for folder, _, names in os.walk(path) for name in names)
    sizes, modified, changed = zip(own, *inside, strict=True)
    return sum(sizes), max(modified), max(changed)
