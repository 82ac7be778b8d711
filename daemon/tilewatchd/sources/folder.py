"""A folder that something else fills. It is never written to."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from tilewatch.granules.dates import date_in_path
from tilewatch.granules.folders import facts_of, walk
from tilewatch.granules.formats import STORE, may_hold_images, suffix_of
from tilewatch.granules.grid import Grid
from tilewatch.granules.grouping import FileGroup, edition, group_files, named_product, rivals
from tilewatch.granules.opening import holding_of
from tilewatch.granules.product import Product
from tilewatch.granules.scenes import Holding, scenes_in
from tilewatchd.config.sources import FolderSource
from tilewatchd.config.tiles import Tile
from tilewatchd.errors import SourceError, WorkerError
from tilewatchd.sources.source import Cursor, Found, Listing, Unread, listed_again
from tilewatchd.store.digests import digest
from tilewatchd.store.granules import Asset, Entry

_NAMED = 3  # of the unread files of each kind


class Folder:
    """`tiles` are all that it serves. `workers` open its files, since a damaged one can end a process."""

    def __init__(
        self,
        settings: FolderSource,
        tiles: Sequence[Tile],
        state_dir: Path,
        connections: int,
        workers: Executor,
    ) -> None:
        self.connections = connections
        self._root = settings.path
        self._tiles = tiles
        self._state_dir = state_dir
        self._workers = workers
        self._holdings: dict[tuple[str, str, str], Holding | None] = {}
        # What it held when it last had these `_contents`, by tile and product.
        self._contents = ""
        self._groups: dict[tuple[str, str], Sequence[FileGroup]] = {}
        self._unread: Sequence[Unread] = ()

    def list(self, tile: Tile, product: Product, since: Cursor | None, found: Found) -> Listing:
        unreadable: list[OSError] = []
        names = sorted(walk(self._root, unreadable.append, apart=[self._state_dir]))
        contents = digest([self._facts(name) for name in names])
        if contents != self._contents:
            self._sort([PurePosixPath(each) for each in names])
            self._contents = contents
        if since and since.contents == contents and not unreadable:
            return Listing(replace(since, unread=self._unread))
        groups = self._groups[tile.name, product.name]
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
        return Listing(Cursor(contents=contents, unread=self._unread))

    def still_has(self, tile: Tile, product: Product, entries: Sequence[Entry]) -> set[str]:
        return listed_again(self, tile, product) & {each.id for each in entries}

    def excludes(self, product: Product, entry: Entry) -> bool:
        paths = [PurePosixPath(each.href) for each in entry.assets if "://" not in each.href]
        return bool(paths) and not group_files(paths, product)

    def _sort(self, paths: Sequence[PurePosixPath]) -> None:
        self._groups = {
            (tile.name, name): scenes_in(paths, product, partial(self._peek, tile.name, product))
            for tile in self._tiles
            for name, product in tile.products.items()
        }
        read = {path for groups in self._groups.values() for each in groups for path in each.files}
        kinds = defaultdict(list)
        for path in sorted((e for e in paths if e not in read), key=lambda each: not may_hold_images(each)):
            kinds[_as_text(suffix_of(path)) if not path.name.startswith(".") else ""].append(path)
        self._unread = [
            Unread(suffix=suffix, count=len(own), names=[_as_text(str(each)) for each in own[:_NAMED]])
            for suffix, own in kinds.items()
        ]

    def _peek(self, tile: str, product: Product, group: FileGroup) -> Holding | None:
        key = tile, product.name, digest([self._facts(str(each)) for each in group.files])
        if key not in self._holdings:
            try:
                job = self._workers.submit(holding_of, [self._root / each for each in group.files], product)
                self._holdings[key] = job.result()
            except WorkerError:
                self._holdings[key] = None  # it will be set aside with the reason
        return self._holdings[key]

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
        name = _as_text(group.name)
        # A mask in a folder of masks may have its image's name.
        twins = len({each.name for each in group.files}) < len(group.files)
        assets = tuple(Asset(str(path), str(path) if twins else path.name) for path in group.files)
        date = date_in_path(group.files[0]) or date_in_path(PurePosixPath(self._root.name, "file"))
        # A file of any other kind may be a stack, with more dates than its name shows.
        one_day = product.built_in and not suffix_of(group.files[0]).startswith((".nc", STORE))
        return Entry(name, *edition(product, name), self._revision(assets), date, assets, one_day)

    def _revision(self, assets: Sequence[Asset]) -> str:
        return digest([self._facts(asset.href) for asset in assets])

    def _facts(self, name: str) -> tuple[str, int, int, int] | None:
        try:
            return name, *facts_of(f"{self._root}/{name}")
        except OSError:
            return None

    @contextmanager
    def fetch(self, entry: Entry, folder: Path, grids: Sequence[Grid]) -> Iterator[Sequence[Path]]:
        yield [self._root / asset.href for asset in entry.assets]
        if self._revision(entry.assets) != entry.revision:
            raise SourceError("it changed while it was being read: it will be taken up once it is whole")


def _as_text(name: str) -> str:
    """The ledger keeps text, and a file's name need not be valid text."""
    return os.fsencode(name).decode(errors="backslashreplace")
