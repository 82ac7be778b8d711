"""Downloads that are streamed, resumed when they break, and checked."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import requests

from tilewatch.granules.cog import Block, blocks_under
from tilewatch.granules.formats import HEAD, blaming, format_of
from tilewatch.granules.grid import Grid
from tilewatch.granules.jp2 import END, parts_up_to
from tilewatchd.errors import NOT_THERE, SourceError
from tilewatchd.sources.transport import TRIES, BrokenOff, Refused, Transport, public
from tilewatchd.store.granules import Asset

_HEADS = 2**14, 2**16  # bytes, which hold the header of a Sentinel-2 band, and of any usual COG
_NO_RANGES = (400, 416, 501)  # what servers answer that take no ranges, unless they send the whole file
_SPARE = 1.1  # times its share of a block is fetched for the top rows, since rows do not all pack alike
_SIDECARS = 10**7  # bytes: more than the metadata and pictures that a granule's size may count
_GAP = 2**15  # between blocks, that is cheaper to read than to ask around
_MOSTLY = 0.7  # of a file, from which on it is fetched whole, for the sake of its checksum
_AGAIN = "it will be downloaded again"


def download(transport: Transport, asset: Asset, target: Path, grids: Sequence[Grid]) -> None:
    """Of a COG or a JPEG 2000 file, only the blocks under `grids` are fetched, if the server takes ranges.

    The file then has holes where the rest would be.
    """
    try:
        _download(transport, asset, target, grids)
    except Refused as error:
        if error.status not in (404, 410):
            raise
        raise SourceError(f"{public(asset.href)} answered {error.status}: {NOT_THERE}") from None


def _download(transport: Transport, asset: Asset, target: Path, grids: Sequence[Grid]) -> None:
    target.touch()
    transfer, suffix = _Transfer(transport, asset, target), target.suffix.lower()
    if copy_window := {".tif": _copy_blocks, ".tiff": _copy_blocks, ".jp2": _copy_tiles}.get(suffix):
        try:
            transfer.copy(0, _HEADS[0])
        except Refused as error:
            if error.status not in _NO_RANGES:
                raise
        else:
            _check_kind(asset, target)
            if not transfer.whole and copy_window(transfer, grids) and not transfer.whole:
                return
    if not transfer.whole:
        transfer.copy(transfer.held, None)
    _check_kind(asset, target)
    _check_size(asset, target.stat().st_size)
    _check_granule_size(asset, target.stat().st_size)
    _check_sum(asset, target)


@dataclass
class _Transfer:
    transport: Transport
    asset: Asset
    target: Path
    size: int | None = None
    whole: bool = False
    held: int = 0  # bytes in one unbroken run from the file's start
    _edition: str | None = None
    _position: int = 0
    _restarted: bool = False  # from then on the file is one unbroken run of bytes, and wanted whole

    def copy(self, start: int, end: int | None) -> None:
        """Bring these bytes to their place. A server that takes no ranges sends the whole file instead."""
        self._position, failures, furthest = start, 0, start
        while True:
            end = None if self._restarted else end
            try:
                with self.transport.request(self.asset.href, headers=self._headers(end)) as response:
                    if self._write(response, end):
                        return
                fault: Exception = BrokenOff()
            except BrokenOff as error:
                fault = error
            # An attempt that got further than any before costs no try.
            failures, furthest = failures + (self._position <= furthest), max(furthest, self._position)
            if failures >= TRIES:
                raise self.transport.unreachable(self.asset.href, fault)
            self.transport.pause(failures)

    def read(self, start: int, end: int) -> bytes:
        if not self.whole and end > self.held:
            self.copy(max(start, self.held), end)
        with self.target.open("rb") as file:
            file.seek(start)
            return file.read(end - start)

    def put(self, start: int, content: bytes) -> None:
        """Bytes of our own, which a file that has come whole after all must not get."""
        if not self.whole:
            with self.target.open("r+b") as file:
                file.seek(start)
                file.write(content)

    def _headers(self, end: int | None) -> dict[str, str]:
        headers = {"Accept-Encoding": "identity"}
        if self._position or end:
            headers["Range"] = f"bytes={self._position}-{end - 1 if end else ''}"
            if self._edition:  # if the file has changed meanwhile, the server starts again
                headers["If-Range"] = self._edition
        return headers

    def _write(self, response: requests.Response, end: int | None) -> bool:
        """Whether all that was wanted has come."""
        tag = response.headers.get("ETag", "W/")
        edition = response.headers.get("Last-Modified") if tag.startswith("W/") else tag
        part = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
        if response.status_code == 206:
            if not part or int(part[1]) > self._position or self._edition not in (None, edition):
                raise SourceError(f"{self.asset.name}: the server sent another part or edition: {_AGAIN}")
            self._position, self.size = int(part[1]), int(part[2])
            _check_size(self.asset, self.size)
        else:
            self._position, self.held, self.size, part, self._restarted = 0, 0, None, None, True
        self._edition = edition
        with self.target.open("r+b") as file:
            if not part:
                file.truncate()
            file.seek(self._position)
            for chunk in self.transport.chunks(response):
                unbroken = self._position <= self.held
                self._position += file.write(chunk)
                self.held = max(self.held, self._position * unbroken)
                if self.asset.size is not None and self._position > self.asset.size:
                    _check_size(self.asset, self._position)
        self.whole = self.size is None or self.held >= self.size
        return self.size is None or self._position >= min(end or self.size, self.size)


def _copy_blocks(transfer: _Transfer, grids: Sequence[Grid]) -> bool:
    """False if it is the whole file that must be fetched."""
    if (blocks := blocks_under(transfer.target, grids)) is None:
        transfer.copy(transfer.held, _HEADS[1])
        if transfer.whole or (blocks := blocks_under(transfer.target, grids)) is None:
            return False
    tops = {each: cut for each in blocks if (cut := _end_of_top(each)) + _GAP < each.end}
    # GDAL checks the four bytes on either side of a block, where its own COGs repeat the size and the end.
    spans = [(each.start - 4, tops.get(each, each.end + 4)) for each in blocks]
    if not _copy_spans(transfer, spans):
        return False
    for block, cut in tops.items():
        _mend(transfer, block, cut)
    return True


def _end_of_top(block: Block) -> int:
    """Where a block's wanted rows are likely to end. A deflated stream also opens with a small table."""
    return block.start + round((block.end - block.start) * _SPARE * block.wanted / block.size) + 2**10


