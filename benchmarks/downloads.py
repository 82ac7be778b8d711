"""The bytes that the README's first run fetches, counted at the server, beside the blocks that it touches.

The place lies in two UTM zones, so each overpass is listed twice. The files are deflated COGs with blocks of
10 km, and hold the Romanian series, mirrored to fill them. Noise keeps the repeats from packing away.
"""

import tempfile
from pathlib import Path

import netCDF4
import numpy as np
from rasterio.warp import transform

from kit import real
from kit.catalogs import StacApi, source
from kit.granules import write_tiff
from kit.measuring import quiet, real_data
from kit.project import Project
from kit.servers import Reply, Web
from tilewatchd.config.starter import box_around

LON, LAT, KM = 0.09, 41.66, 3
CORNERS = {"30TYM": (699_960, 4_700_040), "31TBG": (199_980, 4_700_040)}
BLOCK = 10_240  # metres: 1,024 pixels of 10 m, or 512 of 20 m
REACH = 1_700  # metres from the middle that hold the tile, even where the other zone turns it
# Each asset's layer in the series, and its pixel in metres. The series has no SWIR at 10 m to thin.
LAYERS = {"B02": "B2", "B03": "B3", "B04": "B4", "B08": "B8", "B11": "B8", "B12": "B4", "SCL": "SCL"}
COARSE = ("B11", "B12", "SCL")
EVERY = 5  # of the dates, in order of cloudiness, which keeps the series' share of cloud
WHOLE = 10**8  # bytes that each file claims. Only the blocks around the place are made.


def series():
    with netCDF4.Dataset(next((real_data() / "s2-cube-romania").glob("*10m.nc"))) as file:
        file.set_auto_mask(False)
        cube = {name: file[name][:] for name in set(LAYERS.values())}
        days = [each.strftime("%Y-%m-%d") for each in netCDF4.num2date(file["time"][:], file["time"].units)]
    seen = np.isin(cube["SCL"], [4, 5, 6, 7, 11]).mean(axis=(1, 2))
    chosen = np.argsort(seen, kind="stable")[EVERY // 2 :: EVERY]
    for name, own in (("the series", seen), ("the dates taken", seen[chosen])):
        print(f"{name}: {len(own)} dates, {1 - own.mean():.0%} cloud, {(own == 0).mean():.0%} wholly cloudy")
    return {days[step]: {name: each[step] for name, each in cube.items()} for step in chosen}


def cog(path, values, square, shift, random):
    """The blocks that the tile touches, where the granule's corner is moved by `shift` metres."""
    crs, size = f"EPSG:326{square[:2]}", 20 if path.stem[-3:] in COARSE else 10
    (x,), (y,) = transform("EPSG:4326", crs, [LON], [LAT])
    left, top = CORNERS[square] + shift
    (west, east), (north, south) = (
        (np.array([-REACH, REACH]) + each) // BLOCK for each in (x - left, top - y)
    )
    height, width = (int((last - first + 1) * BLOCK / size) for first, last in ((north, south), (west, east)))
    values = values[:: size // 10, :: size // 10]
    # An empty block to the east keeps even one block from being taken for a strip.
    pixels = np.zeros((height, width + BLOCK // size), "uint8" if path.stem.endswith("SCL") else "uint16")
    pixels[:, :width] = np.pad(values, ((0, height - len(values)), (0, width - len(values))), "symmetric")
    if pixels.dtype == "uint16":
        pixels[:, :width] += random.integers(0, 32, (height, width), "uint16")
    layout = {"driver": "COG", "compress": "deflate", "predictor": 2, "blocksize": BLOCK // size}
    corner = left + west * BLOCK, top - north * BLOCK
    return write_tiff(path, pixels, *corner, size, crs, overviews="none", **layout)


def catalog(folder, images, anywhere):
    api, random = StacApi(Web, "sentinel-2-c1-l2a", page=100), np.random.default_rng(0)

    def serve(request, reply):
        if not request.path.startswith("/files/"):
            return reply
        first, last = map(int, request.headers["Range"].removeprefix("bytes=").split("-"))
        with (folder / request.path.removeprefix("/files/")).open("rb") as file:
            file.seek(first)
            content = file.read(last + 1 - first).ljust(last + 1 - first, b"\0")
        return Reply(content, 206, {"Content-Range": f"bytes {first}-{last}/{WHOLE}"})

    for day, layers in images.items():
        for square in CORNERS:
            name = f"S2A_MSIL2A_{day.replace('-', '')}T105031_N0214_R051_T{square}_20210101T000000"
            shift = 20 * random.integers(0, BLOCK // 20, 2) * anywhere
            for asset, layer in LAYERS.items():
                cog(folder / f"{name}-{asset}.tif", layers[layer], square, shift, random)
            files = {asset: (f"{name}-{asset}.tif", b"") for asset in LAYERS}
            api.add_item(name, day, files, **{"s2:processing_baseline": "02.14"})
            for asset in api.items[name]["assets"].values():
                del asset["file:size"], asset["file:checksum"]
    api.tamper = serve
    return api


def fetched(api, folder):
    """Megabytes and requests."""
    place = f"bbox = {list(box_around(LON, LAT, KM))}\nstart = 2015-01-01\n{real.only()}"
    tile = f'[tiles.t]\nsource = "s"\nproducts = ["sentinel-2-l2a"]\n{place}'
    tile += "screening.pixels = false"  # it takes time, and has no say in the downloads
    project = Project(folder).configure("[compute]\nworkers = 1", source("earth-search", api.url), tile)
    project.run()
    assert (len(project.dates()) * len(CORNERS), project.failures()) == (len(api.items), [])
    return api.server.sent / 1e6, len(api.downloads)


def main():
    quiet()
    images = series()
    for anywhere, name in ((False, "the README's place"), (True, "anywhere in the blocks")):
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            api = catalog(folder / "files", images, anywhere)
            megabytes, requests = fetched(api, folder / "project")
            api.server.close()
            touched = sum(each.stat().st_size for each in (folder / "files").iterdir()) / 1e6
        print(f"{name}: {megabytes:.0f} MB in {requests} requests, of {touched:.0f} MB in the blocks touched")


if __name__ == "__main__":
    main()
