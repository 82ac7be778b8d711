"""Downloads that are streamed, resumed when they break, and checked."""

import hashlib
import re
from pathlib import Path

import requests

from tilewatch.granules.formats import blaming, format_of
from tilewatchd.errors import SourceError
from tilewatchd.sources.transport import TRIES, Transport
from tilewatchd.store.granules import Asset

_CHUNK = 2**16


def download(transport: Transport, asset: Asset, target: Path) -> None:
    edition, failures = None, 0
    target.touch()
    while True:
        had = target.stat().st_size
        headers = {"Accept-Encoding": "identity"}
        if had:
            # If the file has changed meanwhile, If-Range makes the server start again.
            headers |= {"Range": f"bytes={had}-"} | ({"If-Range": edition} if edition else {})
        try:
            with transport.request(asset.href, headers=headers, stream=True) as response:
                tag = response.headers.get("ETag", "W/")
                edition = response.headers.get("Last-Modified") if tag.startswith("W/") else tag
                _append(transport, response, asset, target)
            break
        except requests.RequestException as error:
            # An attempt that got further than the one before costs no try.
            failures += target.stat().st_size <= had
            if failures >= TRIES:
                raise transport.unreachable(asset.href, error) from None
            transport.pause(failures)
    _check(asset, target)


def _append(transport: Transport, response: requests.Response, asset: Asset, target: Path) -> None:
    resumed = re.match(r"bytes (\d+)-", response.headers.get("Content-Range", ""))
    with target.open("r+b") as file:
        file.truncate(file.seek(int(resumed[1]) if resumed and response.status_code == 206 else 0))
        for chunk in response.iter_content(_CHUNK):
            transport.check_stop()
            file.write(chunk)
            if asset.size is not None and file.tell() > asset.size:
                return  # enough to fail the check, and no reason to fill the disk


def _check(asset: Asset, path: Path) -> None:
    remedy = "it will be downloaded again"
    with path.open("rb") as file:
        with blaming(asset.name):
            format_of(file.read(256))
        if asset.size is not None and (size := path.stat().st_size) != asset.size:
            sent = f"only {size:,}" if size < asset.size else "more"
            raise SourceError(
                f"{asset.name}: the catalog lists {asset.size:,} bytes, but {sent} came: {remedy}"
            )
        if asset.checksum:
            algorithm, expected = asset.checksum.split(":")
            file.seek(0)
            if hashlib.file_digest(file, algorithm).hexdigest() != expected:
                raise SourceError(f"{asset.name}: its {algorithm} checksum is not the catalog's: {remedy}")
