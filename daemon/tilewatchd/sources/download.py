"""Downloads that are streamed, resumed when they break, and checked."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import requests

from tilewatch.granules.cog import byte_spans
from tilewatch.granules.formats import blaming, format_of
from tilewatch.granules.grid import Grid
from tilewatchd.errors import SourceError
from tilewatchd.sources.transport import TRIES, BrokenOff, Transport
from tilewatchd.store.granules import Asset

_HEAD = 2**16  # bytes, which hold the header of any usual COG
_GAP = 2**15  # between blocks, that is cheaper to read than to ask around
_MOSTLY = 0.7  # of a file, from which on it is fetched whole, for the sake of its checksum
_AGAIN = "it will be downloaded again"


def download(transport: Transport, asset: Asset, target: Path, grids: Sequence[Grid]) -> None:
    """Of a COG, only the blocks under `grids` are fetched, into a file with holes where the rest would be."""
    target.touch()
    transfer = _Transfer(transport, asset, target)
    if target.suffix.lower() in (".tif", ".tiff"):
        transfer.copy(0, _HEAD)
        _check_kind(asset, target)
        if not transfer.whole and _copy_blocks(transfer, grids):
            return
    if not transfer.whole:
        transfer.copy(target.stat().st_size, None)
    _check_kind(asset, target)
    _check_size(asset, target.stat().st_size)
    _check_sum(asset, target)


@dataclass
class _Transfer:
    transport: Transport
    asset: Asset
    target: Path
    size: int | None = None
    whole: bool = False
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
            self._position, self.size, part, self._restarted = 0, None, None, True
        self._edition = edition
        with self.target.open("r+b") as file:
            if not part:
                file.truncate()
            file.seek(self._position)
            for chunk in self.transport.chunks(response):
                self._position += file.write(chunk)
                if self.asset.size is not None and self._position > self.asset.size:
                    _check_size(self.asset, self._position)
        self.whole = self.size is None or (
            self._position >= self.size and (end is None or self.size <= _HEAD)
        )
        return self.size is None or self._position >= min(end or self.size, self.size)


def _copy_blocks(transfer: _Transfer, grids: Sequence[Grid]) -> bool:
    """False if it is the whole file that must be fetched, or has been."""
    blocks = byte_spans(transfer.target, grids)
    if blocks is None or transfer.size is None:
        return False
    spans: list[list[int]] = []
    for start, end in blocks:
        if spans and start <= spans[-1][1] + _GAP:
            spans[-1][1] = max(end, spans[-1][1])
        else:
            spans.append([start, end])
    if sum(end - start for start, end in spans) > _MOSTLY * transfer.size:
        return False
    with transfer.target.open("r+b") as file:
        file.truncate(transfer.size)
    for start, end in spans:
        if not transfer.whole:
            transfer.copy(start, end)
    return not transfer.whole


def _check_kind(asset: Asset, path: Path) -> None:
    with path.open("rb") as file, blaming(asset.name):
        format_of(file.read(256))


def _check_size(asset: Asset, size: int) -> None:
    if asset.size not in (None, size):
        sent = f"only {size:,}" if size < (asset.size or 0) else "more"
        raise SourceError(f"{asset.name}: the catalog lists {asset.size:,} bytes, but {sent} came: {_AGAIN}")


def _check_sum(asset: Asset, path: Path) -> None:
    if asset.checksum:
        algorithm, expected = asset.checksum.split(":", 1)
        with path.open("rb") as file:
            if hashlib.file_digest(file, algorithm).hexdigest() != expected:
                raise SourceError(f"{asset.name}: its {algorithm} checksum is not the catalog's: {_AGAIN}")
