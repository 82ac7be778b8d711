"""Draws the tutorial's pictures again, from a run of examples/sentinel-2-netcdf.toml on the Romanian cube.

Run it with tilewatch installed, and with TILEWATCH_SHARED naming the folder that holds data/s2-cube-romania.
It reads results only as a user can: from commands, product files and the dashboard.
"""

import io
import json
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import rasterio
import requests
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image
from rasterio.warp import transform_geom
from urllib3 import Retry

DOCS = Path(__file__).parent
TILEWATCH = [sys.executable, "-m", "tilewatchd"]
TILE = "romania"
YEAR = "2019"  # of the felling that the tutorial follows
BEFORE, AFTER = "2018-07-01", "2019-07-01"  # cloudless days on either side of it
WHITE = 0.12  # the reflectance that is drawn as white: forest is dark


def tilewatch(folder, *words):
    return subprocess.run([*TILEWATCH, *words], cwd=folder, stdout=subprocess.PIPE, check=True).stdout


def true_colour(folder, day):
    with netCDF4.Dataset(next(folder.glob("data/s2-cube-romania/*10m.nc"))) as file:
        days = [each.strftime("%Y-%m-%d") for each in netCDF4.num2date(file["time"][:], file["time"].units)]
        bands = [file[name][days.index(day)].filled(0) / 10_000 for name in ("B4", "B3", "B2")]
    return np.clip(np.dstack(bands) / WHITE, 0, 1) ** 0.8


def read_band(path, name):
    with rasterio.open(path) as file:
        return file.read(file.descriptions.index(name) + 1)


def panels(count, height):
    figure = Figure((8, height), layout="constrained")
    return figure, figure.subplots(1, count, subplot_kw={"xticks": [], "yticks": []})


def draw_verdicts(folder):
    """The clearest accepted and rejected images of one summer, and the least cloudy of the too cloudy."""
    images = json.loads(tilewatch(folder, "images", TILE, "--json"))
    summer = [each for each in images if "2018-06" < each["date"] < "2018-09"]
    figure, row = panels(3, 3.1)
    for axes, verdict in zip(row, ("accepted", "rejected", "too_cloudy"), strict=True):
        own = (each for each in summer if each["verdict"] == verdict)
        image = max(own, key=lambda each: each["valid_fraction"])
        axes.imshow(true_colour(folder, image["date"]), interpolation="nearest")
        axes.set(title=verdict, xlabel=f"{image['date']}, {image['valid_fraction']:.0%} valid")
    return figure


def draw_maps(products):
    """The summer month whose composite is nearest to half empty."""
    paths = sorted(products.glob("composite/*-0[5-9]-01.tif"))
    path = min(paths, key=lambda each: abs(np.isnan(read_band(each, "ndvi")).mean() - 0.5))
    filled, greens = products / "filled/ndvi" / path.name, colormaps["YlGn"].with_extremes(bad="0.6")
    figure, row = panels(3, 3.5)
    for axes, values in zip(row, (read_band(path, "ndvi"), read_band(filled, "value")), strict=False):
        ndvi = axes.imshow(values, greens, vmin=0.3, vmax=1, interpolation="nearest")
    sd = row[2].imshow(read_band(filled, "sd"), "Purples", vmin=0, interpolation="nearest")
    for axes, title in zip(row, (f"composite, {path.name[:7]}", "filled: value", "filled: sd"), strict=True):
        axes.set_title(title)
    figure.colorbar(ndvi, ax=row[:2], location="bottom", aspect=50, label="NDVI (grey: no value)")
    figure.colorbar(sd, ax=row[2], location="bottom", aspect=24, label="standard deviation")
    return figure


def draw_outlines(folder, products, alerts):
    with rasterio.open(products / "breaks/ndvi.tif") as file:
        crs, (west, south, east, north) = file.crs, file.bounds
    figure, row = panels(2, 4.8)
    for axes, day in zip(row, (BEFORE, AFTER), strict=True):
        axes.imshow(true_colour(folder, day), extent=(west, east, south, north), interpolation="nearest")
        axes.set_title(day)
    colours = {"falling": "yellow", "rising": "cyan"}
    for alert in alerts:
        outline = transform_geom("EPSG:4326", crs, alert["geometry"])
        polygons = [outline["coordinates"]] if outline["type"] == "Polygon" else outline["coordinates"]
        for ring in (ring for polygon in polygons for ring in polygon):
            row[1].plot(*np.transpose(ring), colours[alert["direction"]], lw=1, scalex=False, scaley=False)
    keys = [Line2D([], [], color=colour, label=f"NDVI {name}") for name, colour in colours.items()]
    figure.legend(handles=keys, loc="outside lower right", ncols=2, facecolor="0.3", labelcolor="white")
    return figure


def dashboard_picture(folder, alert):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with (folder / "config.toml").open("a") as config:
        config.write(f'\n[web]\nlisten = "{address}"\n')
    with subprocess.Popen([*TILEWATCH, "run"], cwd=folder) as daemon, requests.Session() as session:
        session.trust_env = False  # no proxy
        session.mount("http://", requests.adapters.HTTPAdapter(max_retries=Retry(8, backoff_factor=0.5)))
        try:
            reply = session.get(f"http://{address}/pictures/alerts/{alert['id']}.png", timeout=60)
        finally:
            daemon.terminate()
    reply.raise_for_status()
    return io.BytesIO(reply.content)


def as_png(figure):
    figure.savefig(png := io.BytesIO(), format="png", dpi=100)
    return png


def save(png, name):
    """A palette keeps each file small."""
    picture = Image.open(png).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(DOCS / f"tutorial-{name}.png", optimize=True)


def main():
    if not (shared := os.environ.get("TILEWATCH_SHARED")):
        sys.exit("set TILEWATCH_SHARED to the folder that holds data/s2-cube-romania")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data").symlink_to(Path(shared, "data").absolute())
        (folder / "config.toml").write_text((DOCS / "examples/sentinel-2-netcdf.toml").read_text())
        tilewatch(folder, "run", "--once")
        products = next(folder.glob(f"state/*/products/{TILE}"))
        breaks = json.loads(tilewatch(folder, "alerts", "--kind", "break", "--json"))
        alerts = [each for each in breaks if each["date"].startswith(YEAR)]
        losses = (each for each in alerts if each["state"] == "confirmed" and each["change"] < 0)
        largest = max(losses, key=lambda each: each["hectares"])
        save(as_png(draw_verdicts(folder)), "verdicts")
        save(as_png(draw_maps(products)), "maps")
        save(as_png(draw_outlines(folder, products, alerts)), "outlines")
        save(dashboard_picture(folder, largest), "alert")
        print("The last picture is of:", largest["summary"])


if __name__ == "__main__":
    main()
