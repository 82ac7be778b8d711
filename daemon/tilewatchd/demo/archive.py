"""The simulated archive: HDF4-EOS files in MOD09GA's layout, and a catalog like NASA's CMR on loopback."""

import datetime as dt
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import netCDF4
from numpy.typing import NDArray

from tilewatch.granules import hdf4, netcdf
from tilewatch.granules.grid import LONLAT, Bounds, Grid, transformer
from tilewatch.granules.modis import sinusoidal

# In tile h18v04, at 41.5 degrees north. Both are even, so that the 1 km grid nests.
_TOP, _LEFT = -10_010, 4
_SIMULATED = "Simulated by tilewatch. Not an observation."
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


def write_granule(path: Path, layers: Mapping[str, NDArray[Any]], grid: Grid, deflated: bool = True) -> None:
    """As HDF4, or on a machine without pyhdf, as HDF5 with the same layers."""
    if not find_spec("pyhdf"):
        return _write_hdf5(path, layers, grid)
    from pyhdf.SD import SD, SDC

    with hdf4.LOCK:
        file = SD(str(path), SDC.WRITE | SDC.CREATE | SDC.TRUNC)
        try:
            setattr(file, "StructMetadata.0", _struct_metadata(grid))
            setattr(file, "CoreMetadata.0", f'OBJECT = LOCALGRANULEID\n  VALUE = "{path.name}"\nEND_OBJECT\n')
            file.comment = _SIMULATED
            for name, values in layers.items():
                _write_layer(file, name, values, "500m" if values.shape == grid.shape else "1km", deflated)
        finally:
            file.end()


def _write_hdf5(path: Path, layers: Mapping[str, NDArray[Any]], grid: Grid) -> None:
    with netcdf.LOCK, netCDF4.Dataset(path, "w") as file:
        file.comment = _SIMULATED
        file.createVariable("StructMetadata.0", str)[...] = _struct_metadata(grid)
        for name, values in layers.items():
            axes = [file.createDimension(f"{name}_{axis}", size) for axis, size in enumerate(values.shape)]
            file.createVariable(name, values.dtype, axes)[:] = values


def _write_layer(file: hdf4.SD, name: str, values: NDArray[Any], size: str, deflated: bool) -> None:
    from pyhdf.SD import SDC

    layer = file.create(name, getattr(SDC, values.dtype.name.upper()), values.shape)
    for axis, dimension in enumerate(("YDim", "XDim")):
        layer.dim(axis).setname(f"{dimension}:MODIS_Grid_{size}_2D")
    fill, scale = next(each for prefix, each in _ATTRIBUTES.items() if name.startswith(prefix))
    layer.setfillvalue(fill)
    if scale:
        layer.scale_factor = scale
    if deflated:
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


@dataclass(frozen=True)
class Holding:
    name: str
    date: dt.date
    revised: dt.datetime
    content: Callable[[], bytes]


class Archive(ThreadingHTTPServer):
    def __init__(self, holdings: Callable[[], Sequence[Holding]], port: int = 0) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.holdings = holdings
        self.url = f"http://127.0.0.1:{self.server_port}"

    def search(self, query: dict[str, str], after: str) -> tuple[list[Holding], int]:
        """A page, and the number of hits."""
        first, _, last = query.get("temporal", "").partition(",")
        hits = sorted(
            (
                each
                for each in self.holdings()
                if each.name.startswith(f"{query.get('short_name')}.")
                and first[:10] <= str(each.date) <= (last[:10] or "9999")
                and _stamp(each.revised) >= query.get("updated_since", "")
            ),
            key=_position,
        )
        return [each for each in hits if _position(each) > after][: int(query.get("page_size", 10))], len(
            hits
        )

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that stops halfway is no news."""


def _stamp(time: dt.datetime) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ")


def _position(holding: Holding) -> str:
    return json.dumps([_stamp(holding.revised), holding.name])


class _Handler(BaseHTTPRequestHandler):
    server: Archive
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        address = urlsplit(self.path)
        if address.path == "/search/granules.umm_json":
            page, hits = self.server.search(
                dict(parse_qsl(address.query)), self.headers["CMR-Search-After"] or ""
            )
            headers = {"CMR-Hits": str(hits)} | ({"CMR-Search-After": _position(page[-1])} if page else {})
            self._send(
                json.dumps({"hits": hits, "items": [self._item(each) for each in page]}).encode(), headers
            )
            return
        name = address.path.removeprefix("/data/").removesuffix(".hdf")
        if holding := next((each for each in self.server.holdings() if each.name == name), None):
            self._send(holding.content(), {})
        else:
            self.send_error(404)

    def _item(self, holding: Holding) -> dict[str, Any]:
        return {
            "meta": {"revision-id": 1, "revision-date": _stamp(holding.revised)},
            "umm": {
                "GranuleUR": holding.name,
                "TemporalExtent": {"RangeDateTime": {"BeginningDateTime": f"{holding.date}T00:00:00.000Z"}},
                "RelatedUrls": [{"URL": f"{self.server.url}/data/{holding.name}.hdf", "Type": "GET DATA"}],
            },
        }

    def _send(self, body: bytes, headers: dict[str, str]) -> None:
        self.send_response(200)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """The daemon's log tells the story."""
