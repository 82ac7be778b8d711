"""Downloading a set's files with pooch, and checking what is made of them."""

import csv
import hashlib
import lzma
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path, PurePosixPath

import netCDF4
import numpy as np
import pooch
import rasterio

from realdata import DOWNLOADS, conversions

LIST = Path(__file__).with_name("sets.toml")
_GITHUB = "https://raw.githubusercontent.com"


class Failure(Exception):
    pass


def listed_sets():
    return tomllib.loads(LIST.read_text())


def fetch_set(name, listed, folder, mirror=None):
    """Into FOLDER/data/NAME. A set that has no `convert` is its files as they are."""
    files = {
        path: _download(source, path, checksum, folder / DOWNLOADS, mirror)
        for source in listed["from"]
        for path, checksum in source["files"].items()
    }
    out = folder / "data" / name
    out.mkdir(parents=True, exist_ok=True)
    try:
        getattr(conversions, listed.get("convert", "copy"))(files, out)
    except (LookupError, AttributeError, ValueError, TypeError) as error:
        raise Failure(f"its files are not laid out as expected ({error!r}): please report that") from error
    made = listed.get("values", {})
    if differing := [file for file, own in made.items() if fingerprint(out / file) != own]:
        raise Failure(
            f"{', '.join(differing)} in {out} can be used, but the published figures were measured on other"
            " values: please report that"
        )


def place_of(source, path):
    """A file's, among the downloads and on a mirror."""
    origin = source.get("package") or f"{source['repository']}/{source['commit']}"
    return str(PurePosixPath(origin, source.get("folder", ""), path))


def _download(source, path, checksum, downloads, mirror):
    place = place_of(source, path)
    by_pip = "package" in source and not mirror
    address = source["package"] if by_pip else f"{(mirror or _GITHUB).rstrip('/')}/{place}"
    target = downloads / place
    try:
        pooch.retrieve(
            address, checksum or None, target.name, target.parent, downloader=_pip if by_pip else None
        )
    except (OSError, subprocess.CalledProcessError) as error:
        raise Failure(
            f"{address} cannot be fetched ({error}): check the network, and run this again"
        ) from error
    except ValueError as error:
        raise Failure(f"{address} does not have its listed checksum: run this again, or report it") from error
    return target


def _pip(requirement, target, _):
    """From whichever index pip is set up to use. Only a wheel is taken, so none of its code is run."""
    with tempfile.TemporaryDirectory() as folder:
        options = "--quiet", "--no-deps", "--only-binary", ":all:", "--dest", folder
        subprocess.run([sys.executable, "-m", "pip", "download", *options, requirement], check=True)
        shutil.move(next(Path(folder).iterdir()), target)


def fingerprint(path):
    """Of the values that the benchmarks read, since a file's bytes depend on the libraries that wrote it."""
    digest = hashlib.sha256()
    for part in {".tif": _of_raster, ".nc": _of_netcdf}.get(path.suffix, _of_table)(path):
        digest.update(
            part.encode() if isinstance(part, str) else np.nan_to_num(part, nan=-1e9).astype("<f8").tobytes()
        )
    return digest.hexdigest()[:32]


def _of_raster(path):
    with rasterio.open(path) as file:
        return [*file.descriptions, file.read()]


def _of_netcdf(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return [each[:] for name, each in sorted(file.variables.items()) if each.ndim > 1 or name == "time"]


def _of_table(path):
    with (lzma.open if path.suffix == ".xz" else open)(path, "rt") as file:
        rows = ([row[name] for name in conversions.COLUMNS if name in row] for row in csv.DictReader(file))
        return sorted(",".join(row) + "\n" for row in rows)
