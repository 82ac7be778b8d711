"""A folder that something else fills. It is never written to."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from tilewatch.granules.dates import date_in_path
from tilewatch.granules.grid import Grid
from tilewatch.granules.grouping import FileGroup, edition, group_files, named_product, rivals
from tilewatch.granules.product import Product
from tilewatchd.config.sources import FolderSource
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import SourceError
from tilewatchd.sources.source import Cursor, Found, Listing, listed_again
from tilewatchd.store.digests import digest
from tilewatchd.store.granules import Asset, Entry


class Folder:
    def __init__(self, settings: FolderSource, state_dir: Path, connections: int) -> None:
        self.connections = connections
        self._root, self._state_dir = settings.path, state_dir

    def list(self, tile: Tile, product: Product, since: Cursor | None, found: Found) -> Listing:
        unreadable: list[OSError] = []
        names = sorted(self._walk(unreadable.append))
        contents = digest([self._facts(name) for name in names])
        if since and since.contents == contents and not unreadable:
            return Listing(since)
        groups = group_files(map(PurePosixPath, names), product)
        owners = {each: self._owners(each, tile, product) for each in groups}
        found([self._entry(each, product) for each in groups if owners[each] == [product.name]])
        if unreadable:
            error = unreadable[0]
            raise SourceError(f"cannot list {error.filename} ({error.strerror}): check the path, or mount it")
        for group, own in owners.items():
            if len(own) > 1:
                raise SourceError(
                    f"{group.name} could be {' or '.join(own)}: put the product's name in its folder's name"
                )
        return Listing(Cursor(contents=contents))

    def still_has(self, tile: Tile, product: Product, entries: Sequence[Entry]) -> set[str]:
        return listed_again(self, tile, product) & {each.id for each in entries}

    def excludes(self, product: Product, entry: Entry) -> bool:
        paths = [PurePosixPath(each.href) for each in entry.assets if "://" not in each.href]
        return bool(paths) and not group_files(paths, product)

    def _walk(self, unreadable: Callable[[OSError], None]) -> Iterator[str]:
        # Links are followed, but each folder is entered once, and our own products are not granules.
        entered = {os.path.realpath(self._state_dir)}
        for folder, below, names in os.walk(self._root, onerror=unreadable, followlinks=True):
            if (real := os.path.realpath(folder)) in entered:
                below.clear()
                continue
            entered.add(real)
            below[:] = sorted(name for name in below if not name.startswith(".") and name != "lost+found")
            relative = PurePosixPath(folder).relative_to(self._root).as_posix()
            yield from (name if relative == "." else f"{relative}/{name}" for name in names)

    def _owners(self, group: FileGroup, tile: Tile, product: Product) -> Sequence[str]:
        """Terra's layers are named like Aqua's. Where no path tells them apart, the tile's first has them."""
        named = named_product(PurePosixPath(self._root, group.files[0]))
        twins = [name for name, each in tile.products.items() if each.family == product.family]
        if named in twins:
            return [named]
        others = rivals(group, product, tile.products.values())
        if named in others:
            return [named]
        return [product.name, *others] if others else [twins[0]]

    def _entry(self, group: FileGroup, product: Product) -> Entry:
        # The ledger keeps text, and a file's name need not be valid text.
        name = os.fsencode(group.name).decode(errors="backslashreplace")
        assets = tuple(Asset(str(path), path.name) for path in group.files)
        date = date_in_path(group.files[0]) or date_in_path(PurePosixPath(self._root.name, "file"))
        # A file of any other kind may be a stack, with more dates than its name shows.
        one_day = product.built_in and not group.files[0].suffix.lower().startswith(".nc")
        return Entry(name, *edition(product, name), self._revision(assets), date, assets, one_day)

    def _revision(self, assets: Sequence[Asset]) -> str:
        return digest([self._facts(asset.href) for asset in assets])

    def _facts(self, name: str) -> tuple[str, int, int, int] | None:
        """The change time shows a rewrite even where a copy has put the old modification time back."""
        try:
            status = os.stat(f"{self._root}/{name}")  # noqa: PTH116 (a Path takes longer to make than this)
        except OSError:
            return None
        return name, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    @contextmanager
    def fetch(self, entry: Entry, folder: Path, grids: Sequence[Grid]) -> Iterator[Sequence[Path]]:
        yield [self._root / asset.href for asset in entry.assets]
        if self._revision(entry.assets) != entry.revision:
            raise SourceError("it changed while it was being read: it will be taken up once it is whole")
