"""The real sets that are rasters, each as a tile `t` with default settings."""

import numpy as np

from kit.project import Project
from tilewatchd.config.loading import load_config
from tilewatchd.queries.tiles import stored_view
from tilewatchd.stages.looks import UsableImage
from tilewatchd.stages.screening.use import usable
from tilewatchd.store.state import read_state

_NDVI = "bands = { ndvi = 1 }\n"
_S2 = "scale = 0.0001\nqa = { layer = 'SCL', keep = [4, 5, 6, 7] }\n"
ROMANIA_BANDS = 'bands = { blue = "B2", green = "B3", red = "B4", nir = "B8" }\n'
# The folder, the files' pattern, and the rest of the product's table.
SETS = {
    "romania": ("s2-cube-romania", "*10m.nc", ROMANIA_BANDS + _S2),
    "romania-no-qa": ("s2-cube-romania", "*10m.nc", ROMANIA_BANDS + "scale = 0.0001\n"),
    "romania-20m": (
        "s2-cube-romania",
        "*20m.nc",
        'bands = { green = "B3", red = "B4", nir = "B8A", swir1 = "B11" }\n' + _S2,
    ),
    "slovenia": ("s2-cube-slovenia", "ndvi.tif", _NDVI + "scale = 0.0001\n"),
    "sinop": (
        "mod13q1-sinop",
        "*ndvi.tif",
        _NDVI + "scale = 0.0001\ndays = 16\ndates = '{folder}/mod13Q1-timeline-2000-2017.csv'\n",
    ),
    "chile": ("mod13q1-chile", "Mega*.tif", _NDVI + "scale = 0.0001\ndays = 8\n"),
    "atacama": ("mod13q1-chile", "Bdesert*.tif", _NDVI + "scale = 0.0001\ndays = 8\n"),
    "alaska": ("gimms-ndvi3g", "ndvimap.tif", _NDVI + "days = 31\n"),
    "bale": ("gimms-ndvi3g", "bale*.tif", _NDVI + "days = 15\n"),
    "kilimanjaro": ("gimms-ndvi3g", "kili*.tif", _NDVI + "days = 15\n"),
    "tura": ("landsat-cube-tura", "ndvi.nc", 'bands = { ndvi = "ndvi" }\n'),
    "mato-grosso": (
        "crops-mato-grosso-cube",
        "mod13q1.nc",
        'bands = { blue = "blue", red = "red", nir = "nir", swir2 = "mir", ndvi = "ndvi" }\ndays = 16\n',
    ),
    "myanmar": ("s1-cube-myanmar", "s1.nc", 'bands = { vv = "vv", vh = "vh" }\n'),
    "riau": ("s1-cube-riau", "s1.nc", 'bands = { vh = "vh" }\n'),
    "wadi": ("landsat-ndvi-wadi-sirhan", "field2*.tif", _NDVI + "days = 365\n"),
}
BUILT_IN = {"buffalo-evi": ("appeears-buffalo", "MOD13A2"), "buffalo-lst": ("appeears-buffalo", "MOD11A2")}


def config(data, name):
    """Text that ends in the tile's table, so that settings can follow."""
    folder, files, table = SETS.get(name) or (BUILT_IN[name][0], None, None)
    own = (
        f'[products.own]\nfiles = "{files}"\n{table}'.replace("{folder}", str(data / folder)) if table else ""
    )
    tile = f'[tiles.t]\nsource = "s"\nproducts = ["{"own" if table else BUILT_IN[name][1]}"]\n'
    variables = 'variables = ["evi"]\n' * (name == "buffalo-evi")
    return f'[sources.s]\nkind = "folder"\npath = "{data / folder}"\n{own}{tile}{variables}'


def watch(folder, data, name, *settings):
    """A project that has caught up on the set."""
    project = Project(folder).configure(config(data, name), *settings)
    project.run()
    assert project.failures() == []
    return project


def looks_used(project, band):
    """The dates of the tile's images, and a cube of where each gives the products a look."""
    with read_state(project.state) as state:
        view = stored_view(state, load_config(project.config).tile("t"))
        dates = [each.date for year in view.years() for each in view.observations(year)]
        used = np.zeros((len(dates), *view.frame.grid.shape), bool)
        for each in (each for year in view.years() for each in usable(view, year)):
            image = UsableImage(each).looks(view.frame.grid, [band])
            used[dates.index(each.date)] = np.isfinite(image.bands[band])
    return np.array(dates, "datetime64[D]"), used


def only(*stages):
    """Settings that switch off what the named stages do not need."""
    every = ("pia", "rpv", "composite", "gapfill", "seasonality", "trend", "breaks", "shifts", "condition")
    return "".join(f"{name}.enabled = false\n" for name in every if name not in stages)