def _mend(transfer: _Transfer, block: Block, cut: int) -> None:
    """Make a block readable that has come as far as `cut`. If that was too little, more of it is fetched."""
    for further in ((cut + block.end) // 2, block.end + 4):
        if transfer.whole:
            return
        with transfer.target.open("rb") as file:
            file.seek(block.start)
            packed = block.from_top(file.read(cut - block.start))
        if packed:
            transfer.put(block.start, packed)
            return
        transfer.copy(cut, cut := further)


def _copy_tiles(transfer: _Transfer, grids: Sequence[Grid]) -> bool:
    """As `_copy_blocks`, for JPEG 2000. The other tiles keep their markers, for the reader to hop along."""
    parts = parts_up_to(transfer.target, grids, transfer.read)
    if parts is None or not _copy_spans(transfer, [(each.start, each.end) for each in parts if each.wanted]):
        return False
    for each in parts:
        if not each.wanted:
            transfer.put(each.start, each.marker)
    if parts:
        transfer.put(parts[-1].end, END)
    return True


def _copy_spans(transfer: _Transfer, wanted: Sequence[tuple[int, int]]) -> bool:
    """False, with nothing fetched, if they are most of the file."""
    spans: list[list[int]] = []
    for start, end in wanted:
        if spans and start <= spans[-1][1] + _GAP:
            spans[-1][1] = max(end, spans[-1][1])
        else:
            spans.append([start, end])
    if transfer.size is None or sum(end - start for start, end in spans) > _MOSTLY * transfer.size:
        return False
    with transfer.target.open("r+b") as file:
        file.truncate(transfer.size)
    for start, end in spans:
        if not transfer.whole and end > transfer.held:
            transfer.copy(max(start, transfer.held), end)
    return True


def _check_kind(asset: Asset, path: Path) -> None:
    with path.open("rb") as file, blaming(asset.name):
        format_of(file.read(HEAD))


def _check_size(asset: Asset, size: int) -> None:
    if asset.size not in (None, size):
        sent = f"only {size:,}" if size < (asset.size or 0) else "more"
        raise SourceError(f"{asset.name}: the catalog lists {asset.size:,} bytes, but {sent} came: {_AGAIN}")


def _check_granule_size(asset: Asset, size: int) -> None:
    """That figure is advisory. It counts against a file only where no sidecars could make up for the lack."""
    if asset.granule_size and asset.granule_size - size > max(size, _SIDECARS):
        listed = f"the catalog lists {asset.granule_size:,} bytes"
        raise SourceError(f"{asset.name}: {listed}, but only {size:,} came: {_AGAIN}")


def _check_sum(asset: Asset, path: Path) -> None:
    if asset.checksum:
        algorithm, expected = asset.checksum.split(":", 1)
        with path.open("rb") as file:
            if hashlib.file_digest(file, algorithm).hexdigest() != expected:
                raise SourceError(f"{asset.name}: its {algorithm} checksum is not the catalog's: {_AGAIN}")
