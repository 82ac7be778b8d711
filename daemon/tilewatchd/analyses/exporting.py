"""A variable's series as one CF cube, in netCDF or Zarr. It is written a map at a time."""

import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from tilewatch.blocks import cells
from tilewatch.compositing.variables import WATCHABLE
from tilewatch.products import open_products
from tilewatchd.errors import ConfigError, StateError
from tilewatchd.store.state import sync

_SOURCE = "tilewatch export"  # the attribute by which an earlier export is known
_COMPANIONS = ("sd", "flag", "distance")
_CHUNK = 512  # pixels on a side, which makes a megabyte
_ENCODING: dict[str, dict[str, Any]] = {
    "time": {"units": "days since 1970-01-01", "calendar": "standard", "dtype": "int32"},
    # CF allows a coordinate no missing value.
    "x": {"_FillValue": None},
    "y": {"_FillValue": None},
}


def series_cube(folder: Path, variable: str, start: str | None, end: str | None) -> xr.Dataset:
    """The variable, with the bands that say how far to trust it. No pixel is read yet."""
    products, name = open_products(folder), variable.replace(".", "_")
    if name not in products:
        held = ", ".join(each for each in WATCHABLE if each.replace(".", "_") in products)
        raise StateError(
            f"{folder.name} has no maps of {variable}: add it to the tile's variables and run"
            + f", or choose from {held}" * bool(held)
        )
    if "rpv_time" in products[name].dims:
        others = [f"{name}_sd", f"{name.rpartition('_')[0]}_flag"]
    else:
        others = [each for suffix in _COMPANIONS if (each := f"{name}_{suffix}") in products]
        others = others or ["composite_flag"]
    cube = products[[name, *others]]
    cube = (cube.rename(rpv_time="time") if "rpv_time" in cube.dims else cube).sel(time=slice(start, end))
    if not cube.sizes["time"]:
        raise ConfigError(f"{folder.name} has no period between --start and --end: see `tilewatch status`")
    cube[name].attrs["ancillary_variables"] = " ".join(others)
    return cube.assign_attrs(title=f"{variable} of {folder.name}", source=_SOURCE)


def export_cube(cube: xr.Dataset, target: Path, progress: Callable[[int, int], None]) -> None:
    """The cube takes the target's place only when it is whole, and only if that is an earlier export."""
    if not (writer := {".nc": _netcdf, ".zarr": _zarr}.get(target.suffix.lower())):
        raise ConfigError(f"{target} should end in .nc or .zarr")
    try:
        _require_own(target)
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as folder:
            draft, dates = Path(folder, "new"), cube.sizes["time"]
            with writer(cube, draft) as arrays:
                for date in range(dates):
                    for name, array in arrays.items():
                        for window in cells(array.shape, 4 * _CHUNK):
                            array[date, *window] = cube[name].variable[date, *window].values
                    progress(date + 1, dates)
            for each in (draft, *draft.rglob("*")):
                sync(each)
            _require_own(target)  # again, as the writing may have taken minutes
            _replace(target, draft, Path(folder, "old"))
    except (OSError, RuntimeError) as error:  # netCDF reports a full disk as the second
        reason = getattr(error, "strerror", None) or error
        raise ConfigError(
            f"cannot write {target} ({reason}): check the free space and permissions"
        ) from error


def _replace(target: Path, draft: Path, aside: Path) -> None:
    """A folder cannot take another's place in one step."""
    try:
        if target.is_dir():
            target.rename(aside)
        draft.replace(target)
    finally:
        if aside.exists() and not target.exists():
            aside.rename(target)


def _require_own(target: Path) -> None:
    if target.is_symlink() or (target.exists() and not _is_export(target)):
        raise ConfigError(
            f"{target} is not just an earlier export, so it is left as it is: name another file"
        )


def _is_export(path: Path) -> bool:
    """Tools copy attributes into what they derive, so the variables must be those that were written too."""
    with suppress(OSError, ValueError, AttributeError):
        if path.is_dir():
            attributes = json.loads((path / ".zattrs").read_text())
            names = {each.name for each in path.iterdir()} - {".zattrs", ".zgroup", ".zmetadata"}
        else:
            with netCDF4.Dataset(path) as file:
                attributes, names = vars(file), {*file.variables, *file.groups}
        own = set(attributes.get("exported_variables", "").split())
        return bool(attributes.get("source") == _SOURCE and names == own)
    return False


def _frame(cube: xr.Dataset) -> xr.Dataset:
    """The cube without its maps."""
    names = " ".join(sorted(map(str, cube.variables)))
    return xr.Dataset(coords=cube.coords, attrs=cube.attrs | {"exported_variables": names}).reset_coords()


def _layout(cube: xr.Dataset) -> Iterator[tuple[str, tuple[int, ...], dict[str, Any]]]:
    """Each variable's name, chunks and attributes."""
    chunks = 1, min(cube.sizes["y"], _CHUNK), min(cube.sizes["x"], _CHUNK)
    for name, each in cube.data_vars.items():
        yield str(name), chunks, each.attrs | {"coordinates": "spatial_ref"}


@contextmanager
def _netcdf(cube: xr.Dataset, path: Path) -> Iterator[dict[str, Any]]:
    _frame(cube).to_netcdf(path, engine="netcdf4", encoding=_ENCODING)
    with netCDF4.Dataset(path, "a") as file:
        arrays = {}
        for name, chunks, attributes in _layout(cube):
            # Higher levels take much longer, and gain little on floats.
            arrays[name] = file.createVariable(
                name, "f4", ("time", "y", "x"), "zlib", complevel=1, chunksizes=chunks, fill_value=np.nan
            )
            arrays[name].setncatts(attributes)
            arrays[name].set_var_chunk_cache(size=4 * _CHUNK**2)  # a chunk is never returned to
        yield arrays


@contextmanager
def _zarr(cube: xr.Dataset, path: Path) -> Iterator[dict[str, Any]]:
    """Zarr's format 2, which more programs read than its successor."""
    import zarr

    _frame(cube).to_zarr(path, zarr_format=2, consolidated=False, encoding=_ENCODING)
    group = zarr.open_group(path, mode="r+", zarr_format=2)
    yield {
        name: group.create_array(
            name,
            shape=cube[name].shape,
            chunks=chunks,
            dtype="float32",
            fill_value=np.nan,
            attributes={key: np.asarray(value).tolist() for key, value in attributes.items()}
            | {"_ARRAY_DIMENSIONS": ["time", "y", "x"]},
        )
        for name, chunks, attributes in _layout(cube)
    }
    zarr.consolidate_metadata(path, zarr_format=2)
