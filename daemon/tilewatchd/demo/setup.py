"""The demo's story, its config, and the process that serves its archive."""

import datetime as dt
import json
import multiprocessing
import re
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from tilewatchd.config.text_files import read_text
from tilewatchd.demo.archive import Archive, Holding, box_inside, granule_name, grid_of, write_granule
from tilewatchd.demo.landscape import Decline, Fire, Landscape
from tilewatchd.demo.sensor import Sensor
from tilewatchd.errors import ConfigError

TILE = "simulated"
_DAYS = 6 * 365 + 20
_SHAPE = (80, 80)
_DISTRICTS = "districts.geojson"
_HEADING = re.compile(r"# SIMULATED DATA from (\S+), written by `tilewatch demo`")
_CONFIG = """\
# SIMULATED DATA from {start}, written by `tilewatch demo`. Your changes are kept, except to the url.
state_dir = "state"

[sources.simulated-archive]
kind = "earthdata"
url = ""
poll = "1m"

[tiles.{tile}]
source = "simulated-archive"
products = ["MOD09GA"]
bbox = {box}
start = {start}
variables = ["ndvi"]
period = "8d"
zones = "{districts}"
"""


def story(start: dt.date) -> Landscape:
    decline = Decline(start, centre=(0.27, 0.72), share=0.07)
    fire = Fire(start + dt.timedelta(round(3.6 * 365)), centre=(0.72, 0.28), share=0.04)
    return Landscape(_SHAPE, seed=3, events=(decline, fire))


def _districts() -> dict[str, Any]:
    """Nine invented ones, around their seats. The fire crosses a border, as real ones do."""
    west, south, east, north = box_inside(grid_of(_SHAPE))
    seats = {  # in fractions of the tile, from its south-west corner
        "Alder Vale": (0.15, 0.85),
        "Beacon Hill": (0.45, 0.8),
        "Cork Woods": (0.8, 0.75),
        "Dry Fork": (0.12, 0.52),
        "Elm Common": (0.52, 0.5),
        "Fern Ridge": (0.88, 0.42),
        "Gorse Heath": (0.12, 0.18),
        "Holm Oaks": (0.42, 0.22),
        "Ivy Marsh": (0.78, 0.12),
    }
    cells = shapely.voronoi_polygons(shapely.MultiPoint(list(seats.values())), ordered=True)
    cut = shapely.intersection(shapely.get_parts(cells), shapely.box(0, 0, 1, 1))
    size, corner = np.array([east - west, north - south]), np.array([west, south])
    placed = shapely.transform(cut, lambda xy: (xy * size + corner).round(6))
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shapely.geometry.mapping(shape)}
        for name, shape in zip(seats, placed, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def simulated_holding(landscape: Landscape, sensor: Sensor, day: dt.date, delay_days: int = 1) -> Holding:
    """The file is made only when it is asked for."""
    produced = dt.datetime.combine(day + dt.timedelta(delay_days), dt.time(), dt.UTC)
    name = granule_name(sensor.product, day, produced)
    return Holding(name, day, produced, partial(_content, landscape, sensor, day, name))


def _content(landscape: Landscape, sensor: Sensor, day: dt.date, name: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"{name}.hdf")
        write_granule(path, sensor.observe(landscape, day).layers, grid_of(landscape.shape), deflated=False)
        return path.read_bytes()


@contextmanager
def demo_archive(config_path: Path) -> Iterator[None]:
    """Serve the archive, and leave a config that points at it."""
    start = _today() - dt.timedelta(_DAYS)
    text = _CONFIG.format(start=start, tile=TILE, districts=_DISTRICTS, box=list(box_inside(grid_of(_SHAPE))))
    if config_path.exists():
        text = read_text(config_path)
    if not (heading := _HEADING.match(text)):
        raise ConfigError(f"{config_path} is not the demo's, and is left as it is: name another file with -c")
    context = multiprocessing.get_context("spawn")
    pipe, far_end = context.Pipe()
    server = context.Process(target=_serve, args=(dt.date.fromisoformat(heading[1]), far_end), daemon=True)
    server.start()
    far_end.close()
    try:
        if not (districts := config_path.with_name(_DISTRICTS)).exists():
            _save(districts, json.dumps(_districts()))
        _save(config_path, re.sub(r"(?m)^url = .*$", f'url = "{pipe.recv()}/search"', text, count=1))
        yield
    finally:
        server.kill()
        server.join()


def _save(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    except OSError as error:
        raise ConfigError(
            f"cannot write {path} ({error.strerror}): run the demo in another folder"
        ) from error


def _today() -> dt.date:
    return dt.datetime.now(dt.UTC).date()


def _serve(start: dt.date, pipe: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    landscape = story(start)

    @lru_cache(maxsize=1)
    def holdings(today: dt.date) -> list[Holding]:
        days = (start + dt.timedelta(each) for each in range((today - start).days))
        return [simulated_holding(landscape, Sensor(real_weather=True), day) for day in days]

    archive = Archive(lambda: holdings(_today()))
    threading.Thread(target=archive.serve_forever, daemon=True).start()
    pipe.send(archive.url)
    with suppress(EOFError):
        pipe.recv()  # returns when the demo is gone, however it ended
