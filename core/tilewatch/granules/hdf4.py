"""HDF4-EOS files, read with pyhdf because rasterio's wheels cannot."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.blocks import Window, shape_of
from tilewatch.errors import GranuleError
from tilewatch.granules import hdfeos
from tilewatch.granules.layer import Contents, Layer

LOCK = threading.RLock()  # the HDF4 library is not thread-safe
_REFUSED: dict[tuple[int, ...], str] = {}
_HOW_TO_GET_IT = (
    "it is HDF4, which needs pyhdf, and that has no wheel for this machine: install a C compiler and the HDF4"
    " library (on Debian, `apt install gcc libhdf4-dev`), and then run `pip install pyhdf`"
)

SD = Any  # pyhdf's open file


@contextmanager
def _pyhdf_errors() -> Iterator[None]:
    """As those of any other library, so that no caller needs pyhdf."""
    try:
        from pyhdf.error import HDF4Error
    except ImportError:
        raise GranuleError(_HOW_TO_GET_IT) from None
    try:
        yield
    except HDF4Error as error:
        raise OSError(str(error)) from error


@contextmanager
def open_hdf4(path: Path) -> Iterator[Contents]:
    with LOCK, _pyhdf_errors(), tempfile.TemporaryDirectory() as folder:
        file = _open(path, Path(folder, "granule.hdf"))
        try:
            grids = hdfeos.grids_by_shape(_attribute(file, "StructMetadata.0"))
            layers = [
                Layer((name,), grids[shape], partial(_read, file, index))
                for name, (_, shape, _, index) in file.datasets().items()
                if shape in grids
            ]
            yield Contents(layers, partial(_original_name, file))
        finally:
            file.end()


def _open(path: Path, link: Path) -> SD:
    """HDF4 keeps hold of a file that it fails to open, and takes it for any later one of the same name.

    So it is given each file under a name of its own, and is not given the same bad file twice.
    """
    from pyhdf.error import HDF4Error
    from pyhdf.SD import SD

    status = path.stat()
    identity = status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns
    if identity not in _REFUSED:
        link.symlink_to(path.absolute())
        try:
            return SD(str(link))
        except HDF4Error as error:
            _REFUSED[identity] = str(error)
    raise HDF4Error(_REFUSED[identity])


def _attribute(file: SD, name: str) -> str:
    return str(getattr(file, name, ""))


def _original_name(file: SD) -> str:
    # Subsetting tools keep the granule's metadata under another name.
    return hdfeos.original_name(_attribute(file, "CoreMetadata.0") or _attribute(file, "OldCoreMetadata.0"))


def _read(file: SD, index: int, step: int, window: Window) -> NDArray[Any]:
    starts = [axis.start for axis in window]
    with _pyhdf_errors():
        dataset = file.select(index)
        try:
            return np.asarray(dataset.get(starts, list(shape_of(window))))
        finally:
            dataset.endaccess()
