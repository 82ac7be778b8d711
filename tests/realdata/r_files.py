"""R's saved objects, read without R."""

import warnings

import numpy as np
import rdata


class _WithoutFunctions(rdata.conversion.SimpleConverter):
    """Each raster has an empty function among its slots, on which rdata would fail."""

    def _convert_next(self, data):
        is_function = (
            isinstance(data, rdata.parser.RObject) and data.info.type == rdata.parser.RObjectType.CLO
        )
        return None if is_function else super()._convert_next(data)


def load(path):
    """The one object of an .rda, .RData or .Rds file. Objects of R's own classes come as their slots."""
    with warnings.catch_warnings(action="ignore"):  # of the classes that it has no constructor for
        saved = _WithoutFunctions().convert(rdata.parser.parse_file(path))
    return saved if path.suffix.lower() == ".rds" else next(iter(saved.values()))


def as_days(saved):
    """Dates that R keeps as text, or as days since 1970."""
    values = np.asarray(saved)
    return (
        values.astype("datetime64[D]")
        if values.dtype.kind in "OU"
        else values.astype(float).astype("datetime64[D]")
    )


def cube_of(raster):
    """A RasterStack or RasterBrick of the package raster: its (layer, row, column), and its layers' names."""
    layers = getattr(raster, "layers", [raster])
    values = np.column_stack(
        [np.ma.filled(np.ma.asarray(e.data.values).astype(float), np.nan) for e in layers]
    )
    values[np.isnan(values)] = np.nan  # R's NA is a NaN that signals
    names = [str(name) for each in layers for name in each.data.names]
    return values.T.reshape(-1, raster.nrows.item(), raster.ncols.item()), names


def bounds_of(raster):
    """West, south, east and north."""
    return tuple(getattr(raster.extent, name).item() for name in ("xmin", "ymin", "xmax", "ymax"))
