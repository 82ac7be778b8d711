"""Built-in layers that a tool has turned into floats, with or without applying their scale."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilewatch.errors import GranuleError
from tilewatch.granules.layer import Layer
from tilewatch.granules.product import Band

_LARGEST_STORED = 65535


def as_exported(band: Band, values: NDArray[Any], layer: Layer) -> Band:
    """The band as it describes these floats, which hold no NaN or stated fill.

    Only the values can tell: tools keep or drop the scale attribute whether or not they applied it.
    """
    if band.scale is None or band.offset is None or band.valid is None or band.fill is None:
        return band
    low, high, fill, largest = (
        each * band.scale + band.offset for each in (*band.valid, band.fill, _LARGEST_STORED)
    )
    # Half a step of slack keeps the range's own ends, however they were rounded.
    physical = low - band.scale / 2, high + band.scale / 2
    fractions = values[values != np.rint(values)]
    if fractions.size == 0:
        scaled = _inside(values, physical).sum() > _inside(values, band.valid).sum()
    else:
        scaled = np.abs(fractions).max() <= largest
        if scaled and np.ptp(fractions) > 0 and not _inside(values, physical).any():
            raise GranuleError(
                f"{layer.names[0]} holds neither the product's own numbers nor physical values"
                f" from {low:g} to {high:g}: export it unscaled, or describe it as a product of your own"
            )
    return replace(band, scale=1, offset=0, fill=fill, valid=physical) if scaled else band


def _inside(values: NDArray[Any], limits: tuple[float, float]) -> NDArray[Any]:
    return (values >= limits[0]) & (values <= limits[1])


def check_codes(values: NDArray[Any], layer: Layer) -> None:
    if values.dtype.kind == "f" and (np.abs(values - np.rint(values)) > 0).any():
        raise GranuleError(
            f"the QA layer {layer.names[0]} holds fractions: export it unscaled, and by nearest neighbour"
        )
