"""Small Landsat scenes under their own names: of known content, or of the real Noatak points."""

import csv
import datetime as dt
import json
import lzma
from collections import defaultdict

import numpy as np
from scipy.stats import theilslopes

from kit.granules import write_tiff
from kit.project import bands_of
from kit.simulated import tile

LANDSAT = "landsat-c2-l2"
CLEAR, FILL = 21824, 1  # values of QA_PIXEL
_PREFIXES = {4: "LT04", 5: "LT05", 7: "LE07", 8: "LC08", 9: "LC09"}


def landsat_tile(off=("gapfill", "trend", "breaks", "shifts", "seasonality")):
    return tile(LANDSAT, off=off) + 'bands = ["red", "nir"]\n'


def stored(reflectance):
    return np.rint((np.asarray(reflectance) + 0.2) / 2.75e-5)


def write_scene(folder, satellite, day, red, nir, quality=CLEAR, path=80):
    """`red` and `nir` are stored numbers."""
    name, first = f"{_PREFIXES[satellite]}_L2SP_{path:03}012_{day:%Y%m%d}_20230101_02_T1", 3 + (satellite > 7)
    layers = {f"SR_B{first}": red, f"SR_B{first + 1}": nir, "QA_PIXEL": np.broadcast_to(quality, red.shape)}
    for layer, values in layers.items():
        write_tiff(folder / f"{name}_{layer}.tif", values.astype("uint16"), left=499_995, top=4_600_005)


def corrections(project):
    return json.loads((project.state / "products/t/pia/corrections.json").read_text())


def noatak(data):
    """By satellite and day: red, NIR and QA of the 100 points, as 10 x 10. Of two looks, the clear one."""
    scenes = defaultdict(lambda: np.stack([np.zeros(100), np.zeros(100), np.full(100, FILL)]).astype(int))
    with lzma.open(data / "landsat-c2-points-noatak/series.csv.xz", "rt") as file:
        for row in csv.DictReader(file):
            satellite, point = int(row["SPACECRAFT_ID"][-1]), int(row["sample_id"][2:]) - 1
            own = [row[f"SR_B{number + (satellite > 7)}"] for number in (3, 4)] + [row["QA_PIXEL"]]
            if all(each.isdigit() for each in own):
                scene = scenes[satellite, dt.date.fromisoformat(row["date"])]
                if not is_clear(scene[2, point]):
                    scene[:, point] = list(map(int, own))
    return {key: each.reshape(3, 10, 10) for key, each in scenes.items()}


def is_clear(quality):
    return quality & 0b111111 == 0


def composited_ndvi(project):
    paths = sorted((project.state / "products/t/composite").glob("*.tif"))
    return [(dt.date.fromisoformat(path.stem), bands_of(path)["ndvi"]) for path in paths]


def mean_slope(looks):
    """Of (day, NDVI): the points' mean Sen slope a year, in the median of days 182 to 227 since 2000."""
    summers = defaultdict(list)
    for day, ndvi in looks:
        if day.year >= 2000 and 182 <= day.timetuple().tm_yday <= 227:
            summers[day.year].append(ndvi.ravel())
    years = np.array(list(summers))
    medians = np.array(
        [np.ma.median(np.ma.masked_invalid(each), axis=0).filled(np.nan) for each in summers.values()]
    )
    series = ((each, np.isfinite(each)) for each in medians.T)
    return np.mean([theilslopes(each[seen], years[seen])[0] for each, seen in series if seen.sum() >= 10])
