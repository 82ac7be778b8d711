"""HDF4-EOS files, read with pyhdf because rasterio's wheels cannot."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyhdf.SD import SD

from tilewatch.granules import hdfeos
from tilewatch.granules.grid import Window
from tilewatch.granules.layer import Contents, Layer

LOCK = threading.RLock()  # the HDF4 library is not thread-safe


@contextmanager
def open_hdf4(path: Path) -> Iterator[Contents]:
    with LOCK:
        file = SD(str(path))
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


def _attribute(file: SD, name: str) -> str:
    return str(getattr(file, name, ""))


def _original_name(file: SD) -> str:
    # Subsetting tools keep the granule's metadata under another name.
    return hdfeos.original_name(_attribute(file, "CoreMetadata.0") or _attribute(file, "OldCoreMetadata.0"))


def _read(file: SD, index: int, step: int, window: Window) -> NDArray[Any]:
    dataset = file.select(index)
    try:
        return np.asarray(
            dataset.get([axis.start for axis in window], [axis.stop - axis.start for axis in window])
        )
    finally:
        dataset.endaccess()
