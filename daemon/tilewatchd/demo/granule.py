"""Simulated looks as files: HDF4-EOS in MOD09GA's layout, cut to the landscape like an archive's subset."""

import datetime as dt
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from pyhdf.SD import SD, SDC

from tilewatch.granules.grid import LONLAT, Bounds, Grid, transformer
from tilewatch.granules.hdf4 import LOCK
from tilewatch.granules.modis import sinusoidal

# In tile h18v04, at 41.5 degrees north. Both are even, so that the 1 km grid nests.
_TOP, _LEFT = -10_010, 4
_TYPES = {"int16": SDC.INT16, "uint16": SDC.UINT16, "uint32": SDC.UINT32}
# The fill value, and the scale factor as real files give it: a divisor for one, a multiplier for another.
_ATTRIBUTES = {
    "sur_refl": (-28672, 10_000.0),
    "S": (-32767, 0.01),
    "state": (65535, None),
    "QC": (787410671, None),
}


def grid_of(shape: tuple[int, int]) -> Grid:
    return sinusoidal(2400).crop((slice(_TOP, _TOP + shape[0]), slice(_LEFT, _LEFT + shape[1])))


def box_inside(grid: Grid) -> Bounds:
    """A box of longitude and latitude that the grid covers wholly."""
    left, bottom, right, top = grid.bounds
    x, y = transformer(grid.wkt, LONLAT).transform([left, right], [top, bottom])
    return round(x[0] + 1e-4, 4), round(y[1] + 1e-4, 4), round(x[1] - 1e-4, 4), round(y[0] - 1e-4, 4)


def granule_name(product: str, day: dt.date, produced: dt.datetime) -> str:
    return f"{product}.A{day:%Y%j}.h18v04.061.{produced:%Y%j%H%M%S}"


def write_granule(path: Path, layers: Mapping[str, NDArray[Any]], grid: Grid) -> None:
    with LOCK:
        file = SD(str(path), SDC.WRITE | SDC.CREATE | SDC.TRUNC)
        try:
            setattr(file, "StructMetadata.0", _struct_metadata(grid))
            setattr(file, "CoreMetadata.0", f'OBJECT = LOCALGRANULEID\n  VALUE = "{path.name}"\nEND_OBJECT\n')
            file.comment = "Simulated by tilewatch. Not an observation."
            for name, values in layers.items():
                _write_layer(file, name, values, "500m" if values.shape == grid.shape else "1km")
        finally:
            file.end()


def _write_layer(file: SD, name: str, values: NDArray[Any], size: str) -> None:
    layer = file.create(name, _TYPES[values.dtype.name], values.shape)
    for axis, dimension in enumerate(("YDim", "XDim")):
        layer.dim(axis).setname(f"{dimension}:MODIS_Grid_{size}_2D")
    fill, scale = next(each for prefix, each in _ATTRIBUTES.items() if name.startswith(prefix))
    layer.setfillvalue(fill)
    if scale:
        layer.scale_factor = scale
    layer.setcompress(SDC.COMP_DEFLATE, 1)
    layer[:] = values
    layer.endaccess()


def _struct_metadata(grid: Grid) -> str:
    left, bottom, right, top = grid.bounds
    grids = "".join(
        f'\tGROUP=GRID_{number}\n\t\tGridName="MODIS_Grid_{size}_2D"\n'
        f"\t\tXDim={grid.width // step}\n\t\tYDim={grid.height // step}\n"
        f"\t\tUpperLeftPointMtrs=({left:.6f},{top:.6f})\n\t\tLowerRightMtrs=({right:.6f},{bottom:.6f})\n"
        "\t\tProjection=GCTP_SNSOID\n\t\tProjParams=(6371007.181000,0,0,0,0,0,0,0,0,0,0,0,0)\n"
        f"\t\tSphereCode=-1\n\tEND_GROUP=GRID_{number}\n"
        for number, size, step in ((1, "1km", 2), (2, "500m", 1))
    )
    return f"GROUP=GridStructure\n{grids}END_GROUP=GridStructure\nEND\n"
