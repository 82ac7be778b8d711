"""The text metadata of HDF-EOS files, which holds their grids and their identity."""

import re

from tilewatch.errors import GranuleError
from tilewatch.granules.grid import SINUSOIDAL, Grid

_GRID = re.compile(
    r"XDim=(\d+)\s+YDim=(\d+)\s+UpperLeftPointMtrs=\((.+?),(.+?)\)\s+LowerRightMtrs=\((.+?),(.+?)\)\s+Projection=(\w+)"
)


def grids_by_shape(struct_metadata: str) -> dict[tuple[int, ...], Grid]:
    """The corners come from here and not from the tile's number, because subsets keep their parent's name."""
    grids: dict[tuple[int, ...], Grid] = {}
    for *numbers, projection in _GRID.findall(struct_metadata):
        if not projection.endswith("SNSOID"):
            raise GranuleError(f"its projection is {projection}, not sinusoidal: export it as GeoTIFF")
        width, height = map(int, numbers[:2])
        left, top, right, bottom = map(float, numbers[2:])
        grids[height, width] = Grid(
            SINUSOIDAL, left, top, (right - left) / width, (top - bottom) / height, height, width
        )
    if not grids:
        raise GranuleError("it has no HDF-EOS grid: use the archive's original file, or export it as GeoTIFF")
    return grids


def original_name(core_metadata: str) -> str:
    """The name under which the archive published the file, or an empty string."""
    match = re.search(r'LOCALGRANULEID.*?VALUE\s*=\s*"(.*?)"', core_metadata, re.DOTALL)
    return match[1] if match else ""
